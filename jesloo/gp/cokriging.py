"""Co-kriging: one GP over every run of every level, whether or not it has a partner.

The model is Kennedy and O'Hagan's, `f_l = rho f_(l-1) + Z_l`, so a run of level `l` observes
`sum_j loading[l, j] Z_j`. Each `Z_j` also carries the uncertainty of its mean and of its `rho`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.gp.hierarchy import loadings, nrmse_from_loo
from jesloo.gp.precision import dot
from jesloo.gp.process import LeaveOneOut, Prior, cholesky, diagonal, inverse, padded, trend

# A failed factorisation is tried again with this many times the jitter. Once that is past 1, it
# can only be failing on NaN.
JITTER_GROWTH = 10.0
MOST_JITTER = 1e3


class Component(NamedTuple):
    """`Z_l`. Its covariance is `variance (correlation + offset) + lever lever'`."""

    prior: Prior
    rho: Float[Array, "*levels"]
    rho_variance: Float[Array, "*levels"]
    offset: Float[Array, "*levels"]
    """The prior variance of the constant mean, over the GP's."""
    rho_deviation: Float[Array, "*levels"]
    """The prior deviation of `rho` about its estimate."""
    centre: Float[Array, "*levels"]

    def lever(self, below: Float[Array, " m"]) -> Float[Array, " m"]:
        """How far an error in `rho` moves points where the level below is predicted so."""
        return self.rho_deviation * (below - self.centre)

    def covariance(self, a: Array, lever_a: Array, b: Array, lever_b: Array) -> Array:
        stationary = self.prior.variance * (self.prior.correlation(a, b) + self.offset)
        return stationary + jnp.outer(lever_a, lever_b)


class Sites(NamedTuple):
    """Points, each on some level."""

    x: Float[Array, "m d"]
    level: Int[Array, " m"]
    levers: Float[Array, "levels m"]


class Moments(NamedTuple):
    """The prior at some points."""

    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    covariance: Float[Array, "m n"]
    """With the emulator's sites."""
    levers: Float[Array, "levels m"]


class Cokriging(NamedTuple):
    """A fitted emulator."""

    components: Component
    sites: Sites
    members: Bool[Array, "levels n"]
    """Which sites are each level's finished runs."""
    weights: Float[Array, "levels n"]
    """`inv(K) (y - mean)`, from the runs up to each level."""
    whitener: Float[Array, "n n"]
    loo: LeaveOneOut
    """A row per level: each of its runs, given its others and the levels below."""
    jitter: Float[Array, ""]

    @property
    def rho(self) -> Float[Array, " levels"]:
        return self.components.rho

    @jax.jit
    def predict(self, points: Float[Array, "m d"]) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The top level's mean and variance."""
        mean, variance, covariance, _ = prior_at(self, points, len(self.rho) - 1)
        left = variance_left(variance, dot(covariance, self.whitener.T), self.jitter)
        return mean + dot(covariance, self.weights[-1]), left

    @jax.jit
    def estimated_nrmse(self) -> Float[Array, ""]:
        top = self.predict(self.sites.x)[0][None, :]
        return nrmse_from_loo(self.loo.error, self.members, self.rho, top)


def prior_at(emulator: Cokriging, points: Float[Array, "m d"], level: Any) -> Moments:
    """The prior at points on `level`, which is one index or one for each point."""
    sites = emulator.sites
    loading = loadings(emulator.rho)[sites.level].T
    level = jnp.broadcast_to(level, len(points))
    mean = variance = below = jnp.zeros(len(points), points.dtype)
    covariance, levers = jnp.zeros((len(points), len(sites.x)), points.dtype), []
    for index in range(len(emulator.rho)):
        part: Component = jax.tree.map(lambda entry, i=index: entry[i], emulator.components)
        lever = part.lever(below)
        own = part.covariance(points, lever, sites.x, sites.levers[index]) * loading[index, None]
        own_variance = part.prior.variance * (1 + part.offset) + lever**2
        # A point stays as it is once its own level has been reached.
        rises = level >= index
        factor = jnp.where(rises, part.rho, 1)
        mean = factor * mean + jnp.where(rises, trend(part.prior, points), 0)
        variance = factor**2 * variance + jnp.where(rises, own_variance, 0)
        if index:
            own = factor[:, None] * covariance + jnp.where(rises[:, None], own, 0)
        covariance, below = own, mean + dot(own, emulator.weights[index])
        levers.append(lever)
    return Moments(mean, variance, covariance, jnp.stack(levers))


def whiten(covariance: Float[Array, "n n"], mask: Bool[Array, " n"], jitter: Array) -> Array:
    """The inverse Cholesky factor of the rows that `mask` keeps, and zero elsewhere."""
    scale = jax.lax.rsqrt(diagonal(covariance))
    correlations = covariance * scale[:, None] * scale[None, :]
    _, factor = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < MOST_JITTER),
        lambda state: (state[0] * JITTER_GROWTH, cholesky(padded(correlations, mask, state[0]))),
        (jitter, jnp.full_like(correlations, jnp.nan)),
    )
    return inverse(factor) * jnp.where(mask, scale, 0)[None, :]


def variance_left(prior_variance: Array, whitened: Float[Array, "m n"], jitter: Array) -> Array:
    """The posterior variance. It keeps the jitter, below which it would be rounding error."""
    return jnp.maximum(prior_variance - jnp.sum(whitened**2, axis=1), 0) + jitter * prior_variance
