"""Baseline strategies that trust the co-kriging variance as it stands."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jesloo.checks import finite
from jesloo.criteria.reduction import (
    Lookahead,
    log_integrated_reduction,
    log_local_share,
    look_ahead,
    partner_pays,
)
from jesloo.design.constraints import Constraints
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

    def init(self, model: Model, dimension: int) -> Memory:
        return training.init(model, dimension)

    def fit(self, model: Model, design: Design, memory: Memory) -> tuple[Ensemble, Memory]:
        return training.refit(model, design, memory)

    def assess(self, model: Model, emulator: Ensemble, memory: Memory) -> tuple[Ensemble, Memory]:
        return emulator, memory

    def criterion(
        self,
        emulator: Ensemble,
        design: Design,
        costs: Array,
        shift: Array,
        constraints: Constraints,
    ) -> Criterion[Array]:
        """`mean_r(weight_r reduction_l(r, x)) / C_l`, over reference points `r`.

        The reduction is that of the top level's variance at `r` by a run of level `l` at `x`. With
        equal weights it is Cohn's (1996) criterion, per unit cost. A level's row is its index.
        """
        # Moved anew at each pick, and not with the candidates, so that no point is favoured.
        reference = constraints.snap(lattice(REFERENCE_POINTS, 7 * shift))
        # One of the models says what share of the variance a run would remove. They take turns.
        chosen = emulator.drawn((DIGIT_SHIFT * shift[0]) % 1)
        model = jax.tree.map(lambda part: part[chosen], emulator.models)
        ahead = look_ahead(model, emulator.noise, pool(design), reference)
        log_success = partial(constraints.log_success, design, margin=WIDE_MARGIN)
        weights = jnp.exp(SOFT_EDGE * log_success(reference, len(costs) - 1))
        worth = self.worth(emulator, ahead, reference, self.weights(emulator, reference) * weights)
        levels, spent = jnp.arange(len(costs)), spending(design, costs)
        owed = (levels > 0) & (spent * (len(costs) - 1) < self.upper_share * jnp.sum(spent))
        precedence = jnp.where(owed, PRECEDENCE, 0)

        def needs_partner(level: Array, x: Array) -> Array | bool:
            here = (
                costs
                if constraints.cost_function is None
                else constraints.cost_function(x[None])[:, 0]
            )
            safe = log_success(x[None], level - 1)[0] > -math.log(2)
            return self.partners == "always" or partner_pays(ahead, x, level, here) & safe

        def score(level: Array, points: Array) -> Array:
            return worth(points, level) + (precedence - jnp.log(costs))[level]

        def parts(level: Array, points: Array) -> dict[str, Array]:
            plain = self.worth(emulator, ahead, reference, weights)(points, level)
            return {
                "variance removed": plain,
                "LOO surprise": worth(points, level) - plain,
                "cost": -jnp.log(costs[level]),
                "owed a share": precedence[level],
            }

        def prefers_repeat(level: Array, x: Array, sites: Array, score: Score) -> Array:
            scores, noise = score(jnp.concatenate([x[None], sites])), emulator.noise
            margins = scores[1:] - scores[0] - math.log(GOOD_ENOUGH)
            return jnp.where(noise is not None and noise.present[level], margins, -1)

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

    def worth(
        self, emulator: Ensemble, ahead: Lookahead, reference: Array, weights: Array
    ) -> Callable[[Array, Array], Array]:
        """From some points and a level's index, the log of what a run at each would remove."""
        in_user_units = emulator.predict(reference)[1] / ahead.variance
        return partial(log_integrated_reduction, ahead, weights=weights * in_user_units)


@dataclass(frozen=True)
class MaxVariance(IntegratedVariance):
    """The run that removes the most top-level variance at its own point, per unit cost."""

    name: ClassVar[str] = "maxvar"

    def worth(
        self, emulator: Ensemble, ahead: Lookahead, reference: Array, weights: Array
    ) -> Callable[[Array, Array], Array]:
        def removed(points: Array, level: Array) -> Array:
            return log_local_share(ahead, points, level) + jnp.log(emulator.predict(points)[1])

        return removed
