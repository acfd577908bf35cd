"""Check told results against a ledger, and turn them into events."""

import math
from collections.abc import Hashable, Iterable, Sequence
from datetime import UTC, datetime
from itertools import count
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo.errors import InputError
from jesloo.records.costs import CostModel
from jesloo.records.events import AddEvent, Ending, ResultEvent
from jesloo.records.ledger import OUTPUT, Ledger
from jesloo.records.runs import Run

# Two outputs at one point are the same result if they agree to this share of the outputs' size.
SAME_OUTPUT = 1e-9


class Result(NamedTuple):
    """A result for an asked run's `id`, or for a `level` and a point. NaN is a failure."""

    source: str
    """What to call it in a message."""
    y: float
    id: int | None = None
    level: int = 0
    x: NDArray[np.float64] | None = None
    cost: float | None = None
    reason: str = ""
    se: float | None = None
    seconds: float | None = None
    maybe_known: bool = False
    """Whether a stored run with the same point and output is this run, and not a replicate."""


def ending_of(result: Result) -> Ending:
    """What the journal keeps of a result."""
    ending = Ending()
    if math.isfinite(result.y):
        ending["outputs"] = {OUTPUT: float(result.y)}
        if result.se is not None:
            ending["errors"] = {OUTPUT: result.se}
    else:
        ending["reason"] = result.reason or f"its result was {result.y}"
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
    firsts: dict[Hashable, Result] = {}
    scale = max((abs(result.y) for result in results if math.isfinite(result.y)), default=0.0)
    claimed = {result.id for result in results}
    for number, result in enumerate(results):
        place: Hashable  # The id of a stored run, or whatever tells a new one from the others.
        if result.x is not None and (ledger.noisy[result.level - 1] or result.se):
            run = _replicate(ledger, result, result.x, claimed)
            place = run.id if run else ("new", number)
            claimed.add(run.id if run else None)
        else:
            run, place = _subject(ledger, result)
        finished = math.isfinite(result.y)
        if run is not None and run.status == "finished":
            if result.id is not None and not _agree(result.y, run.y, 0):
                told = f"has finished with y = {run.y}, so it cannot be {result.y}"
                raise InputError(f"{_prefix(result)}run {run.id} {told}; withdraw it first")
            firsts[place] = Result(source=f"run {run.id}", y=run.y)
        first = firsts.setdefault(place, result)
        if finished and math.isfinite(first.y) and not _agree(result.y, first.y, scale):
            raise InputError(_clash(result, first, run))
        if first is not result and (math.isfinite(first.y) or not finished):
            continue
        firsts[place] = result
        if run is None or run.status == "pending" or finished:
            news[place] = (run, result)
    return news.values()


def _subject(ledger: Ledger, result: Result) -> tuple[Run | None, Hashable]:
    """The run that a result is about, if the ledger has it, and what identifies it."""
    if result.x is None:
        return ledger.run(result.id or 0), result.id
    level, key = result.level - 1, ledger.space.key(result.x)
    # A new output where a run has failed is a new run, with a cost of its own.
    statuses = ("finished", "pending") + (() if math.isfinite(result.y) else ("failed",))
    runs = [run for status in statuses for run in ledger.at(level, key, status)]
    return (runs[0], runs[0].id) if runs else (None, (level, key))


def _replicate(
    ledger: Ledger, result: Result, x: NDArray[np.float64], claimed: set[int | None]
) -> Run | None:
    """The stored run that a noisy result at a point belongs to. Each takes only one."""
    runs = ledger.at(result.level - 1, ledger.space.key(x), "finished", "failed", "pending")
    runs = [run for run in runs if run.id not in claimed]
    ending = "finished" if math.isfinite(result.y) else "failed"
    known = (
        run
        for run in runs
        if result.maybe_known
        and run.status == ending
        and (run.reason or _agree(run.y, result.y, 0))
    )
    return next(known, None) or next((run for run in runs if run.status == "pending"), None)


def _agree(y: float, other: float, scale: float) -> bool:
    return math.isclose(y, other, rel_tol=SAME_OUTPUT, abs_tol=SAME_OUTPUT * scale)


def _prefix(result: Result) -> str:
    return f"{result.source}: " if result.source else ""


def _clash(result: Result, first: Result, run: Run | None) -> str:
    outputs = f"with outputs {result.y} and {first.y}"
    if result.id is not None and run is not None:
        return f"{_prefix(result)}run {run.id} is given twice, {outputs}"
    return (
        f"{result.source} and {first.source} are the same point on level {result.level},"
        f" {outputs}; if the simulator is stochastic, set noise on that level"
    )
