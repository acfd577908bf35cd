"""The top-level variance that one more run would remove from a co-kriging emulator."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.emulators.cokriging import Cokriging, Sites, prior_at, variance_left, whiten
from jesloo.emulators.pool import Runs
from jesloo.gp.data import Replicates
from jesloo.gp.hierarchy import loadings, top_weights
from jesloo.gp.kernels import distances
from jesloo.gp.precision import dot

# Where the variance left is down to the jitter, the reduction is rounding error. A term this many
# times the jitter then takes over, and favours the widest gap between a level's runs.
GAP_WEIGHT = 10.0
# Closer than this to a run of the same level, any reduction is discounted to nothing.
NEAREST_RUN = 1e-3


class Lookahead(NamedTuple):
    """An emulator's variances once the pending runs are in. They need no outputs."""

    emulator: Cokriging
    """With every run as a site, followed by the top-level reference points."""
    runs: Runs
    whitener: Float[Array, "n n"]
    reference: Float[Array, "n r"]
    """The whitened covariance of the runs with the reference points."""


def look_ahead(emulator: Cokriging, runs: Runs, reference: Float[Array, "r d"]) -> Lookahead:
    """`runs` are those that the emulator was fitted to, and any that are pending."""
    count, top = len(runs.x), len(emulator.rho) - 1
    x = jnp.concatenate([runs.x, reference])
    level = jnp.concatenate([runs.level, jnp.full(len(reference), top, runs.level.dtype)])
    # The means depend only on the finished runs, which keep their rows. Giving both passes the
    # same points lets the compiler share the first level's correlations.
    fitted = emulator._replace(sites=emulator.sites._replace(x=runs.x))
    below = prior_at(fitted, x, level).below
    taken = emulator._replace(sites=Sites(runs.x, runs.level, below[:, :count]))
    covariance = prior_at(taken, x, level).covariance
    observed = covariance[:count]
    if runs.replicates is not None:
        observed += jnp.diag(_noise_ahead(emulator, runs, runs.replicates))
    whitener = whiten(observed, runs.taken, emulator.jitter)
    wide = emulator.widened(Sites(x, level, below))
    return Lookahead(wide, runs, whitener, dot(whitener, covariance[count:].T))


def _noise_ahead(emulator: Any, runs: Runs, rows: Replicates) -> Float[Array, " n"]:
    """The noise's variance in each point's mean, once its pending runs are in."""
    each = jax.vmap(lambda noise: noise.at(runs.x))(emulator.noise)
    each = each[runs.level, jnp.arange(len(runs.x))]
    now, coming = emulator.site_noise, rows.runs - rows.finished
    both = now * each / jnp.where(each > 0, each + coming * now, 1)
    return jnp.where(runs.finished, both, each / jnp.maximum(coming, 1))


def _with_noise(ahead: Lookahead, variance: Array, points: Array, level: Array) -> Array:
    """The variance of a run, from that of its mean."""
    noise = ahead.emulator.noise
    return variance if noise is None else variance + noise.of(level).at(points)


def log_integrated_reduction(
    ahead: Lookahead, points: Float[Array, "m d"], level: Array, weights: Float[Array, " r"]
) -> Float[Array, " m"]:
    """`log mean_r(weight_r cov(f_top(r), f_level(x))^2 / var(f_level(x)))`."""
    prior, count = prior_at(ahead.emulator, points, level), len(ahead.whitener)
    whitened = dot(prior.covariance[:, :count], ahead.whitener.T)
    variance = variance_left(prior.variance, whitened, ahead.emulator.jitter)
    variance = _with_noise(ahead, variance, points, level)
    covariance = prior.covariance[:, count:] - dot(whitened, ahead.reference)
    scaled = covariance / jnp.sqrt(variance)[:, None]  # Before squaring, which could overflow.
    return _guarded(ahead, points, level, dot(scaled**2, weights) / len(weights), prior.variance)


def log_local_reduction(ahead: Lookahead, points: Float[Array, "m d"], level: Array) -> Array:
    """`log(cov(f_top(x), f_level(x))^2 / var(f_level(x)))`: the reduction at the point itself."""
    top = len(ahead.emulator.rho) - 1
    prior, variance, _, covariance = _two_levels(ahead, points, level, jnp.asarray(top))
    variance = _with_noise(ahead, variance, points, level)
    return _guarded(ahead, points, level, covariance * (covariance / variance), prior)


def partner_pays(
    ahead: Lookahead, x: Float[Array, " d"], level: Array, costs: Array
) -> Bool[Array, ""]:
    """Whether the variance that a run takes from the level below, per unit cost, beats its own.

    Without its partner, a run cannot tell the two apart. `rho` counts with its uncertainty, so
    that a low early estimate does not end the purchase of the runs that would correct it.
    """
    _, lower, upper, covariance = _two_levels(ahead, x[None], level - 1, level)
    own = jnp.maximum(upper - covariance * (covariance / lower), 0)
    parts = ahead.emulator.components
    taken = (parts.rho[level] ** 2 + parts.rho_variance[level]) * lower
    pays = (taken * costs[level] > own * costs[level - 1])[0]
    # One noisy run settles little, and is bought on its own merit like any other.
    noise = ahead.emulator.noise
    return pays if noise is None else pays & ~noise.present[level - 1]


def _two_levels(ahead: Lookahead, points: Array, low: Array, high: Array) -> tuple[Array, ...]:
    """The lower level's prior variance, then both variances and their covariance, at each point."""
    emulator, count = ahead.emulator, len(ahead.whitener)
    prior = prior_at(
        emulator, jnp.tile(points, (2, 1)), jnp.repeat(jnp.stack([low, high]), len(points))
    )
    whitened = dot(prior.covariance[:, :count], ahead.whitener.T)
    lower, upper = variance_left(prior.variance, whitened, emulator.jitter).reshape(2, -1)
    lower_prior = prior.variance[: len(points)]
    explained = jnp.sum(whitened[: len(points)] * whitened[len(points) :], axis=1)
    return lower_prior, lower, upper, loadings(emulator.rho)[high, low] * lower_prior - explained


def _guarded(
    ahead: Lookahead, points: Array, level: Array, reduction: Array, prior: Array
) -> Array:
    """The log of a reduction, kept meaningful where the emulator has nothing left to learn."""
    runs, emulator = ahead.runs, ahead.emulator
    same = runs.taken & (runs.level == level)
    gap = jnp.min(jnp.where(same[None, :], distances(points, runs.x), 1), axis=1) ** 2
    gap = jnp.maximum(gap, jnp.finfo(gap.dtype).eps ** 2)
    floor = GAP_WEIGHT * emulator.jitter * prior * top_weights(emulator.rho)[level] ** 2
    if emulator.noise is not None:  # A noisy run is worth repeating.
        gap = jnp.where(emulator.noise.present[level], 1, gap)
    return jnp.log(reduction + floor * gap) + jnp.log(gap / (gap + NEAREST_RUN**2))
