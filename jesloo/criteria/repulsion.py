"""Repulsion from the design, and from pseudo points on the cube's boundary."""

import itertools
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike, NDArray

from jesloo._support.arrays import as_array, is_traced
from jesloo._support.checks import positive, whole
from jesloo._support.errors import InputError
from jesloo.gp.hyperparameters import Hyperparameters, Stackable, check_params
from jesloo.gp.rows import FILLER, checked_mask, checked_points
from jesloo.space.cube import SAME_POINT

# The corners of ten inputs. Past this many corner and edge points, only the nearest ones repel.
MOST_FRAME_POINTS = 1024
# Any more on an edge would be far closer together than the shortest length scale.
MOST_EDGE_POINTS = 32


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Repellers(Stackable):
    """The points that repel: the design's rows, then its pseudo points.

    Attributes:
        points: After the design come one on each face, the corners, and any along the edges.
        mask: Which of them count.
        counts: How many times each repels, if not once.
    """

    points: Float[Array, "*stack k d"]
    mask: Bool[Array, "*stack k"]
    counts: Float[Array, "*stack k"] | None
    design_rows: int = field(metadata={"static": True})
    folded_rows: int = field(metadata={"static": True})
    """How many of the last rows are a folded `frame`."""

    @property
    def pseudo_points(self) -> Float[Array, "*stack p d"]:
        """The points past the design's, with NaN for those that do not count."""
        return jnp.where(self.mask[..., None], self.points, jnp.nan)[..., self.design_rows :, :]


def repellers(
    x: ArrayLike,
    mask: ArrayLike | None = None,
    edge_points: int = 0,
    *,
    pending: ArrayLike | None = None,
    counts: ArrayLike | None = None,
) -> Repellers:
    """The design with its pseudo points, which keep picks off the boundary.

    They are the corners, and on each face the projection of the design point nearest to it
    (Kimpton et al., section 2.2). A point that repeats another counts once. Past 1,024 corner and
    edge points, only those around the corner that is nearest to a candidate repel it.

    Args:
        x: `(n, d)` points of the unit cube.
        mask: Which rows count.
        edge_points: Extra pseudo points along each edge.
        pending: Further rows that repel, but move no pseudo point (section 3.5).
        counts: How many runs each row has, if it is to repel once for each.

    Examples:
        >>> from jesloo import criteria
        >>> found = criteria.repellers([[0.3, 0.6]])
        >>> print(found.points[found.mask].shape)  # Itself, four faces and four corners.
        (9, 2)
    """
    if (x := as_array(x)).ndim != 2 or not x.size:
        raise InputError(f"x has shape {x.shape}; it must be (n, d)")
    runs = None if counts is None else as_array(counts)
    if runs is not None and runs.shape != x.shape[:1]:
        raise InputError(f"counts has shape {runs.shape}; give one for each of {len(x)} rows")
    edge_points = whole("edge_points", edge_points, 0, MOST_EDGE_POINTS)
    return _repellers(
        x, checked_mask(mask, len(x)), checked_mask(pending, len(x)), runs, edge_points
    )


def log_repulsion(
    points: ArrayLike, repellers: Repellers, params: Hyperparameters
) -> Float[Array, " m"]:
    """`sum_i log(1 - corr(point, x_i))` over the repellers, at each of `(m, d)` points.

    This is the log of the repulsion function of Kimpton et al., section 2.2. The correlation is
    that of `params`. The value and its gradient are finite on top of a repeller too.

    Examples:
        >>> from jesloo import criteria, gp
        >>> sources, params = criteria.repellers([[0.3]]), gp.Hyperparameters([0.2], 1.0)
        >>> print(criteria.log_repulsion([[0.35], [0.65]], sources, params).argmax())
        1
    """
    dimension = repellers.points.shape[-1]
    check_params(params, dimension)
    return _log_repulsion(checked_points(points, dimension), repellers, params)


def log_face_repulsion(points: ArrayLike, margin: ArrayLike) -> Float[Array, " m"]:
    """`sum_f log(1 - exp(-gap_f^2 / (2 margin^2)))` over the cube's faces, at `(m, d)` points.

    Kimpton et al., section 4, advise more pseudo points on the boundary, but no number of them
    covers it in many inputs. This is `log_repulsion` from each point's own projection on every
    face, for a squared exponential whose length scale is `margin`.

    Examples:
        >>> from jesloo import criteria
        >>> print(criteria.log_face_repulsion([[0.02, 0.5], [0.1, 0.5]], 0.02).round(2))
        [-0.93 -0.  ]
    """
    if (points := as_array(points)).ndim != 2:
        raise InputError(f"points has shape {points.shape}; it must be (m, d)")
    if not is_traced(margin):
        positive("margin", margin)
    points = points.astype(jnp.result_type(points, float))
    gaps = jnp.concatenate([points, 1 - points], axis=1) / jnp.asarray(margin, points.dtype)
    factors = -jnp.expm1(-(gaps**2) / 2)
    return jnp.sum(jnp.log(jnp.maximum(factors, jnp.finfo(points.dtype).eps)), axis=1)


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


@partial(jax.jit, static_argnames="edge_points")
def _repellers(
    x: Array, finished: Array | None, pending: Array | None, counts: Array | None, edge_points: int
) -> Repellers:
    finished = jnp.ones(len(x), bool) if finished is None else finished
    taken = finished if pending is None else finished | pending
    x = jnp.where(taken[:, None], x.astype(jnp.result_type(x, float)), FILLER)
    dimension = x.shape[1]
    gaps = jnp.where(finished[:, None], jnp.concatenate([x, 1 - x], axis=1), jnp.inf)
    axis = np.tile(np.eye(dimension, dtype=bool), (2, 1))
    side = np.repeat([[0], [1]], dimension, axis=0).astype(x.dtype)
    points = jnp.concatenate([x, jnp.where(axis, side, x[jnp.argmin(gaps, axis=0)])])
    mask = jnp.concatenate([taken, jnp.ones(2 * dimension, bool)])

    same = jnp.tri(len(mask), k=-1, dtype=bool) & mask[None, :]
    for column in points.T:
        same &= jnp.abs(column[:, None] - column[None, :]) < SAME_POINT
    mask &= ~jnp.any(same, axis=1) & ~_on_frame(points, edge_points)

    fixed, is_folded = frame(dimension, edge_points)
    points = jnp.concatenate([points, jnp.asarray(fixed, x.dtype)])
    if counts is not None:
        counts = jnp.where(taken, counts.astype(x.dtype), 0)
        counts = jnp.pad(counts, (0, len(points) - len(x)), constant_values=1)
    return Repellers(
        points=points,
        mask=jnp.concatenate([mask, jnp.ones(len(fixed), bool)]),
        counts=counts,
        design_rows=len(x),
        folded_rows=len(fixed) if is_folded else 0,
    )


def _on_frame(points: Float[Array, "k d"], edge_points: int) -> Bool[Array, " k"]:
    inside = jnp.minimum(points, 1 - points) >= SAME_POINT
    ticks = points * (edge_points + 1)
    between_ticks = jnp.abs(ticks - jnp.round(ticks)) >= SAME_POINT
    return jnp.sum(jnp.where(between_ticks, 2, jnp.where(inside, 1, 0)), axis=1) <= 1


@jax.jit
def _log_repulsion(points: Array, sources: Repellers, params: Hyperparameters) -> Array:
    points = points.astype(sources.points.dtype)
    params = replace(params, noise=jnp.zeros(())).for_points(points)
    plain, folded = jnp.split(sources.points, [len(sources.points) - sources.folded_rows])
    correlations = params.correlation(points, plain)
    if sources.folded_rows:
        reflected = jnp.minimum(points, 1 - points)
        correlations = jnp.hstack([correlations, params.correlation(reflected, folded)])
    gaps = jnp.maximum(1 - correlations, jnp.finfo(points.dtype).eps)
    logs = jnp.log(jnp.where(sources.mask[None, :], gaps, 1))
    return jnp.sum(logs if sources.counts is None else logs * sources.counts[None, :], axis=1)
