"""A journal with its ledger. Each change is checked, then stored, and only then applied."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

from jesloo.errors import InputError
from jesloo.records.costs import CostModel
from jesloo.records.description import Description, completed, differences
from jesloo.records.journal import Event, Journal, MemoryJournal
from jesloo.records.ledger import OUTPUT, Ledger
from jesloo.records.results import Result, asked_run, events_of
from jesloo.records.space import Space

FORMAT = 1
MOST_RUNS = 1_000_000

Folder = str | PathLike[str]


class Store:
    """Make one with `create` or `open`."""

    def __init__(self, journal: Journal | MemoryJournal) -> None:
        self.journal = journal
        self.description: Description = {}
        self.ledger: Ledger
        self.sync()

    @classmethod
    def create(cls, description: Description, path: Folder | None) -> "Store":
        """A new store, or the one at `path` if it has the same description."""
        if path is not None:
            folder = _folder(path)
            folder.mkdir(parents=True, exist_ok=True)
            journal = Journal(folder)
            journal.append([])  # Makes the file, and clears a first line that a crash has torn.
        store = cls(MemoryJournal() if path is None else journal)
        head = {"event": "study", "format": FORMAT, "jesloo": version("jesloo")}
        with store.writing() as events:
            if not store.description:
                events.append(head | {"outputs": [OUTPUT], "settings": description})
        for place, stored, given in differences(store.description, description):
            raise InputError(
                f"{place} is {given!r}, but the study in {path} has {stored!r}; put that back, or"
                " use a new folder. To take the runs along, export them and tell the new study"
            )
        return store

    @classmethod
    def open(cls, path: Folder) -> "Store":
        """The store in a folder."""
        journal = Journal(_folder(path))
        store = cls(journal) if journal.file.is_file() else None
        if store is None or not store.description:
            raise InputError(f"{path} holds no study; start one with jesloo init or jesloo run")
        return store

    @cached_property
    def cost_model(self) -> CostModel:
        """What runs are expected to cost. A study with cost functions puts its own here."""
        return CostModel(self.ledger, self.description["levels"], None)

    def sync(self) -> None:
        """Catch up with what any thread or process has stored."""
        self.journal.replay(self._apply)

    def current(self) -> Ledger:
        """The ledger, up to date."""
        self.sync()
        return self.ledger

    def past(self) -> Iterator[tuple["Store", Event]]:
        """One copy in memory, as it stood before each event in turn, with that event."""
        head, *events = self.journal.events()
        journal = MemoryJournal()
        journal.append([head])
        copy = Store(journal)
        copy.cost_model = self.cost_model.over(copy.ledger)
        for event in events:
            yield copy, event
            journal.append([event])
            copy.sync()

    @contextmanager
    def writing(self) -> Iterator[list[Event]]:
        """A list for new events. The ledger is current, and other writers wait, until it closes."""
        events: list[Event] = []
        with self.journal.locked():
            self.sync()
            yield events
            if events:
                self.journal.append(events)
                self.sync()

    def tell(self, results: Sequence[Result]) -> int:
        """Store all of the results, or none. Returns how many were news."""
        with self.writing() as events:
            events += events_of(self.ledger, results, self.cost_model.of)
            if len(self.ledger.runs) + sum(event["event"] == "add" for event in events) > MOST_RUNS:
                raise InputError(f"that would pass the limit of {MOST_RUNS:,} runs in one study")
        return len(events)

    def cancel(self, ids: Iterable[int]) -> None:
        """Give up all of the runs, or none."""
        with self.writing() as events:
            for run in [asked_run(self.ledger, run_id) for run_id in ids]:
                if run.status == "finished":
                    raise InputError(f"run {run.id} has finished, so it cannot be given up")
                if run.id not in self.ledger.cancelled:
                    events.append({"event": "cancel", "id": run.id})

    def set_limits(self, **limits: Any) -> None:
        """Keep a config's `budget` and `steps`, for the commands that are given no config."""
        with self.writing() as events:
            if limits != self.ledger.limits:
                events.append({"event": "limits", **limits})

    def _apply(self, event: Event) -> None:
        if self.description:
            self.ledger.apply(event)
        elif event["format"] > FORMAT:
            raise InputError(
                f"{self.journal.folder} holds a study of format {event['format']}, and this jesloo"
                f" reads up to format {FORMAT}; upgrade jesloo"
            )
        else:
            settings = event["settings"]
            noisy = [level["noise"] != "none" for level in settings["levels"]]
            self.ledger = Ledger(Space(settings["inputs"]), noisy)
            self.description = completed(settings)


def _folder(path: Any) -> Path:
    if not isinstance(path, str | PathLike):
        raise InputError(f"path is {path!r}; give the name of a folder")
    if Path(path).is_file():
        raise InputError(f"{path} is a file, but a study is a folder")
    return Path(path)
