"""Co-kriging: one GP over every run of every level, whether or not it has a partner.

The model is Kennedy and O'Hagan's, `f_l = rho f_(l-1) + Z_l`, so a run of level `l` observes
`sum_j loading[l, j] Z_j`. Each `Z_j` also carries the uncertainty of its mean and of its `rho`,
and takes the predicted mean of the level below as one more input, to follow a curved relation.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.residuals import Residuals
from jesloo.gp import process
from jesloo.gp.hierarchy import loadings
from jesloo.gp.noise import Noise, signal_share
from jesloo.gp.precision import dot
from jesloo.gp.process import LeaveOneOut, Prior, diagonal, trend


class Component(NamedTuple):
    """`Z_l`. Its covariance is `variance (correlation + offset)`, plus what `rho` may be off by."""

    prior: Prior
    rho: Float[Array, "*levels"]
    rho_variance: Float[Array, "*levels"]
    offset: Float[Array, "*levels"]
    """The prior variance of the constant mean, over the GP's."""
    rho_deviation: Float[Array, "*levels"]
    """The prior deviation of `rho` about its estimate."""
    centre: Float[Array, "*levels"]
    bend: Float[Array, "*levels"]
    """What turns the level below, less `centre`, into the GP's last input."""

    def variance(self, below: Float[Array, " m"]) -> Float[Array, " m"]:
        """At points where the level below is predicted so."""
        lever = self.rho_deviation * (below - self.centre)
        return self.prior.variance * (1 + self.offset) + lever**2

    def covariance(self, a: Array, below_a: Array, b: Array, below_b: Array) -> Array:
        u, v = below_a - self.centre, below_b - self.centre
        correlation = self.prior.correlation(
            jnp.column_stack([a, self.bend * u]), jnp.column_stack([b, self.bend * v])
        )
        levers = jnp.outer(self.rho_deviation * u, self.rho_deviation * v)
        return self.prior.variance * (correlation + self.offset) + levers


class Sites(NamedTuple):
    """Points, each on some level."""

    x: Float[Array, "m d"]
    level: Int[Array, " m"]
    below: Float[Array, "levels m"]
    """For each level, the predicted mean of the one below it."""


class Moments(NamedTuple):
    """The prior at some points."""

    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    covariance: Float[Array, "m n"]
    """With the emulator's sites."""
    below: Float[Array, "levels m"]


class Cokriging(NamedTuple):
    """A fitted emulator."""

    components: Component
    sites: Sites
    y: Float[Array, " n"]
    members: Bool[Array, "levels n"]
    """Which sites are each level's finished runs."""
    weights: Float[Array, "levels n"]
    """`inv(K) (y - mean)`, from the runs up to each level."""
    whitener: Float[Array, "n n"]
    loo: LeaveOneOut
    """A row per level: each of its runs, given its others and the levels below."""
    jitter: Float[Array, ""]
    noise: Noise | None
    site_noise: Float[Array, " n"] | None
    """The noise's variance in the mean of each site's finished runs."""

    @property
    def rho(self) -> Float[Array, " levels"]:
        return self.components.rho

    @property
    def rho_variance(self) -> Float[Array, " levels"]:
        return self.components.rho_variance

    @partial(jax.jit, static_argnums=2)
    def predict(self, points: Float[Array, "m d"], level: int = -1) -> tuple[Array, Array]:
        """A level's mean and variance."""
        mean, variance, covariance, _ = prior_at(self, points, level % len(self.rho))
        left = variance_left(variance, dot(covariance, self.whitener.T), self.jitter)
        return mean + dot(covariance, self.weights[-1]), left

    @partial(jax.jit, static_argnums=2)
    def joint(self, points: Float[Array, "m d"], level: int = -1) -> tuple[Array, Array]:
        """A level's mean and covariance."""
        levels = jnp.full(len(points), level % len(self.rho), self.sites.level.dtype)
        old, count = self.sites, len(self.whitener)
        below = jnp.concatenate([old.below, prior_at(self, points, levels).below], axis=1)
        x, at = jnp.concatenate([old.x, points]), jnp.concatenate([old.level, levels])
        prior = prior_at(self.widened(Sites(x, at, below)), points, levels)
        across, among = prior.covariance[:, :count], prior.covariance[:, count:]
        whitened = dot(across, self.whitener.T)
        covariance = among - dot(whitened, whitened.T) + jnp.diag(self.jitter * prior.variance)
        return prior.mean + dot(across, self.weights[-1]), covariance

    def widened(self, sites: Sites) -> "Cokriging":
        """With more sites after its own, for `prior_at` to give covariances with."""
        extra = len(sites.x) - len(self.whitener)
        return self._replace(sites=sites, weights=jnp.pad(self.weights, ((0, 0), (0, extra))))

    @jax.jit
    def residuals(self) -> Residuals:
        x, y = (jnp.repeat(part[None], len(self.rho), 0) for part in (self.sites.x, self.y))
        return Residuals(x, y, self.members, self.loo, self.signal_share())

    def signal_share(self) -> Float[Array, "levels n"]:
        """The share of each LOO variance that is not noise."""
        return signal_share(self.loo, None if self.site_noise is None else self.site_noise[None])


def prior_at(emulator: Cokriging, points: Float[Array, "m d"], level: Any) -> Moments:
    """The prior at points on `level`, which is one index or one for each point."""
    sites = emulator.sites
    loading = loadings(emulator.rho)[sites.level].T
    level = jnp.broadcast_to(level, len(points))
    mean = variance = below = jnp.zeros(len(points), points.dtype)
    covariance, belows = jnp.zeros((len(points), len(sites.x)), points.dtype), []
    for index in range(len(emulator.rho)):
        part: Component = jax.tree.map(lambda entry, i=index: entry[i], emulator.components)
        belows.append(below)
        own = part.covariance(points, below, sites.x, sites.below[index]) * loading[index, None]
        # A point stays as it is once its own level has been reached.
        rises = level >= index
        factor = jnp.where(rises, part.rho, 1)
        mean = factor * mean + jnp.where(rises, trend(part.prior, points), 0)
        variance = factor**2 * variance + jnp.where(rises, part.variance(below), 0)
        if index:
            own = factor[:, None] * covariance + jnp.where(rises[:, None], own, 0)
        covariance, below = own, mean + dot(own, emulator.weights[index])
    return Moments(mean, variance, covariance, jnp.stack(belows))


def whiten(covariance: Float[Array, "n n"], mask: Bool[Array, " n"], jitter: Array) -> Array:
    """`process.whiten`, with a jitter relative to each row's own variance."""
    scale = jax.lax.rsqrt(diagonal(covariance))
    correlations = covariance * scale[:, None] * scale[None, :]
    return process.whiten(correlations, mask, jitter) * scale[None, :]


def variance_left(prior_variance: Array, whitened: Float[Array, "m n"], jitter: Array) -> Array:
    """The posterior variance. It keeps the jitter, below which it would be rounding error."""
    return jnp.maximum(prior_variance - jnp.sum(whitened**2, axis=1), 0) + jitter * prior_variance
