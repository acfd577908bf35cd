"""One run, and its cost."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jesloo.space.inputs import Given
from jesloo.study.records.values import NOTHING, Rejected, Value


@dataclass(frozen=True, eq=False)
class Run:
    """One run of one level's simulator.

    Attributes:
        id: Its number, from 1.
        level: From 1, the cheapest.
        x: The point, in the user's units and in the order of `inputs`.
        y: The level's own output; NaN unless the run has finished. With several outputs, or an
            array, it is always NaN: see `outputs`.
        status: `"pending"`, `"finished"` or `"failed"`.
        cost: What it costs.
        step: The step that chose it, from 1. It is 0 for the initial design and for added runs.
        partner: Whether it was made only as the partner of a run on the level above.
        reason: Why it failed, or why anything was `rejected`.
        seed: Its own seed, for a stochastic simulator. It is None for an added run.
        se: The standard error that was told with `y`, if any.
        outputs: Each output that it gave, by name. A large array is read when it is asked for.
        errors: The standard errors that were told with them, by name.
        rejected: Whatever it returned that fits no output, by the name that it came under.
        inputs: The point by the inputs' names, with a choice's own name in place of its position.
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
    outputs: Mapping[str, Value] = field(default_factory=lambda: NOTHING)
    errors: Mapping[str, float] = field(default_factory=lambda: NOTHING, repr=False)
    rejected: Mapping[str, Rejected] = field(default_factory=lambda: NOTHING, repr=False)
    inputs: dict[str, Given] = field(default_factory=dict, repr=False)


def exact(cost: float) -> Decimal:
    """A cost as the user wrote it, so that ten runs at 0.1 fit a budget of 1."""
    return Decimal(repr(float(cost)))
