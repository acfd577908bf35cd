"""How the levels add up to the top one, in either emulator."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


def loadings(rho: Float[Array, " levels"]) -> Float[Array, "levels levels"]:
    """How much of each level's own GP (column) is in each level (row).

    From `f_l = rho_l f_(l-1) + Z_l`, entry `(l, k)` is `rho_(k+1) ... rho_l`, and zero for `k > l`.
    """
    level, own, between = np.ogrid[: len(rho), : len(rho), : len(rho)]
    factors = jnp.where((own < between) & (between <= level), rho[None, None, :], 1)
    return jnp.prod(factors, axis=2) * np.tri(len(rho), dtype=rho.dtype)


def top_weights(rho: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """`P_l`, the product of the factors above level `l`."""
    return loadings(rho)[-1]


def first_of(has_results: Bool[Array, " levels"]) -> Bool[Array, " levels"]:
    """Marks the cheapest level that has results."""
    return has_results & (jnp.cumsum(has_results) == 1)


def level_means(values: Float[Array, "levels n"], mask: Bool[Array, "levels n"]) -> Array:
    """Each level's mean of the values that `mask` keeps; zero if there are none."""
    counts = jnp.maximum(jnp.sum(mask, axis=1, dtype=values.dtype), 1)
    return jnp.sum(jnp.where(mask, values, 0), axis=1) / counts


def value_range(values: Array, mask: Array, from_zero: Array | bool = False) -> Float[Array, ""]:
    """The range of the values that `mask` keeps, and of zero if asked; zero if there are none."""
    both = jnp.where(mask[None], jnp.stack([values, -values]), -jnp.inf)
    extremes = jnp.max(both.reshape(2, -1), axis=1)
    return jnp.maximum(jnp.sum(jnp.where(from_zero, jnp.maximum(extremes, 0), extremes)), 0)
