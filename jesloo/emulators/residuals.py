"""An emulator's leave-one-out errors, and what they say of the top level."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.emulators.hierarchy import MATCHED, level_means
from jesloo.gp.distances import coincide, distances
from jesloo.gp.linalg import dot
from jesloo.gp.posterior import LeaveOneOut

# Keeps the weight of a run finite at its own point.
SOFTENING = 1e-3
POWER = 8  # High, so that a sharp feature's errors say nothing of the calm places around it.
# Plain LOO errors overstate an adaptive design's error, and get this weight in its estimate.
LOO_WEIGHT = 0.15
FEW_RESIDUALS = 3  # They may all be small by chance. With so many to spare, it is doubled.
# The deviation of the estimate's log: at best, from having one residual to spare, and for each unit
# by which the log of the plain LOO error is above it.
LEAST_SPREAD, SPREAD_OF_FEW, SPREAD_OF_CONFLICT = 0.42, 0.4, 0.2


class Residuals(NamedTuple):
    """A row for each level: each of its points, given its others and the levels below."""

    x: Float[Array, "levels n d"]
    y: Float[Array, "levels n"]
    mask: Bool[Array, "levels n"]
    loo: LeaveOneOut
    signal: Float[Array, "levels n"]
    """The share of each LOO variance that is not noise."""
    weights: Float[Array, " levels"]
    """`P_l`: how much of each level's error reaches the top."""
    unseen: LeaveOneOut | None = None
    """At the top level's points, what the levels below add where they never saw the partner."""


def tested_error(residuals: Residuals, points: Array, variance: Array) -> tuple[Array, Array]:
    """A root mean squared error and its log's deviation, from a `variance` and the LOO errors."""
    corrected = jnp.mean(variance * understatement(residuals, points))
    loo = jnp.sum(error_parts(residuals))
    spare = jnp.sum(residuals.mask[-1], dtype=variance.dtype) - MATCHED
    error = jnp.sqrt(corrected ** (1 - LOO_WEIGHT) * loo**LOO_WEIGHT)
    error *= 1 + (FEW_RESIDUALS / jnp.maximum(spare, 2)) ** 2
    conflict = jnp.nan_to_num(jnp.maximum(jnp.log(jnp.sqrt(loo) / error), 0), posinf=0)
    few = SPREAD_OF_FEW**2 / jnp.maximum(spare, 1)
    return error, jnp.sqrt(LEAST_SPREAD**2 + few + (SPREAD_OF_CONFLICT * conflict) ** 2)


def understatement(residuals: Residuals, points: Float[Array, "m d"]) -> Float[Array, " m"]:
    """The nearby `error^2 / variance`, with each level by its share of the top's LOO variance.

    An error counts only in so far as it is not noise.
    """
    loo, mask, signal = residuals.loo, residuals.mask, residuals.signal
    squares = jnp.where(mask, 1 + signal * (loo.error**2 / loo.variance - 1), 0)
    local = jax.vmap(partial(nearby, points, power=POWER))(residuals.x, mask, squares)
    shares = residuals.weights**2 * level_means(loo.variance * signal, mask)
    return jnp.where(jnp.sum(shares) > 0, dot(shares / jnp.sum(shares), local), 1)


@jax.jit
def error_parts(residuals: Residuals) -> Float[Array, " levels"]:
    """`P_l^2 mean(error_l^2)`, without the noise: each level's part in the top's squared error."""
    squares = residuals.loo.error**2 * residuals.signal
    return residuals.weights**2 * level_means(squares, residuals.mask)


def nearby(
    points: Float[Array, "m d"], x: Float[Array, "n d"], mask: Array, values: Array, power: int
) -> Float[Array, " m"]:
    """At each point, the average of one level's `values` with weights `distance^-power`.

    This is Shepard's (1968) interpolation. It is zero on a level with no results.
    """
    weights = jnp.where(mask[None, :], (distances(points, x) + SOFTENING) ** -power, 0)
    return dot(weights, values) / jnp.where(jnp.any(mask), jnp.sum(weights, axis=1), 1)


@jax.jit
def top_level_loo(residuals: Residuals) -> LeaveOneOut:
    """The top level's error at each of its points, with the runs of every level there left out.

    It is `sum_l P_l error_l`, with the variance `sum_l P_l^2 variance_l`.
    Without its run, a lower level's mean moves by the part of its LOO error that is not noise.
    """
    x, loo = residuals.x, residuals.loo
    same = jax.vmap(coincide, (None, 0))(x[-1], x)
    same &= residuals.mask[:, None, :]
    factors = residuals.weights[:, None] * residuals.signal.at[-1].set(1)
    terms = jnp.where(residuals.mask[None], jnp.stack([factors * loo.error, factors**2]), 0)
    terms = terms.at[1].multiply(jnp.where(residuals.mask, loo.variance, 0))
    first = same & (jnp.cumsum(same, axis=2) == 1)
    total = jnp.sum(jax.vmap(dot, (1, 0))(terms, first.mT.astype(x.dtype)), axis=0)
    return LeaveOneOut(
        *(total if residuals.unseen is None else total + jnp.stack(residuals.unseen))
    )
