"""Check told results against a ledger, and turn them into events."""

import math
from bisect import bisect
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from itertools import chain, count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo._support.errors import InputError
from jesloo.study.records.costs import CostModel
from jesloo.study.records.events import AddEvent, Ending, ResultEvent, Rules
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.returned import Returned
from jesloo.study.records.runs import Run
from jesloo.study.records.values import NOTHING, Value

# Two outputs at one point are the same result if they agree to this share of the outputs' size.
SAME_OUTPUT = 1e-9


class Result(NamedTuple):
    """A result for an asked run's `id`, or for a `level` and a point."""

    source: str
    """What to call it in a message."""
    returned: Returned
    id: int | None = None
    level: int = 0
    x: NDArray[np.float64] | None = None
    cost: float | None = None
    errors: Mapping[str, float] = NOTHING
    seconds: float | None = None
    rules: Rules | None = None
    solver: str = ""
    maybe_known: bool = False
    """Whether a stored run with the same point and outputs is this run, and not a replicate."""

    @property
    def outputs(self) -> Mapping[str, Value]:
        """A failure has none."""
        return self.returned.outputs


def ending_of(result: Result) -> Ending:
    """What the journal keeps of a result."""
    ending, returned = Ending(), result.returned
    if returned.outputs:
        ending["outputs"] = dict(returned.outputs)
    if errors := {name: se for name, se in result.errors.items() if name in returned.outputs}:
        ending["errors"] = errors
    if returned.rejected:
        ending["rejected"] = dict(returned.rejected)
    if returned.reason or not returned.outputs:
        ending["reason"] = returned.reason
    if result.rules is not None:
        ending["rules"] = result.rules
    if result.solver:
        ending["solver"] = result.solver
    if result.seconds is not None:
        ending["seconds"] = result.seconds
    if result.cost is not None:
        ending["cost"] = result.cost
    ending["time"] = datetime.now(UTC).isoformat(timespec="seconds")
    return ending


def asked_run(ledger: Ledger, run_id: int) -> Run:
    """The run with a user's id."""
    if not 1 <= run_id <= len(ledger.runs):
        raise InputError(f"id is {run_id}, but this study has asked for {len(ledger.runs)} runs")
    return ledger.run(run_id)


def events_of(
    ledger: Ledger, results: Sequence[Result], cost_model: CostModel
) -> list[ResultEvent | AddEvent]:
    """An event for each result that is news. If one contradicts what is known, it raises."""
    events: list[ResultEvent | AddEvent] = []
    new_ids = count(len(ledger.runs) + 1)
    for run, result in _news(ledger, results):
        if run is not None:
            if run.id in ledger.cancelled:  # The space may have been narrowed since.
                ledger.space.checked(f"run {run.id}'s x", run.x[None], as_runs=True)
            events.append({"event": "result", "id": run.id, **ending_of(result)})
        elif result.x is not None:
            event: AddEvent = {
                "event": "add",
                "id": next(new_ids),
                "level": result.level,
                "x": ledger.space.named(result.x),
                **ending_of(result),
                "planned": cost_model.of(result.level - 1, result.x),
            }
            events.append(event)
    return events


def _news(ledger: Ledger, results: Sequence[Result]) -> Iterable[tuple[Run | None, Result]]:
    """One result for each run that has news, with that run if the ledger has it."""
    news: dict[Hashable, tuple[Run | None, Result]] = {}
    scales = {output.name: _scale(results, output.name) for output in ledger.outputs}
    claimed, replicates = {result.id for result in results}, dict[object, _Replicates]()
    for number, result in enumerate(results):
        place: Hashable  # The id of a stored run, or whatever tells a new one from the others.
        if result.x is not None and (ledger.noisy[result.level - 1] or any(result.errors.values())):
            point = (result.level - 1, ledger.space.key(result.x))
            if point not in replicates:
                runs = ledger.at(*point, "finished", "failed", "pending")
                replicates[point] = _Replicates(runs, claimed)
            run = replicates[point].claim(result)
            place = run.id if run else ("new", number)
        else:
            run, place = _subject(ledger, result)
        if run is not None and run.status == "finished":
            _check_against_stored(result, run, scales)
            result = _with(
                result, {k: v for k, v in result.outputs.items() if k not in run.outputs}
            )
        if place in news:
            result = _merged(news[place][1], result, run, scales)
        if run is None or run.status == "pending" or result.outputs:
            news[place] = (run, result)
    return news.values()


def _check_against_stored(result: Result, run: Run, scales: Mapping[str, float]) -> None:
    if result.id is None:
        if name := _disagreement(result.outputs, run.outputs, scales):
            stored = Result(source=f"run {run.id}", returned=Returned(run.outputs))
            raise InputError(_clash(name, result, stored, run))
        return
    lost = None if result.outputs else next(iter(run.outputs))
    if name := lost or _disagreement(result.outputs, run.outputs, {}):
        value = result.outputs.get(name, np.nan)
        raise InputError(
            f"{_prefix(result)}run {run.id} has finished with {name} = {_shown(run.outputs[name])},"
            f" so it cannot be {_shown(value)}; withdraw it first"
        )


def _merged(first: Result, later: Result, run: Run | None, scales: Mapping[str, float]) -> Result:
    """Two results of one run. Each may have outputs that the other lacks."""
    if name := _disagreement(later.outputs, first.outputs, scales):
        raise InputError(_clash(name, later, first, run))
    if not first.outputs:
        return later if later.outputs else first
    errors = {name: se for name, se in later.errors.items() if name not in first.outputs}
    return _with(first, {**later.outputs, **first.outputs})._replace(
        errors={**first.errors, **errors}
    )


def _with(result: Result, outputs: Mapping[str, Value]) -> Result:
    return result._replace(returned=result.returned._replace(outputs=outputs))


def _subject(ledger: Ledger, result: Result) -> tuple[Run | None, Hashable]:
    """The run that a result is about, if the ledger has it, and what identifies it."""
    if result.x is None:
        return ledger.run(result.id or 0), result.id
    level, key = result.level - 1, ledger.space.key(result.x)
    # A new output where a run has failed is a new run, with a cost of its own.
    statuses = ("finished", "pending") + (() if result.outputs else ("failed",))
    runs = [run for status in statuses for run in ledger.at(level, key, status)]
    return (runs[0], runs[0].id) if runs else (None, (level, key))


class _Replicates:
    """The stored runs at one point of a noisy level. Each belongs to one result at most."""

    def __init__(self, runs: list[Run], claimed: set[int | None]) -> None:
        self._claimed = claimed
        self._pending = (run for run in runs if run.status == "pending")
        self._failed = (run for run in runs if run.status == "failed")
        # By the outputs that runs have, and then by each of those: the runs, in order of its value.
        self._sorted: dict[frozenset[str], dict[str, list[tuple[float, int, Run]]]] = {}
        for run in runs:
            for name, value in run.outputs.items():
                columns = self._sorted.setdefault(frozenset(run.outputs), {})
                columns.setdefault(name, []).append((_size(value), -run.id, run))
        for columns in self._sorted.values():
            for column in columns.values():
                column.sort()

    def claim(self, result: Result) -> Run | None:
        """The run that a result repeats or adds outputs to, or else one that awaits it."""
        known = self._alike(result.outputs) if result.outputs else self._failed
        runs = chain(known if result.maybe_known else (), self._pending)
        run = next((run for run in runs if run.id not in self._claimed), None)
        self._claimed.add(None if run is None else run.id)
        return run

    def _alike(self, outputs: Mapping[str, Value]) -> Iterator[Run]:
        """The runs that share an output with these, and differ in none."""
        for names in sorted(self._sorted, key=lambda names: names != outputs.keys()):
            windows = []
            for name in names & outputs.keys():
                column, size = self._sorted[names][name], _size(outputs[name])
                low = bisect(column, (size * (1 - 2 * SAME_OUTPUT),))
                high = bisect(column, (size * (1 + 2 * SAME_OUTPUT), math.inf))
                windows.append((high, low, column))
            if not windows:
                continue
            high, low, column = min(windows, key=lambda window: window[0] - window[1])
            for index in reversed(range(low, high)):
                run = column[index][2]
                if run.id in self._claimed:
                    del column[index]
                elif not _disagreement(outputs, run.outputs, {}):
                    yield run


def _size(value: Value) -> float:
    return abs(value) if isinstance(value, float) else float(np.max(np.abs(value)))


def _scale(results: Sequence[Result], name: str) -> float:
    sizes = (np.max(np.abs(result.outputs[name])) for result in results if name in result.outputs)
    return float(max(sizes, default=0.0))


def _disagreement(
    outputs: Mapping[str, Value], others: Mapping[str, Value], scales: Mapping[str, float]
) -> str | None:
    """The name of an output that both have, with different values."""
    for name in filter(others.__contains__, outputs):
        both = np.stack([outputs[name], others[name]])
        if np.max(np.ptp(both, axis=0)) > SAME_OUTPUT * max(
            np.max(np.abs(both)), scales.get(name, 0)
        ):
            return name
    return None


def _shown(value: Value) -> str:
    if isinstance(value, np.ndarray):
        return np.array2string(value.ravel(), threshold=6, max_line_width=200)
    return str(value)


def _prefix(result: Result) -> str:
    return f"{result.source}: " if result.source else ""


def _clash(name: str, result: Result, first: Result, run: Run | None) -> str:
    values = f"{_shown(result.outputs[name])} and {_shown(first.outputs[name])}"
    outputs = f"with {'outputs' if name == 'y' else f'{name} ='} {values}"
    if result.id is not None and run is not None:
        return f"{_prefix(result)}run {run.id} is given twice, {outputs}"
    return (
        f"{result.source} and {first.source} are the same point on level {result.level},"
        f" {outputs}; if the simulator is stochastic, set noise on that level"
    )
