"""An emulator's leave-one-out errors, and what they say of the top level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.emulators.hierarchy import level_means
from jesloo.gp.distances import coincide, distances
from jesloo.gp.linalg import dot
from jesloo.gp.posterior import LeaveOneOut

# Keeps the weight of a run finite at its own point.
SOFTENING = 1e-3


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


class Evidence(NamedTuple):
    """What the runs say of the top level's mean squared error."""

    variance: Float[Array, ""]
    corrected: Float[Array, ""]
    """The variance, by how far the nearby LOO errors exceed theirs."""
    loo: Float[Array, ""]
    top_results: Float[Array, ""]
    density: Float[Array, ""]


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
