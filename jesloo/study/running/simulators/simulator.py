"""What a simulator is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from copy import copy
from pathlib import Path
from typing import NamedTuple, Self

from jesloo._support.arrays import Floats
from jesloo.space.inputs import Given
from jesloo.space.outputs import UNNAMED, Outputs
from jesloo.space.space import Space
from jesloo.study.records.events import Parts, Rules
from jesloo.study.records.returned import Returned
from jesloo.study.records.values import NOTHING
from jesloo.study.running.decks.template import Template
from jesloo.study.running.readers.sources import Sources
from jesloo.study.running.simulators.contents import digest_of


class Job(NamedTuple):
    """All that a worker needs to know of a run."""

    id: int
    level: int
    inputs: dict[str, float]
    """A choice's is its position."""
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
    choices: Mapping[str, Given] = NOTHING
    """Each choice's name and properties, as a deck names them."""
    solver: str = ""
    """The digest of what is to make it."""

    @classmethod
    def at(cls, space: Space, x: Floats, id: int, level: int, folder: Path | None) -> "Job":
        """The job at a point."""
        fields, numbers = space.fields(x), zip(space.names, x.tolist(), strict=True)
        inputs = {name: n if isinstance(own := fields[name], str) else own for name, n in numbers}
        choices = {name: own for name, own in fields.items() if own != inputs.get(name)}
        return cls(id, level, inputs, folder, choices=choices)

    @property
    def named(self) -> dict[str, Given]:
        """The inputs, with each choice's name."""
        return {name: self.choices.get(name, value) for name, value in self.inputs.items()}


class Outcome(NamedTuple):
    """What the simulator did, or else what happened to it."""

    returned: Returned
    seconds: float | None = None
    interrupted: bool = False
    """Whether the run was stopped, or lost its worker. It then stays pending."""
    would_recur: bool = False
    """Whether an interruption would happen again until the user has fixed something."""
    rules: Rules | None = None
    """If the solver ended well and its folder was read: each output's rule."""
    places: dict[str, str] | None = None
    """Where in the folder each output was."""
    solver: str = ""
    """The digest of what made it."""
    stops_study: bool = False
    """Whether an interruption would meet every other run too."""

    @property
    def reason(self) -> str:
        return self.returned.reason


def failure(reason: str, seconds: float | None = None) -> Outcome:
    """The outcome of an attempt that ended with no result."""
    return Outcome(Returned(reason=reason), seconds)


def interruption(reason: str, would_recur: bool = False) -> Outcome:
    """The outcome of an attempt that was not let finish."""
    return Outcome(Returned(reason=reason), interrupted=True, would_recur=would_recur)


def halt(reason: str) -> Outcome:
    """The outcome of an attempt that met what every other would meet too. `reason` has the fix."""
    return interruption(reason, would_recur=True)._replace(stops_study=True)


def full_disk(cause: str) -> Outcome:
    """The outcome of an attempt that had no room to write, which says nothing of its point."""
    return halt(f"the disk is full: {cause}. Make room, and run again")


class Solver(ABC):
    """One way to call a simulator. `attempts.simulate` adds retries, and keeps the outcome."""

    retries: int = 0
    sources: Sources | None = None
    """The rules for its outputs; None if its results are not read from the run's folder."""
    parts: Parts = {}  # noqa: RUF012  It is replaced, and never changed.
    """What it was made of when the study started."""
    server: tuple[str, int] | None = None
    """A server that other levels may share, and how many runs it can make at once."""

    @property
    def templates(self) -> Mapping[str, Template]:
        """The templates, by the names of the files that they make."""
        return {}

    @property
    def digest(self) -> str:
        return digest_of(sorted(self.parts.items()))

    @abstractmethod
    def identify(self, study: Path | None) -> None:
        """Set its `parts`, for a study in this folder."""

    def changed(self) -> list[str]:
        """The parts that a run which started now would find otherwise."""
        return []

    @abstractmethod
    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        """Try the run once, in a new folder of its own if the study has one."""

    def recover(self, job: Job, folder: Path) -> Outcome | None:
        """The outcome of an attempt that has ended, from the solver's own files, if they say."""
        return None

    def with_sources(self, shared: Sources) -> Self:
        """The same, with the study's rules for outputs where they apply and it has none."""
        return self

    def reading_by(self, sources: Sources) -> Self:
        """The same, with other rules for its outputs."""
        solver = copy(self)
        solver.sources = sources
        return solver

    def check(self, space: Space, outputs: Outputs, local: bool) -> None:  # noqa: B027
        """Raise if every run of this study would fail. It is `local` if it runs here."""

    def probe(self, job: Job) -> None:  # noqa: B027
        """Raise if the job could not be started just now, though it might be later."""

    def unused(self, space: Space) -> list[str]:
        """The inputs that it is known not to be given."""
        return []


Simulator = Callable[..., object] | Solver
