"""Repulsion from the design, and from pseudo points on the cube's boundary."""

import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from jesloo.gp.kernels import Correlation

# The corners of ten inputs. Past this many corner and edge points, only the nearest ones repel.
MOST_FRAME_POINTS = 1024
# Any more on an edge would be far closer together than the shortest length scale.
MOST_EDGE_POINTS = 32
# Points that differ by less than this in every input count as one.
SAME_POINT = 1e-9


class Repellers(NamedTuple):
    """The points that repel and move with the design: its own, then one on each face."""

    points: Float[Array, "*levels k d"]
    mask: Bool[Array, "*levels k"]
    runs: Float[Array, "*levels n"] | None = None
    """With replicates, each of the design's points repels once for each of its runs."""


def frame(dimension: int, edge_points: int) -> tuple[NDArray[np.float64], bool]:
    """The corners, with `edge_points` evenly along each edge, and whether they are folded.

    Where there are too many, a folded frame keeps the origin, the edges that meet there and their
    far corners. Reflecting a point into the origin's half of each input makes those its nearest.
    """
    ticks = np.arange(1, edge_points + 2) / (edge_points + 1)
    axes = np.eye(dimension)
    if 2**dimension + dimension * 2 ** (dimension - 1) * edge_points > MOST_FRAME_POINTS:
        return np.vstack([np.zeros(dimension), *(tick * axes for tick in ticks)]), True
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=dimension)))
    edges = [
        corners[corners[:, k] == 0] + tick * axes[k]
        for k in range(dimension)
        for tick in ticks[:-1]
    ]
    return np.vstack([corners, *edges]), False


def repellers(
    x: Float[Array, "n d"], finished: Bool[Array, " n"], taken: Bool[Array, " n"], edge_points: int
) -> Repellers:
    """The taken points, and on each face the projection of the finished point nearest to it.

    A point that repeats an earlier one, or lies on the frame, is masked so that it counts once.
    """
    dimension = x.shape[1]
    gaps = jnp.where(finished[:, None], jnp.concatenate([x, 1 - x], axis=1), jnp.inf)
    axis = np.tile(np.eye(dimension, dtype=bool), (2, 1))
    side = np.repeat([[0], [1]], dimension, axis=0).astype(x.dtype)
    points = jnp.concatenate([x, jnp.where(axis, side, x[jnp.argmin(gaps, axis=0)])])
    mask = jnp.concatenate([taken, jnp.ones(2 * dimension, bool)])

    same = jnp.tri(len(mask), k=-1, dtype=bool) & mask[None, :]
    for column in points.T:
        same &= jnp.abs(column[:, None] - column[None, :]) < SAME_POINT
    return Repellers(points, mask & ~jnp.any(same, axis=1) & ~_on_frame(points, edge_points))


def _on_frame(points: Float[Array, "k d"], edge_points: int) -> Bool[Array, " k"]:
    inside = jnp.minimum(points, 1 - points) >= SAME_POINT
    ticks = points * (edge_points + 1)
    between_ticks = jnp.abs(ticks - jnp.round(ticks)) >= SAME_POINT
    return jnp.sum(jnp.where(between_ticks, 2, jnp.where(inside, 1, 0)), axis=1) <= 1


def log_repulsion(
    points: Float[Array, "m d"], correlation: Correlation, moving: Repellers, edge_points: int
) -> Float[Array, " m"]:
    """`sum_i log(1 - corr(x, x_i))` over the repellers and the frame (Mohammadi et al., 2022)."""
    fixed, folded = frame(points.shape[1], edge_points)
    fixed_points = jnp.asarray(fixed, points.dtype)
    if folded:
        reflected = jnp.minimum(points, 1 - points)
        correlations = jnp.concatenate(
            [correlation(points, moving.points), correlation(reflected, fixed_points)], axis=1
        )
    else:
        correlations = correlation(points, jnp.concatenate([moving.points, fixed_points]))
    mask = jnp.concatenate([moving.mask, jnp.ones(len(fixed), bool)])
    # The floor keeps the value and its gradient finite on top of a repeller.
    gaps = jnp.maximum(1 - correlations, jnp.finfo(points.dtype).eps)
    logs = jnp.log(jnp.where(mask[None, :], gaps, 1))
    if moving.runs is not None:
        logs *= jnp.pad(moving.runs, (0, len(mask) - len(moving.runs)), constant_values=1)[None, :]
    return jnp.sum(logs, axis=1)
