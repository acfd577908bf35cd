"""One pick: search every level, choose among them, and settle the point's runs."""

import math
from collections import OrderedDict
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.criteria.reduction import partner_gain
from jesloo.design.acquisition import Acquisition, Pick, Terms
from jesloo.design.constraints import log_success
from jesloo.design.scoring import AnyStrategy, Evidence
from jesloo.design.search import best_of, climb
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.channels import channel, over_channels
from jesloo.gp.distances import coincide
from jesloo.gp.hyperparameters import Hyperparameters
from jesloo.gp.linalg import dot

RANDOM_CANDIDATES = 128  # With search points, a random point is one of their first so many.
# A replicate adds no row to the emulator and measures the noise, so it need only be this share as
# good as the best new point.
GOOD_ENOUGH = 0.9
# The paper has no noise. With its emulator, a point is run again in place of a new one if the
# expected square of their difference is under this share of a run's noise.
INDISTINCT = 0.25
NO_SCORE = (
    "the strategy's score is NaN at every point of a level, so no run can be chosen. Either the fit"
    " has failed, or a score, kernel or mean of your own gives NaN"
)


class Proposal(NamedTuple):
    """The next run.

    Attributes:
        x: A point of the unit cube; or NaN, if an open level's score is NaN everywhere.
        level: From 1, the cheapest.
        partner: Whether the level below is to be run there too.
        valid: False in that case, or if a budget or a batch's quota left no level open.
        repeats: With noise, the row of the level's point that is run again; otherwise -1.
    """

    x: Float[Array, " d"]
    level: Int[Array, ""]
    partner: Bool[Array, ""]
    valid: Bool[Array, ""] | bool = True
    repeats: Int[Array, ""] | int = -1


class Info(NamedTuple):
    """Why a run was proposed. Each array has a row for each level.

    The last three are ES-LOO's, and None under other strategies. Padding in them is NaN.

    Attributes:
        full: Whether the state may lack room for the next proposal. `update` refuses one that
            does not fit, so check this before the run, and go on from `sampler.resized`.
        points: Each level's best point.
        scores: The log of the criterion per unit cost there.
        parts: The named terms that add up to `scores`.
        hyperparameters: The emulator's.
        e: The E-statistic at each row of the state's `xs`.
        e_hyperparameters: Those of the GPs on E, which also set the repulsion.
        pseudo_points: The points on the boundary that repel.
    """

    full: Bool[Array, ""] | None
    points: Float[Array, "levels d"]
    scores: Float[Array, " levels"]
    parts: dict[str, Float[Array, " levels"]]
    hyperparameters: Hyperparameters | None = None
    e: Float[Array, "levels n"] | None = None
    e_hyperparameters: Hyperparameters | None = None
    pseudo_points: Float[Array, "levels p d"] | None = None

    @property
    def ei(self) -> Float[Array, " levels"] | None:
        """ES-LOO's expected improvement at `points`."""
        return None if self.e is None else jnp.exp(self.parts["improvement"])

    @property
    def repulsion(self) -> Float[Array, " levels"] | None:
        """ES-LOO's repulsion at `points`."""
        return None if self.e is None else jnp.exp(self.parts["repulsion"])


@partial(jax.jit, static_argnames=("strategy", "explain"))
def propose(strategy: AnyStrategy, pick: Pick, explain: bool) -> tuple[Proposal, Info]:
    """The point and level with the greatest `Acquisition.value`, among those that are open."""
    acquisition = Acquisition(strategy, pick)
    points, scores = _search(acquisition)
    index, explores, is_open = _choose_level(acquisition, points, scores)
    x = jnp.where(explores, _random_point(acquisition, index, points[index]), points[index])
    repeats = jnp.int32(-1)
    if pick.design.replicates is not None:
        repeats = jnp.where(explores, -1, _point_to_repeat(acquisition, index, x))
        x = jnp.where(repeats < 0, x, pick.design.x[index, repeats])
    partner = (index > 0) & pick.constraints.is_open[1, index]
    partner &= pick.constraints.affords(x[None], len(scores), paired=True)[index, 0]
    partner &= needs_partner(acquisition, index, x)
    info = Info(full=None, points=points, scores=scores, parts={})
    has_failed = jnp.any(is_open & jnp.isnan(scores))
    x, valid = jnp.where(has_failed, jnp.nan, x), jnp.any(is_open) & ~has_failed
    proposal = Proposal(x=x, level=index + 1, partner=partner, valid=valid, repeats=repeats)
    return proposal, _explained(acquisition, info) if explain else info


@partial(jax.jit, static_argnames="strategy")
def terms(strategy: AnyStrategy, pick: Pick, points: Float[Array, "m d"]) -> Terms:
    """The named terms that add up to what `propose` maximises, each as `(levels, m)`."""
    acquisition = Acquisition(strategy, pick)
    return jax.vmap(acquisition.terms, (0, None))(jnp.arange(len(pick.costs)), points)


def _search(acquisition: Acquisition) -> tuple[Array, Array]:
    """Each level's best point that can be run, and its value."""
    constraints = acquisition.constraints

    def of_level(index: Array) -> tuple[Array, Array]:
        value = partial(acquisition.value, index)
        # A climb could leave the region, or run to the tails.
        if (given := constraints.search_points) is not None:
            is_top = index == len(acquisition.costs) - 1
            merit = 0 if given.merit is None else jnp.where(is_top, given.merit, 0)
            merit = jnp.where(_would_repeat(acquisition, index, given.candidates), -jnp.inf, merit)
            return best_of(lambda points: value(points) + merit, given.candidates)
        return climb(value, acquisition.shift, acquisition.strategy.search)

    points, scores = jax.vmap(of_level)(jnp.arange(len(acquisition.costs)))
    return constraints.snap(points), scores


def _would_repeat(pick: Acquisition, index: Array, points: Array) -> Bool[Array, " m"]:
    """Whether the level has a run at each point, and no noise to make another worth having."""
    design = pick.design
    is_there = jnp.any(coincide(points, design.x[index]) & design.taken[index][None, :], axis=1)
    return is_there if design.replicates is None else jnp.zeros_like(is_there)


def _choose_level(
    acquisition: Acquisition, points: Array, scores: Array
) -> tuple[Array, Array, Array]:
    """The level's index, whether it was drawn at random, and which levels are open."""
    is_open = acquisition.constraints.is_open[0 if acquisition.strategy.emulator.pooled else 1]
    is_open &= jnp.diagonal(acquisition.affords(points))
    upper = is_open & (jnp.arange(len(scores)) > 0)
    explores = acquisition.explore & jnp.any(upper)
    # An open level must beat a closed one even when nothing on it is worth anything.
    floored = jnp.maximum(scores, jnp.finfo(scores.dtype).min)
    ranking = jnp.where(explores, acquisition.uniforms, floored)
    index = jnp.argmax(jnp.where(jnp.where(explores, upper, is_open), ranking, -jnp.inf))
    return index.astype(jnp.int32), explores, is_open


def _random_point(acquisition: Acquisition, index: Array, otherwise: Array) -> Array:
    shift, search_points = acquisition.shift, acquisition.constraints.search_points
    random = acquisition.constraints.snap(shift[None])
    if search_points is not None:
        random = search_points.candidates[(shift[:1] * RANDOM_CANDIDATES).astype(jnp.int32)]
    return jnp.where(acquisition.affords(random)[index, 0], random[0], otherwise)


def _point_to_repeat(acquisition: Acquisition, index: Array, x: Array) -> Int[Array, ""]:
    """The row of a point that is better run again than `x` is run at all, or -1."""
    design, constraints = acquisition.design, acquisition.constraints
    sites, margins = design.x[index], repeat_margins(acquisition, index, x)
    usable = design.taken[index] & acquisition.affords(sites)[index]
    usable &= jnp.all((sites >= 0) & (sites <= 1), axis=1)  # An existing run may lie outside.
    for unusable in (constraints.failed, constraints.barred):
        usable &= True if unusable is None else ~unusable[index]
    best = jnp.argmax(jnp.where(usable, margins, -jnp.inf)).astype(jnp.int32)
    return jnp.where(usable[best] & (margins[best] > 0), best, -1)


def _explained(acquisition: Acquisition, info: Info) -> Info:
    """The info in full. Its hyperparameters are those of the first channel that steers."""
    fits, indices = acquisition.fits, jnp.arange(len(info.scores))
    parts = jax.vmap(acquisition.terms)(indices, info.points[:, None])
    info = info._replace(
        parts=OrderedDict((name, values[:, 0]) for name, values in parts.items()),
        hyperparameters=channel(fits.emulators, jnp.argmax(fits.steers)).hyperparameters,
    )
    seen: Evidence | None = acquisition.evidence()
    if seen is None:
        return info
    return info._replace(
        e=seen.e, e_hyperparameters=seen.hyperparameters, pseudo_points=seen.pseudo_points
    )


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
