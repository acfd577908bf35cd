"""What a simulator is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jesloo.outputs.declared import UNNAMED, Outputs
from jesloo.records.returned import Returned


class Job(NamedTuple):
    """All that a worker needs to know of a run."""

    id: int
    level: int
    inputs: dict[str, float]
    folder: Path | None
    """Where the runs' working folders go, if the study has a folder."""
    seed: int | None = None
    noisy: bool = False
    token: str = ""
    """Marks the files that say how this run ended. Those with another token are not its own."""
    driver: str = ""
    """Names the call of `Study.run` that sent it."""
    remote: bool = False
    """Whether it is on a cluster."""
    outputs: Outputs = UNNAMED


class Outcome(NamedTuple):
    """What the simulator did, or else what happened to it."""

    returned: Returned
    seconds: float | None = None
    interrupted: bool = False
    """It was stopped, or lost its worker. That says nothing of its point, so the run is pending."""
    would_recur: bool = False
    """Of an interruption: there is no use in trying again until the user has mended something."""
    warning: str = ""

    @property
    def reason(self) -> str:
        return self.returned.reason


def failure(reason: str, seconds: float | None = None) -> Outcome:
    """The outcome of an attempt that ended with no result."""
    return Outcome(Returned(reason=reason), seconds)


def interruption(reason: str, would_recur: bool = False) -> Outcome:
    """The outcome of an attempt that was not let finish."""
    return Outcome(Returned(reason=reason), interrupted=True, would_recur=would_recur)


class Solver(ABC):
    """One way to call a simulator. `attempts.simulate` adds retries, and keeps the outcome."""

    retries: int = 0

    @abstractmethod
    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        """Try the run once, in a new folder of its own if the study has one."""

    def recover(self, job: Job, folder: Path) -> Outcome | None:
        """The outcome of an attempt that ended with nobody left to keep it, if its files say."""
        return None

    def check(self, names: list[str], local: bool) -> None:  # noqa: B027
        """Raise if every run with these inputs would fail. It is `local` if it runs here."""


Simulator = Callable[..., object] | Solver
