"""Check reported results against a ledger, and turn them into events."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo.errors import InputError
from jesloo.records.journal import Event
from jesloo.records.ledger import OUTPUT, Ledger
from jesloo.records.runs import Run

# Two outputs at one point are the same result if they agree to this share of the outputs' size.
SAME_OUTPUT = 1e-9


class Report(NamedTuple):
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
    maybe_known: bool = False
    """Whether a stored run with the same point and output is this run, and not a replicate."""


def result_event(
    run_id: int, y: float, reason: str = "", se: float | None = None, **details: Any
) -> Event:
    """How a run ended. Details that are None are left out."""
    failure = {"reason": reason or f"its result was {y}"}
    success = {"outputs": {OUTPUT: float(y)}} | ({} if se is None else {"errors": {OUTPUT: se}})
    given = {key: value for key, value in details.items() if value is not None}
    time = datetime.now(UTC).isoformat(timespec="seconds")
    outcome = success if math.isfinite(y) else failure
    return {"event": "result", "id": run_id, **outcome, **given, "time": time}


def asked_run(ledger: Ledger, run_id: int) -> Run:
    """The run with a user's id."""
    if not 1 <= run_id <= len(ledger.runs):
        raise InputError(f"id is {run_id}, but this study has asked for {len(ledger.runs)} runs")
    return ledger.run(run_id)


def events_of(
    ledger: Ledger, reports: Sequence[Report], planned: Callable[[int, Any], float]
) -> list[Event]:
    """An event for each report that is news. If one contradicts what is known, it raises."""
    events: dict[Any, Event] = {}  # By the id of an asked run, or the level and key of a new one.
    firsts: dict[Any, Report] = {}
    scale = max((abs(report.y) for report in reports if math.isfinite(report.y)), default=0.0)
    claimed = {report.id for report in reports}
    for number, report in enumerate(reports):
        if report.x is not None and (ledger.noisy[report.level - 1] or report.se):
            run = _replicate(ledger, report, report.x, claimed)
            place = run.id if run else ("new", number)
            claimed.add(run.id if run else None)
        else:
            run, place = _subject(ledger, report)
        finished = math.isfinite(report.y)
        if run is not None and run.status == "finished":
            if report.id is not None and not _agree(report.y, run.y, 0):
                told = f"has finished with y = {run.y}, so it cannot be {report.y}"
                raise InputError(f"{_prefix(report)}run {run.id} {told}")
            firsts[place] = Report(f"run {run.id}", run.y)
        first = firsts.setdefault(place, report)
        if finished and math.isfinite(first.y) and not _agree(report.y, first.y, scale):
            raise InputError(_clash(report, first, run))
        if first is not report and (math.isfinite(first.y) or not finished):
            continue
        firsts[place] = report
        if run is None or run.status == "pending" or finished:
            details = (report.y, report.reason, report.se)
            event = result_event(run.id if run else 0, *details, cost=report.cost)
            if run is None and report.x is not None:
                x = dict(zip(ledger.space.names, ledger.space.values(report.x), strict=True))
                event = {"event": "add", "id": 0, "level": report.level, "x": x} | event
                event |= {"event": "add", "planned": planned(report.level - 1, report.x)}
            events[place] = event
    added = (event for event in events.values() if event["event"] == "add")
    for run_id, event in enumerate(added, start=len(ledger.runs) + 1):
        event["id"] = run_id
    return list(events.values())


def _subject(ledger: Ledger, report: Report) -> tuple[Run | None, Any]:
    """The run that a report is about, if the ledger has it, and what identifies it."""
    if report.x is None:
        return ledger.run(report.id or 0), report.id
    level, key = report.level - 1, ledger.space.key(report.x)
    # A new output where a run has failed is a new run, with a cost of its own.
    statuses = ("finished", "pending") + (() if math.isfinite(report.y) else ("failed",))
    runs = [run for status in statuses for run in ledger.at(level, key, status)]
    return (runs[0], runs[0].id) if runs else (None, (level, key))


def _replicate(ledger: Ledger, report: Report, x: Any, claimed: set[int | None]) -> Run | None:
    """The stored run that a noisy result at a point belongs to. Each takes only one."""
    runs = ledger.at(report.level - 1, ledger.space.key(x), "finished", "failed", "pending")
    runs = [run for run in runs if run.id not in claimed]
    ending = "finished" if math.isfinite(report.y) else "failed"
    known = (
        run
        for run in runs
        if report.maybe_known
        and run.status == ending
        and (run.reason or _agree(run.y, report.y, 0))
    )
    return next(known, None) or next((run for run in runs if run.status == "pending"), None)


def _agree(y: float, other: float, scale: float) -> bool:
    return math.isclose(y, other, rel_tol=SAME_OUTPUT, abs_tol=SAME_OUTPUT * scale)


def _prefix(report: Report) -> str:
    return f"{report.source}: " if report.source else ""


def _clash(report: Report, first: Report, run: Run | None) -> str:
    outputs = f"with outputs {report.y} and {first.y}"
    if report.id is not None and run is not None:
        return f"{_prefix(report)}run {run.id} is given twice, {outputs}"
    return (
        f"{report.source} and {first.source} are the same point on level {report.level},"
        f" {outputs}; if the simulator is stochastic, set noise on that level"
    )
