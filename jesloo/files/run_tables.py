"""Tables of runs: results and held-out runs in, and a study's runs out."""

import math
from collections.abc import Container, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jesloo.checks import amount
from jesloo.errors import InputError
from jesloo.files.statuses import status_of
from jesloo.files.table import Key, Table, missing_inputs, read_table
from jesloo.records.ledger import Ledger
from jesloo.records.results import Result, asked_run
from jesloo.records.runs import Run
from jesloo.records.space import Space

# Inputs beside an id may have lost digits in a spreadsheet. Off by more than this share of their
# range, they are another run's.
ROUNDING = 0.02


def read_results(path: Path, ledger: Ledger, fresh: bool = False) -> tuple[list[Result], int]:
    """Each row's result, and the number of rows that have none yet.

    Unless the runs are all `fresh`, a noisy one that equals a stored run is taken to be that run.
    """
    space = ledger.space

    def lacks_point(columns: Container[Key]) -> list[str]:
        return ["level"] * ("level" not in columns and ledger.levels > 1) + missing_inputs(
            space, columns
        )

    def lacks(columns: dict[Key, int]) -> list[str]:
        missing = [] if "id" in columns else lacks_point(columns)
        nothing = len(missing) > len(space.varying) - (ledger.levels == 1)
        return (["id", *missing] if nothing else missing) + ["y"] * ("y" not in columns)

    table = read_table(path, space, lacks, ("id", "level", "y", "cost", "se"), ("status", "reason"))
    has_points, count = not lacks_point(table.numbers), len(table.lines)
    statuses = _statuses(table)
    failed = statuses == "failed"
    rows = np.flatnonzero(~table.blank["y"] & (statuses == "finished") | failed)

    results, existing = {}, []
    for row in rows.tolist():
        try:
            run = _asked(table, row, ledger, has_points)
            result = Result(
                table.place(row),
                math.nan if failed[row] else float(table.numbers["y"][row]),
                id=run.id if run else None,
                level=run.level if run else _level(table, row, ledger.levels),
                cost=amount("cost", _cell(table, "cost", row)),
                se=amount("se", _cell(table, "se", row)),
                maybe_known=not fresh,
                reason=_reason(table, row, bool(failed[row])),
            )
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
        results[row] = result
        existing += [row] * (run is None)
    points = table.points(space, np.array(existing, np.intp), as_runs=True)
    for row, x in zip(existing, points, strict=True):
        results[row] = results[row]._replace(x=x)
    return list(results.values()), count - len(rows)


def read_held_out(path: Path, ledger: Ledger) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The points and outputs of a table's finished top-level runs."""
    space = ledger.space

    def lacks(columns: dict[Key, int]) -> list[str]:
        return missing_inputs(space, columns) + ["y"] * ("y" not in columns)

    table = read_table(path, space, lacks, ("level", "y"), ("status",))
    usable = ~table.blank["y"] & np.isfinite(table.numbers["y"]) & (_statuses(table) == "finished")
    if "level" in table.numbers:
        usable &= table.numbers["level"] == ledger.levels
    if not usable.any():
        raise InputError(f"{path} has no finished run of level {ledger.levels}, the top")
    rows = np.flatnonzero(usable)
    return table.points(space, rows, as_runs=False), table.numbers["y"][rows]


def _statuses(table: Table) -> NDArray[np.str_]:
    statuses = []
    for row, word in enumerate(table.text.get("status", [""] * len(table.lines))):
        try:
            statuses.append(status_of(word))
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
    return np.array(statuses, str)


def _reason(table: Table, row: int, failed: bool) -> str:
    given = table.text["reason"][row] if "reason" in table.text else ""
    return given or (f"its status was {table.text['status'][row]}" if failed else "")


def _cell(table: Table, key: Key, row: int) -> float | None:
    return (
        float(table.numbers[key][row]) if key in table.blank and not table.blank[key][row] else None
    )


def _asked(table: Table, row: int, ledger: Ledger, has_points: bool) -> Run | None:
    """The run that a row's id names. In a table of points, the ids may be the user's own."""
    number = _cell(table, "id", row)
    if number is None or not number.is_integer():
        if has_points:
            return None
        raise InputError(f"id is {'blank' if number is None else number}; use a run's number")
    if has_points and not 1 <= number <= len(ledger.runs):
        return None
    run = asked_run(ledger, int(number))
    if not (mismatch := _mismatch(table, row, ledger, run)):
        return run
    if has_points and run.status != "pending":
        return None
    raise InputError(
        f"{mismatch}. Were the columns sorted apart? If these are runs of your own, drop the id"
    )


def _mismatch(table: Table, row: int, ledger: Ledger, run: Run) -> str:
    if (level := _cell(table, "level", row)) not in (None, run.level):
        return f"level is {level:g}, but run {run.id} is on level {run.level}"
    for index, (entry, asked) in enumerate(zip(ledger.space.inputs, run.x, strict=True)):
        value, extent = _cell(table, index, row), entry.high - entry.low
        if entry.scale == "log":
            extent = asked * math.log(entry.high / entry.low)
        slack = ROUNDING * extent
        if value is not None and not math.isclose(value, asked, rel_tol=1e-6, abs_tol=slack):
            return f"{entry.name} is {value!r}, but run {run.id} has {float(asked)!r}"
    return ""


def _level(table: Table, row: int, levels: int) -> int:
    level = _cell(table, "level", row) if "level" in table.numbers else 1
    if level not in range(1, levels + 1):
        shown = "blank" if level is None else f"{level:g}"
        raise InputError(f"level is {shown}, but this study has {levels} levels")
    return int(level or 0)


def run_table(space: Space, runs: Iterable[Run], fields: Sequence[str]) -> Iterator[list[object]]:
    """A header, and a row for each run, with these of its fields after the inputs."""
    yield ["id", "level", *space.names, *fields]
    for run in runs:
        yield [run.id, run.level, *space.values(run.x), *(getattr(run, name) for name in fields)]


def result_fields(runs: Sequence[Run]) -> list[str]:
    """The fields that an export has. Standard errors are there only if any were told."""
    return ["y", "status", "cost", *["se"] * any(run.se is not None for run in runs)]
