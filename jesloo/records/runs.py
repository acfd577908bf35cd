"""One run, and its cost."""

from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Run:
    """One run of one level's simulator.

    Attributes:
        id: Its number, from 1.
        level: From 1, the cheapest.
        x: The point, in the user's units and in the order of `inputs`.
        y: The level's own output; NaN unless the run has finished.
        status: `"pending"`, `"finished"` or `"failed"`.
        cost: What it costs.
        step: The step that chose it, from 1. It is 0 for the initial design and for added runs.
        partner: Whether it was made only as the partner of a run on the level above.
        reason: Why it failed, if it did.
        seed: Its own seed, for a stochastic simulator. It is None for an added run.
        se: The standard error that was told with its result, if any.
    """

    id: int
    level: int
    x: NDArray[np.float64]
    y: float
    status: Literal["pending", "finished", "failed"]
    cost: float
    step: int
    partner: bool
    reason: str = ""
    seed: int | None = None
    se: float | None = None


def exact(cost: float) -> Decimal:
    """A cost as the user wrote it, so that ten runs at 0.1 fit a budget of 1."""
    return Decimal(repr(float(cost)))
