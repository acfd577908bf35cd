"""The log posterior of the default model's parameters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging import kernel
from jesloo.emulators.cokriging.kernel import Params
from jesloo.emulators.cokriging.observations import Observations, observed
from jesloo.emulators.points import Points
from jesloo.gp.distances import distances
from jesloo.gp.linalg import cholesky, diagonal, dot, inverse, least_jitter, padded
from jesloo.gp.means import regressors_at

# The chains see so many points, or so many for each input, of which half may be above level 1.
ROWS, ROWS_PER_INPUT, MOST_ROWS, FEWEST_UPPER = 256, 16, 512, 64
GOLDEN = (5**0.5 - 1) / 2


class Subset(NamedTuple):
    """The points that the likelihood sees, with those above level 1 among the last `upper`."""

    rows: Int[Array, " m"]
    level: Int[Array, " m"]
    """It is -1 in a row that does not count."""
    upper: int


def log_posterior(
    model: Assumptions, data: Observations, subset: Subset, whitened: Params
) -> Array:
    """`log prior + sum_l log p(level l's runs | the runs below) + log Jacobian`, less a constant.

    Each level's prior is `rho` times the posterior of the one below, plus its own GP.
    """
    found, (rows, level, upper) = observed(model, data, whitened), subset
    x = kernel.encoded(data.points.x[rows], model.choices)
    given = regressors_at(model.mean.regressors, x)
    jitter = least_jitter(jnp.sum(level >= 0, dtype=x.dtype))

    def next_level(below: tuple[Array, ...], own: tuple[Params, Array]) -> tuple[Any, Array]:
        (mean, change, prior, covariance), (p, index) = below, own
        last, above = slice(-len(mean), None), slice(-upper, None)
        seen = kernel.features(p, x[last], given[last], mean, change)
        prior = p["rho"] ** 2 * prior + kernel.variance(p, seen)
        covariance = p["rho"] ** 2 * covariance + kernel.covariance(p, seen, seen)
        mask, mean = level[last] == index, p["rho"] * mean
        matrix = padded(covariance, mask, p["nugget"] + found.noise[rows][last] + jitter * prior)
        columns = jnp.column_stack([found.t[rows][last] - mean, covariance[:, above]])
        form, log_determinant = _quadratic_form(matrix, jnp.where(mask[:, None], columns, 0))
        shift, left = form[0, 1:], covariance[above, above] - form[1:, 1:]
        after = (mean[above] + shift, jnp.where(p["rho"] != 0, shift, 0), prior[above], left)
        return after, -(form[0, 0] + log_determinant) / 2

    levels = (found.params, jnp.arange(len(model.rho), dtype=level.dtype))
    zero = jnp.zeros_like(x[:, 0])
    first = jax.tree.map(lambda part: part[0], levels)
    below, total = next_level((zero, zero, zero, jnp.outer(zero, zero)), first)
    if len(model.rho) > 1:
        total += jax.lax.scan(next_level, below, jax.tree.map(lambda a: a[1:], levels))[1].sum()
    jacobian = -jnp.sum(
        jnp.log(found.slope / data.scale.width[data.points.level])[rows], where=level >= 0
    )
    log_prior = -jnp.sum(jnp.concatenate([u.ravel() for u in whitened.values()]) ** 2) / 2
    total += log_prior + jacobian + found.replicates
    return jnp.where(jnp.isnan(total), -jnp.inf, total)  # A run may lie past the end of a scale.


@jax.custom_vjp
def _quadratic_form(
    matrix: Float[Array, "n n"], columns: Float[Array, "n k"]
) -> tuple[Array, Array]:
    """`B' inv(K) B` and `log det K`. Its own gradient takes one factorisation, and products."""
    return _forward(matrix, columns)[0]


def _forward(matrix: Array, columns: Array) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    whitened = dot(whitener := inverse(factor := cholesky(matrix)), columns)
    return (dot(whitened.T, whitened), 2 * jnp.sum(jnp.log(diagonal(factor)))), (whitener, whitened)


def _backward(saved: tuple[Array, Array], slopes: tuple[Array, Array]) -> tuple[Array, Array]:
    whitener, whitened = saved
    by_columns = dot(solved := dot(whitener.T, whitened), slopes[0] + slopes[0].T)
    return slopes[1] * dot(whitener.T, whitener) - dot(by_columns, solved.T) / 2, by_columns


_quadratic_form.defvjp(_forward, _backward)


def subset_of(points: Points, levels: int) -> Subset:
    """The levels give their points in turn, so one with few gives them all.

    At each turn a level gives one from an even spread, and the next nearest to a point of a level
    above. Those tell the difference between the levels from the error of the lower one.
    """
    capacity, dimension = points.x.shape
    size = min(capacity, max(ROWS, min(ROWS_PER_INPUT * dimension, MOST_ROWS)))
    upper = min(size, max(size // 2, FEWEST_UPPER)) if levels > 1 else 1
    level, kept = points.level, points.finished
    above = kept[None] & (level[None] > level[:, None])
    gaps = jnp.min(jnp.where(above, distances(points.x, points.x), jnp.inf), axis=1)
    evenly = jnp.asarray(np.arange(capacity) * GOLDEN % 1, gaps.dtype)

    def rank(among: Array, values: Array) -> Array:
        """Equal values take turns too, as the partners do, which are all at no distance."""
        ties = (values[None] == values[:, None]) & (evenly[None] < evenly[:, None])
        return jnp.sum(among & ((values[None] < values[:, None]) | ties), axis=1)

    peers = kept[None] & (level[None] == level[:, None])
    turn = jnp.minimum(rank(peers, gaps), rank(peers, evenly))
    kept &= (level == 0) | (rank((kept & (level > 0))[None], turn) < upper)
    rows = jnp.argsort(jnp.where(kept, turn, capacity), stable=True)[:size]
    level = jnp.where(kept, level, -1)[rows]
    order = jnp.argsort(level, stable=True)
    return Subset(rows[order], level[order], upper)
