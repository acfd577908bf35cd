"""What follows once a point has won: whether its partner is run, or an old point in its place."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.criteria.lookahead import partner_gain
from jesloo.design.acquisition import Acquisition
from jesloo.design.constraints import log_success
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.mapping import over_channels
from jesloo.gp.precision import dot

# A replicate adds no row to the emulator and measures the noise, so it need only be this share as
# good as the best new point.
GOOD_ENOUGH = 0.9
# The paper has no noise. With its emulator, a point is run again in place of a new one if the
# expected square of their difference is under this share of a run's noise.
INDISTINCT = 0.25


def needs_partner(pick: Acquisition, index: Array, x: Float[Array, " d"]) -> Bool[Array, ""] | bool:
    """Whether the level below removes more of the run's variance per cost than the run does."""
    fits, constraints, gives = pick.fits, pick.constraints, pick.fits.results.gives
    if pick.strategy.partners == "always" or pick.channels is None or pick.channels.ahead is None:
        return True
    costs = pick.costs
    if constraints.cost_function is not None:
        costs = constraints.cost_function(x[None])[:, 0]
    gain = over_channels(partial(partner_gain, x=x, level=index), fits.steers, pick.channels.ahead)
    shares = jax.nn.softmax(
        fits.log_importance + gain.log_unit, where=fits.steers & gives[:, index]
    )
    partner = dot(shares, jnp.where(gives[:, index - 1], gain.partner, 0))
    pays = partner * costs[index] > dot(shares, gain.own) * costs[index - 1]
    log_chance = log_success(constraints.failed, pick.design, x[None], index - 1)[0]
    return pays & (log_chance > -math.log(2))


def repeat_margins(pick: Acquisition, index: Array, x: Float[Array, " d"]) -> Float[Array, " n"]:
    """A margin for each of a noisy level's points: above zero if repeating it beats running `x`."""
    fits, sites = pick.fits, pick.design.x[index]
    if pick.strategy.emulator.pooled:
        scores = pick.value(index, jnp.concatenate([x[None], sites]))
        is_noisy = jnp.any(fits.steers & fits.emulators.noise.present[:, index])
        return jnp.where(is_noisy, scores[1:] - scores[0] - math.log(GOOD_ENOUGH), -1)

    def margins(emulator: UnitEmulator) -> Array:
        params = emulator.hyperparameters[index]
        apart = 2 * params.variance * (1 - params.correlation(x[None], sites)[0])
        return INDISTINCT * emulator.noise_variance(x[None], index + 1) - apart

    importance = jnp.where(fits.results.gives[:, index], jnp.exp(fits.log_importance), 0)
    return dot(importance, over_channels(margins, fits.steers, fits.emulators))
