"""The default strategy, and the baseline that trusts the emulator's variance as it stands."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo import criteria
from jesloo.design.constraints import WIDE_MARGIN
from jesloo.design.scoring import Points, Situation, Strategy
from jesloo.design.search import Search
from jesloo.emulators import Outlook, Runs, UnitEmulator

# A replicate adds no row to the emulator and measures the noise, so it need only be this share as
# good as the best new point.
GOOD_ENOUGH = 0.9


class Prepared(NamedTuple):
    """What one pick needs to know of an output."""

    outlook: Outlook
    runs: Runs
    noisy: Bool[Array, " levels"]
    weights: Float[Array, " r"]
    plain_weights: Float[Array, " r"]
    """The same without the strategy's own `weights`."""
    has_goal: Array | None
    """None without a goal. A goal's uncertainty goes as the deviation, and not the variance."""


@dataclass(frozen=True)
class IntegratedVariance(Strategy[Prepared]):
    """The run that removes the most top-level variance over the whole space, per unit cost.

    Attributes:
        upper_share: The least share of the spend that goes to the levels above the first, split
            evenly among them. It keeps a falsely confident upper level from being starved.
        partners: When an upper-level run comes with one on the level below: `"needed"`, where
            that pays, or `"always"`.
    """

    name: ClassVar[str] = "ivar"
    search: ClassVar[Search] = Search(candidates=128, starts=4, iterations=10, shrinkage=0.1)
    failure_margin: ClassVar[float] = WIDE_MARGIN
    follows_goals: ClassVar[bool] = True

    upper_share: float = 0.3
    partners: str = "needed"

    def __post_init__(self) -> None:
        self.check()

    def weights(self, emulator: UnitEmulator, reference: Array) -> Array:
        """How much the variance at each reference point counts."""
        return jnp.ones_like(reference[:, 0])

    def prepare(self, emulator: UnitEmulator, situation: Situation) -> Prepared:
        weights = self.weights(emulator, situation.reference) * situation.weights
        has_goal = jnp.ones((), bool) if situation.has_goal else None
        outlook = cast(Outlook, situation.outlook)
        return Prepared(
            outlook, situation.runs, situation.noisy, weights, situation.weights, has_goal
        )

    def score(self, prepared: Prepared, points: Points, level: Array) -> Array:
        """`log mean_r(weight_r reduction(r, x))`. With equal weights it is Cohn's (1996)."""
        runs, of_deviation = prepared.runs, prepared.has_goal is not None
        gain = criteria.log_gain(prepared.outlook, points, level, prepared.weights, of_deviation)
        clearance = criteria.log_clearance(points, runs.x, runs.level == level)
        if not runs.noisy:
            return gain + clearance
        bonus = -math.log(GOOD_ENOUGH) * (runs.counts(points, level) > 0).astype(gain.dtype)
        return gain + jnp.where(prepared.noisy[level - 1], bonus, clearance)

    def terms(self, prepared: Prepared, points: Points, level: Array) -> dict[str, Array]:
        plain = self.score(prepared._replace(weights=prepared.plain_weights), points, level)
        surprise = self.score(prepared, points, level) - plain
        return {"variance removed": plain, "LOO surprise": surprise}


@dataclass(frozen=True)
class LOOGain(IntegratedVariance):
    """The run that removes the most top-level error per unit cost, as LOO errors locate it.

    The variance that a run would remove is summed over the space, and weighted at each place by
    how far the nearby leave-one-out errors exceed their variance.

    Attributes:
        upper_share: The least share of the spend that goes to the levels above the first.
        partners: When an upper-level run comes with one below: `"needed"` or `"always"`.
    """

    name: ClassVar[str] = "loogain"

    def weights(self, emulator: UnitEmulator, reference: Array) -> Array:
        """How much the error counts at `(r, d)` points of the unit cube. Override it to steer.

        With several outputs it is called for each number, and for each of an array's coefficients.
        """
        return criteria.surprise(emulator, reference)
