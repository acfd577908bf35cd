"""Baseline strategies that trust the co-kriging variance as it stands."""

import math
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.checks import finite
from jesloo.criteria.reduction import (
    Lookahead,
    log_integrated_reduction,
    log_local_share,
    look_ahead,
    partner_gain,
)
from jesloo.design.constraints import Constraints, Focus
from jesloo.design.costs import spending
from jesloo.design.search import Search, lattice
from jesloo.design.strategy import Criterion, Score
from jesloo.emulators import training
from jesloo.emulators.ensemble import Ensemble
from jesloo.emulators.pool import pool
from jesloo.emulators.training import Memory
from jesloo.errors import InputError
from jesloo.gp.data import Design
from jesloo.gp.model import Model
from jesloo.gp.precision import dot
from jesloo.outputs.channels import Channels, Results
from jesloo.outputs.fitting import Fits, fit_channels
from jesloo.outputs.mapping import over_channels, repeated

REFERENCE_POINTS = 256
DIGIT_SHIFT = 101  # Brings up the digits of the random point that move the lattices least.
# Added to the log score of a level that is owed a run: more than any two scores differ by.
PRECEDENCE = 200.0
# A replicate adds no row to the emulator and measures the noise, so it need only be this share as
# good as the best new point.
GOOD_ENOUGH = 0.9
# Where the top level fails there is nothing to emulate, but the edge of that region is uncertain.
# So error counts less and less beyond it, by this power of the chance of success. Were it to stop
# counting at once, no run would be drawn to the edge, and good ground would stay unexplored.
SOFT_EDGE = 0.008
# That pull is towards failure, so these strategies keep a wider margin than the usual one.
WIDE_MARGIN = 4.0


class Omissions(NamedTuple):
    """Where runs have finished without one channel's output, on the levels that give it at all."""

    design: Design
    """The channel's own."""
    lacking: Bool[Array, "levels n"] | None
    """None for an only output, without which a run has failed."""

    def log_given(self, points: Array, level: Array | int) -> Float[Array, " m"]:
        """The log of the chance that a run gives the output, judged as that of success is."""
        return Constraints(failed=self.lacking).log_success(self.design, points, level, WIDE_MARGIN)


class Prospect(NamedTuple):
    """What one pick needs to know of a channel."""

    emulator: Ensemble
    ahead: Lookahead
    weights: Float[Array, " r"]
    """What the standardised variance at each reference point counts for, in the user's units."""
    plain_weights: Float[Array, " r"]
    """The same without the strategy's own `weights`."""
    omissions: Omissions
    aimed: Array | None
    """It is None unless there is a goal, whose doubt goes as the deviation and not the variance."""


@dataclass(frozen=True)
class IntegratedVariance:
    """The run that removes the most top-level variance over the whole space, per unit cost.

    Attributes:
        upper_share: The least share of the spend that goes to the levels above the first, split
            evenly among them. It keeps a falsely confident upper level from being starved.
        partners: When an upper-level run comes with one on the level below: `"needed"`, where
            that pays, or `"always"`.
    """

    name: ClassVar[str] = "ivar"
    pooled: ClassVar[bool] = True
    kernel: ClassVar[str] = "auto"
    initial_design: ClassVar[str] = "lhs"
    search: ClassVar[Search] = Search(candidates=128, starts=4, iterations=10, shrinkage=0.1)

    upper_share: float = 0.3
    partners: str = "needed"

    def __post_init__(self) -> None:
        if not 0 <= finite("upper_share", self.upper_share) <= 1:
            raise InputError(f"upper_share is {self.upper_share}; use a share from 0 to 1")
        if self.partners not in ("needed", "always"):
            raise InputError(f'partners is {self.partners!r}; use "needed" or "always"')

    def init(self, model: Model, dimension: int, channels: int) -> Memory:
        return repeated(training.init(model, dimension), channels)

    def fit(
        self, model: Model, channels: Channels, memory: Memory
    ) -> tuple[Fits[Ensemble], Memory]:
        return fit_channels(training.refit, model, channels, memory)

    def assess(
        self, model: Model, fits: Fits[Ensemble], memory: Memory
    ) -> tuple[Fits[Ensemble], Memory]:
        return fits, memory

    def criterion(
        self,
        fits: Fits[Ensemble],
        design: Design,
        costs: Array,
        shift: Array,
        constraints: Constraints,
    ) -> Criterion[Array]:
        """`sum_c importance_c mean_r(weight_cr reduction_cl(r, x)) / C_l`.

        The reduction is that of channel `c`'s top-level variance at the reference point `r`, by a
        run of level `l` at `x`. With one channel and equal weights it is Cohn's (1996) criterion,
        per unit cost. A level's row is its index.
        """
        reference, shares = _reference(constraints, shift), None
        if constraints.focus is not None:
            fits, shares = _focused(fits, constraints.focus)
        several = len(fits.fitted) > 1
        prospect = partial(self._prospect, design, reference, shift, constraints, several)
        prospects = over_channels(prospect, fits.steers, fits.emulators, fits.results, shares)
        levels, spent = jnp.arange(len(costs)), spending(design, costs)
        owed = (levels > 0) & (spent * (len(costs) - 1) < self.upper_share * jnp.sum(spent))
        precedence, gives = jnp.where(owed, PRECEDENCE, 0), fits.results.gives

        def worth(prospects: Prospect, points: Array, level: Array) -> Array:
            def of_channel(prospect: Prospect, gives: Array) -> Array:
                # A level that tells it nothing is scored as the top, to keep the gradient finite.
                removed = self.worth(prospect, points, jnp.where(gives[level], level, levels[-1]))
                return removed + prospect.omissions.log_given(points, level)

            each = over_channels(of_channel, fits.steers, prospects, gives)
            logs = jnp.where(gives[:, level], fits.log_importance, -jnp.inf)
            return _log_sum(logs[:, None] + each)

        def needs_partner(level: Array, x: Array) -> Array | bool:
            here = (
                costs
                if constraints.cost_function is None
                else constraints.cost_function(x[None])[:, 0]
            )
            gain = over_channels(
                partial(partner_gain, x=x, level=level), fits.steers, prospects.ahead
            )
            counts = fits.steers & gives[:, level]
            shares = jax.nn.softmax(fits.log_importance + gain.log_unit, where=counts)
            partner = dot(shares, jnp.where(gives[:, level - 1], gain.partner, 0))
            pays = partner * here[level] > dot(shares, gain.own) * here[level - 1]
            safe = constraints.log_success(design, x[None], level - 1, WIDE_MARGIN)[0] > -math.log(
                2
            )
            return self.partners == "always" or pays & safe

        def score(level: Array, points: Array) -> Array:
            return worth(prospects, points, level) + (precedence - jnp.log(costs))[level]

        def parts(level: Array, points: Array) -> dict[str, Array]:
            plain = worth(prospects._replace(weights=prospects.plain_weights), points, level)
            return {
                "variance removed": plain,
                "LOO surprise": worth(prospects, points, level) - plain,
                "cost": -jnp.log(costs[level]),
                "owed a share": precedence[level],
            }

        def prefers_repeat(level: Array, x: Array, sites: Array, score: Score) -> Array:
            scores, noise = score(jnp.concatenate([x[None], sites])), fits.emulators.noise
            margins = scores[1:] - scores[0] - math.log(GOOD_ENOUGH)
            noisy = noise is not None and jnp.any(fits.steers & noise.present[:, level])
            return jnp.where(noisy, margins, -1)

        return Criterion(
            levels=levels,
            score=score,
            needs_partner=needs_partner,
            prefers_repeat=prefers_repeat,
            parts=parts,
            margin=WIDE_MARGIN,
        )

    def weights(self, emulator: Ensemble, reference: Array) -> Array:
        """How much the variance at each reference point counts."""
        return jnp.ones_like(reference[:, 0])

    def worth(self, prospect: Prospect, points: Array, level: Array) -> Array:
        """The log of what a run of a level at each point would remove, in the user's units."""
        arguments = (prospect.ahead, points, level, prospect.weights)
        return log_integrated_reduction(*arguments, of_deviation=prospect.aimed is not None)

    def _prospect(
        self,
        design: Design,
        reference: Array,
        shift: Array,
        constraints: Constraints,
        several: bool,
        emulator: Ensemble,
        results: Results,
        shares: Float[Array, " r"] | None,
    ) -> Prospect:
        # One of the models says what share of the variance a run would remove. They take turns.
        chosen = emulator.drawn((DIGIT_SHIFT * shift[0]) % 1)
        model = jax.tree.map(lambda part: part[chosen], emulator.models)
        own, top, focus = results.on(design), len(design.y) - 1, constraints.focus
        runs = pool(own)
        # No result is to come from a level that never gives this output.
        runs = runs._replace(taken=runs.finished | (runs.taken & results.gives[runs.level]))
        ahead = look_ahead(model, emulator.noise, runs, reference)
        lacking = design.finished & ~own.finished & results.gives[:, None]
        omissions = Omissions(design=own, lacking=lacking if several else None)
        log_success = constraints.log_success(design, reference, top, WIDE_MARGIN)
        edge = jnp.exp(SOFT_EDGE * (log_success + omissions.log_given(reference, top)))
        in_user_units = emulator.predict(reference)[1] / ahead.variance
        if shares is not None:
            in_user_units *= shares
        return Prospect(
            emulator=emulator,
            ahead=ahead,
            weights=self.weights(emulator, reference) * edge * in_user_units,
            plain_weights=edge * in_user_units,
            omissions=omissions,
            aimed=None if focus is None or focus.importance is None else jnp.ones((), bool),
        )


@dataclass(frozen=True)
class MaxVariance(IntegratedVariance):
    """The run that removes the most top-level variance at its own point, per unit cost."""

    name: ClassVar[str] = "maxvar"

    def worth(self, prospect: Prospect, points: Array, level: Array) -> Array:
        variance = prospect.emulator.predict(points)[1]
        return log_local_share(prospect.ahead, points, level) + jnp.log(variance)


def _reference(constraints: Constraints, shift: Array) -> Float[Array, "r d"]:
    if constraints.focus is not None:
        return constraints.focus.reference
    # Moved anew at each pick, and not with the candidates, so that no point is favoured.
    return constraints.snap(lattice(REFERENCE_POINTS, 7 * shift))


def _focused(fits: Fits[Ensemble], focus: Focus) -> tuple[Fits[Ensemble], Array]:
    """Each channel's importance as a whole, and its factors at the reference points, of mean 1."""
    shares = jnp.repeat(focus.weights[None], len(fits.fitted), axis=0)
    if focus.importance is None:
        return fits, shares
    shares *= focus.importance
    means = jnp.mean(shares, axis=1)
    logs = jnp.where(fits.fitted & (means > 0), jnp.log(means), -jnp.inf)
    shares /= jnp.where(means > 0, means, 1)[:, None]
    return fits._replace(log_importance=logs - jnp.max(logs)), shares


def _log_sum(logs: Float[Array, "channels m"]) -> Float[Array, " m"]:
    """Over the channels. One whose term is NaN is left out, so that the others still steer."""
    if len(logs) == 1:
        return logs[0]
    return jax.nn.logsumexp(jnp.where(jnp.isnan(logs), -jnp.inf, logs), axis=0)
