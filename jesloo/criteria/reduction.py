"""The top-level variance that one more run would remove: from any emulator, and from co-kriging.

A `Lookahead` has one model's standardised variances. Weights carry them to the user's units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jesloo.emulators.cokriging.conditioning import Moments, prior_at, variance_left
from jesloo.emulators.cokriging.lookahead import Lookahead
from jesloo.emulators.hierarchy import Level, checked_level, loadings, top_weights
from jesloo.emulators.interface import UnitEmulator
from jesloo.gp.distances import distances
from jesloo.gp.linalg import dot
from jesloo.gp.rows import checked_points

# Where the variance left is down to the jitter, the reduction is rounding error. A term this many
# times the jitter then takes over, and favours the widest gap between a level's runs.
GAP_WEIGHT = 10.0
# Closer than this to a run of the same level, any reduction is discounted to nothing.
NEAREST_RUN = 1e-3
LEAST_LEFT = 1e-6  # Of a variance, after pending runs. Any less is rounding error.


def log_variance_reduction(
    emulator: UnitEmulator, points: ArrayLike, level: Level, reference: ArrayLike
) -> Float[Array, " m"]:
    """The log of what a run of `level` at each point takes from the top level's mean variance.

        mean_r cov(f_top(r), f_level(x))^2 / (var(f_level(x)) + noise_level(x))

    The mean is over the `(r, d)` points of `reference`. This is Cohn's (1996) criterion. It is
    exact for one GP, and for the default's mixture it is that of a GP with the same covariance.

    Examples:
        >>> import numpy as np
        >>> from jesloo import criteria, emulators
        >>> x = np.array([[0.0], [0.1], [0.2], [0.3], [1.0]])
        >>> emulator = emulators.fit_differences([x], [np.sin(6 * x[:, 0])])
        >>> grid = np.linspace(0, 1, 50)[:, None]
        >>> print(criteria.log_variance_reduction(emulator, [[0.15], [0.65]], 1, grid).argmax())
        1
    """
    return _log_variance_reduction(
        emulator,
        checked_points(points, emulator.dimension),
        checked_level(level, len(emulator.rho)),
        checked_points(reference, emulator.dimension, "reference"),
    )


@jax.jit
def _log_variance_reduction(
    emulator: UnitEmulator, points: Array, level: Level, reference: Array
) -> Array:
    shared = emulator.covariance(points, reference, (level, None))
    noise = emulator.noise_variance(points.astype(shared.dtype), level)
    deviation = jnp.sqrt(emulator.predict(points, level)[1] + noise)
    removed = jnp.mean((shared / deviation[:, None]) ** 2, axis=1)
    return jnp.log(jnp.maximum(removed, jnp.finfo(removed.dtype).tiny))


def _unshared(ahead: Lookahead, points: Array, mean: Array, level: Array) -> Array:
    """The variance of what a run has that no other does: its nugget and its noise."""
    model, noise = ahead.model, ahead.noise
    nugget = model.parameters.nugget[level]
    if noise is None:
        return nugget
    return nugget + noise.of(level).at(points) / model.units.slope(mean, level) ** 2


def log_integrated_reduction(
    ahead: Lookahead,
    points: Float[Array, "m d"],
    level: Array,
    weights: Float[Array, " r"],
    of_deviation: bool = False,
) -> Float[Array, " m"]:
    """`log mean_r(weight_r cov(f_top(r), f_level(x))^2 / var(run of level at x))`.

    Each term is what conditioning on that run takes from the variance at `r` (Cohn, 1996). With
    `of_deviation` it is `2 s` times what the run takes from the deviation `s`. That is the same for
    a small reduction, and up to twice as much for one that settles the place.
    """
    prior, count = prior_at(ahead.model, points, level), len(ahead.inverse_factor)
    whitened = dot(prior.covariance[:, :count], ahead.inverse_factor.T)
    variance = variance_left(prior.variance, whitened, ahead.model.jitter)
    variance += _unshared(ahead, points, prior.mean, level)
    covariance = prior.covariance[:, count:] - dot(whitened, ahead.reference)
    removed = covariance**2 / variance[:, None]
    if of_deviation:
        removed *= _deviation_factor(ahead, removed)
    reduction = dot(removed, weights / jnp.sum(weights))
    return _guarded(ahead, points, level, reduction, prior.variance) + jnp.log(jnp.mean(weights))


def _deviation_factor(ahead: Lookahead, removed: Float[Array, "m r"]) -> Float[Array, "m r"]:
    """`2 s (sqrt(v) - sqrt(v - removed)) / removed`, where `v` is left after the pending runs."""
    now = ahead.variance[None, :]
    coming = jnp.sum(jnp.where(ahead.runs.finished[:, None], 0, ahead.reference**2), axis=0)
    left = jnp.maximum(now - coming[None, :], LEAST_LEFT * now)
    return 2 * jnp.sqrt(now) / (jnp.sqrt(left) + jnp.sqrt(jnp.maximum(left - removed, 0)))


def log_local_share(ahead: Lookahead, points: Float[Array, "m d"], level: Array) -> Array:
    """The log of the share of the top level's variance that a run removes at its own point."""
    pair = _two_levels(ahead, points, level, jnp.asarray(len(ahead.model.centre) - 1))
    variance = pair.lower + _unshared(ahead, points, pair.lower_prior.mean, level)
    reduction = pair.covariance**2 / variance
    removed = _guarded(ahead, points, level, reduction, pair.lower_prior.variance)
    return removed - jnp.log(pair.upper_now)


class PartnerGain(NamedTuple):
    """What a partner and its run would each remove from the run's variance, at their point."""

    partner: Float[Array, "*channels"]
    own: Float[Array, "*channels"]
    log_unit: Float[Array, "*channels"]
    """The log of the factor that carries both to the user's units."""


def partner_gain(ahead: Lookahead, x: Float[Array, " d"], level: Array) -> PartnerGain:
    """The partner's is `P(related) (rho^2 + var(rho))` times what it reveals of the level below.

    Without its partner, a run cannot tell the two apart. `rho` counts with its uncertainty, so
    that a low early estimate does not rule out the runs that would correct it.
    """
    pair, model = _two_levels(ahead, x[None], level - 1, level), ahead.model
    own = jnp.maximum(pair.upper - pair.covariance**2 / pair.lower, 0)
    revealed = pair.lower**2 / (pair.lower + model.parameters.nugget[level - 1])
    square = model.parameters.rho[level] ** 2 + model.rho_variance[level]
    taken = model.related()[level] * square * revealed
    if ahead.noise is not None:  # One noisy run settles little, and is chosen on its own merit.
        taken = jnp.where(ahead.noise.present[level - 1], 0, taken)
    log_unit = 2 * jnp.log(model.units.slope(pair.upper_mean, level))
    return PartnerGain(partner=taken[0], own=own[0], log_unit=log_unit[0])


class _Pair(NamedTuple):
    """Two levels at each of some points, once the pending runs are in."""

    lower_prior: Moments
    upper_mean: Float[Array, " m"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    covariance: Float[Array, " m"]
    upper_now: Float[Array, " m"]
    """The upper level's variance without the pending runs."""


def _two_levels(ahead: Lookahead, points: Array, low: Array, high: Array) -> _Pair:
    model, count, size = ahead.model, len(ahead.inverse_factor), len(points)
    prior = prior_at(model, jnp.tile(points, (2, 1)), jnp.repeat(jnp.stack([low, high]), size))
    whitened = dot(prior.covariance[:, :count], ahead.inverse_factor.T)
    lower, upper = variance_left(prior.variance, whitened, model.jitter).reshape(2, -1)
    shared = loadings(model.parameters.rho)[high, low] * prior.variance[:size]
    known = jnp.where(ahead.runs.finished[None, :], whitened[size:], 0)
    return _Pair(
        lower_prior=prior._replace(mean=prior.mean[:size], variance=prior.variance[:size]),
        upper_mean=prior.mean[size:],
        lower=lower,
        upper=upper,
        covariance=shared - jnp.sum(whitened[:size] * whitened[size:], axis=1),
        upper_now=variance_left(prior.variance[size:], known, model.jitter),
    )


def _guarded(
    ahead: Lookahead, points: Array, level: Array, reduction: Array, prior: Array
) -> Array:
    """The log of a reduction, kept meaningful where the model has nothing left to learn.

    It counts by the chance that the level bears on the top at all.
    """
    runs, model = ahead.runs, ahead.model
    same = runs.taken & (runs.level == level)
    gap = jnp.min(jnp.where(same[None, :], distances(points, runs.x), 1), axis=1) ** 2
    gap = jnp.maximum(gap, jnp.finfo(gap.dtype).eps ** 2)
    floor = GAP_WEIGHT * model.jitter * prior * top_weights(model.parameters.rho)[level] ** 2
    if ahead.noise is not None:  # A noisy run is worth repeating.
        gap = jnp.where(ahead.noise.present[level], 1, gap)
    bears = top_weights(model.related())[level]
    factors = jnp.stack([reduction + floor * gap, bears * gap / (gap + NEAREST_RUN**2)])
    return jnp.sum(jnp.log(jnp.maximum(factors, jnp.finfo(gap.dtype).tiny)), axis=0)
