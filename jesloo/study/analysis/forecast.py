"""What a further budget would give, or what budget an accuracy needs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jesloo._support.arrays import Floats
from jesloo._support.errors import InputError
from jesloo.study.analysis.estimate import ErrorEstimate, interval_of
from jesloo.study.analysis.validation import DEVIATIONS_95
from jesloo.study.planning.fitter import Fitter
from jesloo.study.planning.looking_ahead import Ahead, look_ahead

# The error falls as a power of the deviation that is left. In an empty space that is small, as new
# runs find what the emulator did not expect. In a full one they also sharpen its hyperparameters.
# Each pair is for a `density` of 0 and of one half. The second is the uncertain share of the fall.
POWERS, FALL_SPREADS = (0.5, 1.25), (0.3, 0.6)
FURTHEST = 1000  # No budget is forecast past this many times the spend.
BUDGETS = 2000


@dataclass(frozen=True)
class Forecast:
    """A total budget, and the error that it would leave.

    Attributes:
        output: The output's name.
        budget: The total, with what has been spent. It is infinite for an accuracy out of reach.
        nrmse: The error over the output's range. It is infinite while the runs give no evidence.
        error: The same in the output's unit.
        interval: The 95% range of what was asked for: of `nrmse` for a budget, or else of `budget`.
        runs: About how many more runs each level would get, the cheapest first.
    """

    output: str
    budget: float
    nrmse: float
    error: float
    interval: tuple[float, float]
    runs: tuple[int, ...]


class _Curve(NamedTuple):
    """One output's error against the spend."""

    now: ErrorEstimate
    ahead: Ahead
    column: int

    def log_fall(self, budgets: Floats) -> Floats:
        """Past the last pick it goes on as a power of the spend, at the picks' mean rate."""
        spend = np.log(np.maximum(self.ahead.spend, np.finfo(float).tiny))
        falls = _by_density(POWERS, self.now) * np.log(self.ahead.shares[:, self.column])
        rate = 0 if self.ahead.is_whole else falls[-1] / ((spend[-1] - spend[0]) or math.inf)
        beyond = np.maximum(np.log(budgets) - spend[-1], 0)
        return np.asarray(np.interp(np.log(budgets), spend, falls) + rate * beyond)

    def spread(self, log_fall: Floats) -> Floats:
        return np.hypot(self.now._spread, _by_density(FALL_SPREADS, self.now) * log_fall)

    def at(self, budget: float, interval: tuple[float, float] | None = None) -> Forecast:
        now, (spend, runs, _, is_whole) = self.now, self.ahead
        if math.isinf(budget):
            return Forecast(now.output, budget, now.nrmse, now.error, interval or now.interval, ())
        fall = self.log_fall(np.array(budget))
        counts = np.array([np.interp(budget, spend, level) for level in runs.T])
        if not is_whole and budget > spend[-1] > spend[0]:
            counts *= (budget - spend[0]) / (spend[-1] - spend[0])
        nrmse, error = (float(value * np.exp(fall)) for value in (now.nrmse, now.error))
        interval = interval or interval_of(nrmse, float(self.spread(fall)))
        return Forecast(now.output, budget, nrmse, error, interval, tuple(map(round, counts)))

    def reaching(self, nrmse: float) -> Forecast:
        """The forecast at the least budget that gives an accuracy."""
        budgets = np.geomspace(1, FURTHEST, BUDGETS) * self.ahead.spend[0]
        fall = self.log_fall(budgets)
        margins = np.outer([0, -1, 1], DEVIATIONS_95 * self.spread(fall))
        reached = self.now.nrmse * np.exp(fall + margins) <= nrmse
        budget, low, high = np.where(reached.any(1), budgets[reached.argmax(1)], np.inf).tolist()
        return self.at(budget, (low, high))


def _by_density(ends: tuple[float, float], now: ErrorEstimate) -> float:
    return float(np.interp(now._density, [0, 0.5], ends))


def forecasts_for_budget(
    fitter: Fitter, estimates: dict[int, ErrorEstimate], budget: float
) -> list[Forecast]:
    """A forecast for each of some outputs, by their index. One look ahead serves them all."""
    if budget < (committed := float(fitter.ledger.committed)):
        raise InputError(
            f"budget is {budget:g}, but it is a total, and the runs so far cost {committed:g}"
        )
    ahead = look_ahead(fitter, list(estimates), budget)
    return [_Curve(now, ahead, at).at(budget) for at, now in enumerate(estimates.values())]


def forecasts_for_accuracy(
    fitter: Fitter, estimates: dict[int, ErrorEstimate], wanted: Sequence[float]
) -> list[Forecast]:
    """For each of some outputs, the budget at which it has the NRMSE that is `wanted` of it."""
    now = np.array([estimate.nrmse for estimate in estimates.values()])
    if not np.isfinite(now).all():
        raise InputError(
            "the runs give no estimate of the error yet, so no budget can be forecast; that takes"
            " three top-level results that differ"
        )
    if not fitter.ledger.spent:
        raise InputError(
            "the runs so far cost nothing, so there is no trend to go by; tell their costs"
        )
    powers = np.array([_by_density(POWERS, estimate) for estimate in estimates.values()])
    # It looks on to half of what is wanted, as the range of the budget lies on both sides.
    ahead = look_ahead(
        fitter, list(estimates), None, lambda left: bool(np.all(2 * now * left**powers <= wanted))
    )
    curves = (_Curve(estimate, ahead, at) for at, estimate in enumerate(estimates.values()))
    return [curve.reaching(nrmse) for curve, nrmse in zip(curves, wanted, strict=True)]


def forecast_of(
    fitter: Fitter,
    estimates: dict[int, ErrorEstimate],
    *,
    budget: float | None,
    accuracy: float | None,
    error: float | None,
) -> Forecast:
    """The forecast of the output that fares worst. Among several, each counts by its weight."""
    weights = [fitter.ledger.outputs[at].weight if len(estimates) > 1 else 1 for at in estimates]
    if error is not None:
        (now,) = estimates.values()
        accuracy = now.share(error)
    if accuracy is not None:
        found = forecasts_for_accuracy(fitter, estimates, [accuracy / weight for weight in weights])
        return max(found, key=lambda forecast: forecast.budget)
    found = forecasts_for_budget(fitter, estimates, budget or twice_the_spend(fitter))
    return max(zip(found, weights, strict=True), key=lambda pair: pair[0].nrmse * pair[1])[0]


def twice_the_spend(fitter: Fitter) -> float:
    """With pending runs counted, and enough for one more top-level run."""
    committed = float(fitter.ledger.committed)
    return committed + max(committed, fitter.store.cost_model.typical()[-1])
