"""How large the emulator's error is now: by its own runs, or by held-out ones."""

import math
from dataclasses import dataclass, field

import numpy as np

from jesloo.study.analysis.validation import DEVIATIONS_95, Validation
from jesloo.study.planning.fitter import Fitter

FEWEST_HELD_OUT = 5  # Fewer say less than the study's own runs do.
DISAGREEMENT = 2.0  # The factor past which the two figures are said to disagree.


@dataclass(frozen=True)
class ErrorEstimate:
    """The top level's root mean squared error. It is infinite while the runs give no evidence.

    Attributes:
        output: The output's name.
        nrmse: The error over the output's range.
        error: The same in the output's unit.
        is_held_out: Whether held-out runs gave it. They overrule the study's own estimate.
        own_nrmse: That estimate, as `Study.estimated_nrmse` gives it.
    """

    output: str
    nrmse: float
    error: float
    is_held_out: bool
    own_nrmse: float
    _spread: float = field(repr=False)
    """The deviation of its log."""
    _density: float = field(repr=False)

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% range of `nrmse`."""
        return interval_of(self.nrmse, self._spread)

    @property
    def disagrees(self) -> bool:
        """Whether the held-out runs and the study's own estimate are over a factor of 2 apart."""
        low, high = sorted([self.nrmse, self.own_nrmse])
        return math.inf > high > DISAGREEMENT * low


def interval_of(value: float, spread: float) -> tuple[float, float]:
    """The 95% range of a figure whose log has this deviation."""
    factor = math.exp(DEVIATIONS_95 * spread)
    return (value / factor, value * factor) if math.isfinite(value) else (0.0, math.inf)


def estimate_of(fitter: Fitter, output: int, held_out: Validation | None = None) -> ErrorEstimate:
    """Held-out runs of a noisy level measure its noise too, so they overrule nothing."""
    with fitter.computing():
        own = fitter.emulators().accuracy(output)
    name, nrmse = fitter.ledger.outputs[output].name, own.nrmse
    if (
        held_out is None
        or len(held_out.y) < FEWEST_HELD_OUT
        or fitter.ledger.noisy[-1]
        or not held_out.nrmse > 0
    ):
        error = own.error if math.isfinite(nrmse) else math.inf
        return ErrorEstimate(name, nrmse, error, False, nrmse, own.spread, own.density)
    worst = np.abs(held_out.error).max()
    squares = np.mean((held_out.error / worst).reshape(len(held_out.y), -1) ** 2, axis=1)
    # A few runs seldom show how heavy the errors' tail is, and their range falls short too.
    spread = math.sqrt((1 + squares.var() / squares.mean() ** 2) / (2 * len(squares)))
    return ErrorEstimate(
        name, held_out.nrmse, float(worst * squares.mean() ** 0.5), True, nrmse, spread, own.density
    )
