"""The default strategy, and the two baselines that trust the co-kriging variance as it stands."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.criteria.reduction import log_integrated_reduction, log_local_share
from jesloo.criteria.surprise import surprise
from jesloo.design.constraints import WIDE_MARGIN
from jesloo.design.scoring import Points, Situation, Strategy
from jesloo.design.search import Search
from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.cokriging.lookahead import Lookahead


class Prepared(NamedTuple):
    """What one pick needs to know of an output."""

    emulator: Ensemble
    ahead: Lookahead
    weights: Float[Array, " r"]
    """What the standardised variance at each reference point counts for, in the user's units."""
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

    def weights(self, emulator: Ensemble, reference: Array) -> Array:
        """How much the variance at each reference point counts."""
        return jnp.ones_like(reference[:, 0])

    def prepare(self, emulator: Ensemble, situation: Situation) -> Prepared:
        """One model gives the share of the variance that a run removes; the mixture, its size."""
        ahead, reference = cast(Lookahead, situation.ahead), situation.reference
        plain = situation.weights * (emulator.predict(reference)[1] / ahead.variance)
        return Prepared(
            emulator=emulator,
            ahead=ahead,
            weights=self.weights(emulator, reference) * plain,
            plain_weights=plain,
            has_goal=jnp.ones((), bool) if situation.has_goal else None,
        )

    def score(self, prepared: Prepared, points: Points, level: Array) -> Array:
        """`log mean_r(weight_r reduction(r, x))`. With equal weights it is Cohn's (1996)."""
        arguments = (prepared.ahead, points, level - 1, prepared.weights)
        return log_integrated_reduction(*arguments, of_deviation=prepared.has_goal is not None)

    def terms(self, prepared: Prepared, points: Points, level: Array) -> dict[str, Array]:
        plain = self.score(prepared._replace(weights=prepared.plain_weights), points, level)
        return {
            "variance removed": plain,
            "LOO surprise": self.score(prepared, points, level) - plain,
        }


@dataclass(frozen=True)
class MaxVariance(IntegratedVariance):
    """The run that removes the most top-level variance at its own point, per unit cost."""

    name: ClassVar[str] = "maxvar"
    follows_goals: ClassVar[bool] = False

    def score(self, prepared: Prepared, points: Points, level: Array) -> Array:
        variance = prepared.emulator.predict(points)[1]
        return log_local_share(prepared.ahead, points, level - 1) + jnp.log(variance)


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

    def weights(self, emulator: Ensemble, reference: Array) -> Array:
        """How much the error counts at `(r, d)` points of the unit cube. Override it to steer.

        With several outputs it is called for each number, and for each of an array's coefficients.
        """
        return surprise(emulator, reference)
