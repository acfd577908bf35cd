"""Make one run, wherever it has been sent, turning whatever goes wrong into a reason."""

import math
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jesloo.checks import numbers, takes
from jesloo.errors import InputError


class Job(NamedTuple):
    """All that a worker needs to know of a run."""

    id: int
    level: int
    inputs: dict[str, float]
    folder: Path | None
    """Where the runs' working folders go, if the study has a folder."""
    seed: int | None = None
    noisy: bool = False


class Outcome(NamedTuple):
    """An output; or NaN, and the reason if the simulator gave one."""

    y: float
    reason: str = ""
    seconds: float | None = None


class Solver(ABC):
    """A simulator that takes the whole job, not just its point."""

    retries: int

    @abstractmethod
    def attempt(self, job: Job) -> Outcome:
        """Try the run once."""

    def check(self, names: list[str], local: bool) -> None:  # noqa: B027
        """Raise if every run with these inputs would fail. It is `local` if it runs here."""


Simulator = Callable[..., object] | Solver


def simulate(simulator: Simulator, job: Job) -> Outcome:
    """Make the run, and time it."""
    start = time.perf_counter()
    if isinstance(simulator, Solver):
        for _ in range(simulator.retries + 1):
            if math.isfinite((outcome := simulator.attempt(job)).y):
                break
    else:
        outcome = call(simulator, job)
    return outcome._replace(seconds=float(f"{time.perf_counter() - start:.4g}"))


def call(function: Callable[..., object], job: Job) -> Outcome:
    """Call a user's function."""
    # On a level with no noise, a default seed is what keeps the function deterministic.
    seed = {"seed": job.seed} if takes(function, "seed", even_with_default=job.noisy) else {}
    try:
        y = function(np.array(list(job.inputs.values()), np.float64), **seed)
    except (Exception, SystemExit) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        return Outcome(math.nan, f"it raised {type(error).__name__}: {error} ({where})")
    try:
        return Outcome(as_output(y), "it returned None" if y is None else "")
    except InputError as error:
        return Outcome(math.nan, str(error))


def as_output(y: Any) -> float:
    """A simulator's result as a float. Any missing value gives NaN, which marks a failed run."""
    with suppress(InputError):
        if not isinstance(y, str | bytes) and (values := numbers("y", y)).size == 1:
            return values.item()
    raise InputError(f"the result is {y!r:.80}; it must be one real number")
