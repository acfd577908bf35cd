"""How large the emulator's error is now: by its own runs, or by held-out ones."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from jesloo.study.analysis.validation import DEVIATIONS_95, Validation, root_mean_square
from jesloo.study.planning.fitter import Fitter

FEWEST_HELD_OUT = 5  # Fewer say less than the study's own runs do.
DISAGREEMENT = 2.0  # The factor past which the two figures are said to disagree.


@dataclass(frozen=True)
class ErrorEstimate:
    """The top level's root mean squared error. It is infinite while the runs give no evidence.

    Attributes:
        output: The output's name.
        error: The error, in the output's unit.
        range: The output's range: over the held-out runs, if they gave the error.
        is_held_out: Whether held-out runs gave it. They overrule the study's own estimate.
        own_error: That estimate, in the output's unit.
        own_nrmse: The same as `Study.estimated_nrmse` gives it, over the emulator's own range.
    """

    output: str
    error: float
    range: float
    is_held_out: bool
    own_error: float
    own_nrmse: float
    _spread: float = field(repr=False)
    """The deviation of its log."""
    _density: float = field(repr=False)

    @property
    def nrmse(self) -> float:
        """The error over the output's range."""
        return self.share(self.error)

    def share(self, amount: float) -> float:
        """An amount in the output's unit, over its range."""
        return amount / self.range if self.range else amount * math.inf

    @property
    def interval(self) -> tuple[float, float]:
        """The 95% range of `nrmse`."""
        return interval_of(self.nrmse, self._spread)

    @property
    def disagrees(self) -> bool:
        """Whether the held-out runs and the study's own estimate are over a factor of 2 apart."""
        low, high = sorted([self.error, self.own_error])
        return math.inf > high > DISAGREEMENT * low


def interval_of(value: float, spread: float) -> tuple[float, float]:
    """The 95% range of a figure whose log has this deviation."""
    factor = math.exp(DEVIATIONS_95 * spread)
    return (value / factor, value * factor) if math.isfinite(value) else (0.0, math.inf)


def estimate_of(fitter: Fitter, output: int, held_out: Validation | None = None) -> ErrorEstimate:
    """Held-out runs of a noisy level measure its noise too, so they overrule nothing."""
    with fitter.computing():
        own = fitter.emulators().accuracy(output)
    estimate = ErrorEstimate(
        output=fitter.ledger.outputs[output].name,
        error=own.error,
        range=own.range,
        is_held_out=False,
        own_error=own.error,
        own_nrmse=own.nrmse,
        _spread=own.spread,
        _density=own.density,
    )
    if (
        held_out is None
        or len(held_out.y) < FEWEST_HELD_OUT
        or fitter.ledger.noisy[-1]
        or not held_out.nrmse > 0
    ):
        return estimate
    error = root_mean_square(held_out.error)
    squares = np.mean((held_out.error / error).reshape(len(held_out.y), -1) ** 2, axis=1)
    # A few runs seldom show how heavy the errors' tail is, and their range falls short too.
    spread = math.sqrt((1 + squares.var()) / (2 * len(squares)))
    return replace(estimate, error=error, range=held_out.range, is_held_out=True, _spread=spread)
