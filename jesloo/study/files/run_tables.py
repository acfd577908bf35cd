"""Tables of runs: results and held-out runs in, and a study's runs out."""

import logging
import math
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo._support.checks import amount
from jesloo._support.errors import InputError
from jesloo.space.outputs import Output, Outputs
from jesloo.space.space import Space
from jesloo.study.files.columns import COUNTER, INTERFACE, error_column, own_headings, value_columns
from jesloo.study.files.decoding import folded
from jesloo.study.files.numerals import local_number
from jesloo.study.files.sheets import Wanted, missing_inputs, points_of, read_table
from jesloo.study.files.statuses import status_of
from jesloo.study.files.table import Key, Table
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.results import Result, asked_run
from jesloo.study.records.returned import Returned, checked
from jesloo.study.records.runs import Run

logger = logging.getLogger("jesloo")

FLOAT32_ROUNDING = 2e-7  # An input beside an id may have passed through a program's float32.


class _Column(NamedTuple):
    """One output, with a row for each of the table's."""

    values: NDArray[np.float64]
    blank: NDArray[np.bool_]


def read_results(
    path: Path,
    ledger: Ledger,
    fresh: bool = False,
    level: int | None = None,
    interface: str | None = None,
    level_column: str = "level",
    level_values: Sequence[str] = (),
) -> tuple[list[Result], int]:
    """Each row's result, and the number of rows that have none yet.

    Unless the runs are all `fresh`, a noisy one that equals a stored run is taken to be that run.
    `level` is that of a table with no column for it. `interface` picks rows of Dakota's table.
    `level_values` are what `level_column` holds for each level, if not its number.
    """
    space, outputs = ledger.space, ledger.outputs
    if level_values and len(set(level_values)) != ledger.levels:
        raise InputError(f"--levels has {list(level_values)}; give {ledger.levels} that differ")
    errors = [(f"{output.name}_se", output.name) for output in outputs if not output.shape]
    errors += [("se", name) for _, name in errors if len(outputs) == 1]

    def lacks_point(columns: Container[Key]) -> list[str]:
        needs_level = ledger.levels > 1 and level is None and COUNTER not in columns
        lacks_level = (needs_level or level_column != "level") and "level" not in columns
        return [level_column] * lacks_level + missing_inputs(space, columns)

    def lacks(columns: dict[Key, int]) -> list[str]:
        missing = [] if "id" in columns else lacks_point(columns)
        nothing = len(missing) > len(space.varying) - (ledger.levels == 1)
        return (["id", *missing] if nothing else missing) + _lacking(outputs, columns)

    own = ("id", "level", *_headings(outputs), "cost", *dict(errors))
    text = ("status", "reason", *["level"] * bool(level_values))
    table = _read(path, ledger, lacks, own, text, level_column)
    if level_values:
        table = _with_levels(table, level_values)
    if level is None and ledger.levels > 1 and not {"id", "level"} & table.numbers.keys():
        raise InputError(f"{path} is Dakota's table, which has no levels; give one with --level")
    columns = _columns(table, outputs)
    if absent := [output.name for output in outputs if output.name not in columns]:
        logger.warning(
            "%s has no column for %s, which can be told later.", path, " or ".join(absent)
        )
    has_points, chosen = not lacks_point(table.numbers | table.text), _rows_of(table, interface)
    statuses = _statuses(table)
    failed, blank = statuses == "failed", np.all([part.blank for part in columns.values()], axis=0)
    rows = np.flatnonzero(chosen & (~blank & (statuses == "finished") | failed))

    results, existing = {}, []
    for row in rows.tolist():
        try:
            run = _asked(table, row, ledger, has_points)
            returned = checked(outputs, {name: part.values[row] for name, part in columns.items()})
            if failed[row] or not (returned.outputs or returned.rejected):
                returned = Returned(
                    reason=_reason(table, row, bool(failed[row])) or returned.reason
                )
            result = Result(
                source=table.place(row),
                returned=returned,
                id=run.id if run else None,
                level=run.level if run else _level(table, row, ledger.levels, level or 1),
                cost=amount("cost", table.cell("cost", row)),
                errors=_errors(table, row, errors),
                maybe_known=not fresh,
            )
            if level not in (None, result.level):
                raise InputError(f"its level is {result.level}, but --level is {level}")
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
        results[row] = result
        existing += [row] * (run is None)
    points = points_of(table, space, np.array(existing, np.intp), as_runs=True)
    for row, x in zip(existing, points, strict=True):
        results[row] = results[row]._replace(x=x)
    return list(results.values()), int(chosen.sum()) - len(rows)


def read_held_out(
    path: Path, ledger: Ledger
) -> tuple[NDArray[np.float64], dict[str, NDArray[np.float64]]]:
    """The points of a table's finished top-level runs, and each output that any of them has."""
    space, outputs = ledger.space, ledger.outputs

    def lacks(columns: dict[Key, int]) -> list[str]:
        return missing_inputs(space, columns) + _lacking(outputs, columns)

    table = _read(path, ledger, lacks, ("level", *_headings(outputs)), ("status",))
    usable = _rows_of(table, None) & (_statuses(table) == "finished")
    columns = _columns(table, outputs)
    if "level" in table.numbers:
        usable &= table.numbers["level"] == ledger.levels
    given = {
        name: usable & np.isfinite(part.values).all(axis=tuple(range(1, part.values.ndim)))
        for name, part in columns.items()
    }
    rows = np.flatnonzero(np.any(list(given.values()), axis=0))
    if not len(rows):
        raise InputError(f"{path} has no finished run of level {ledger.levels}, the top")
    values = {name: part.values[rows] for name, part in columns.items() if given[name].any()}
    return points_of(table, space, rows, as_runs=False), values


def _read(
    path: Path,
    ledger: Ledger,
    lacks: Callable[[dict[Key, int]], Sequence[str]],
    own: Sequence[str],
    text: Sequence[str],
    level_column: str = "level",
) -> Table:
    """A table of runs. If it is Dakota's, that program's two columns are read as text."""
    taken = {*ledger.space.names, *own}
    text = [*text, *(name for name in (COUNTER, INTERFACE) if name not in taken)]
    renamed = partial(own_headings, inputs=ledger.space.names, outputs=ledger.outputs)
    headings = {key: key for key in (*own, *text)} | {"level": level_column}
    return read_table(path, Wanted(ledger.space, lacks, headings, renamed), text, runs=True)


def _with_levels(table: Table, values: Sequence[str]) -> Table:
    """The table with each of these values in its level's column replaced by that level's number."""

    def meaning(cell: str) -> object:
        return folded(cell).casefold() if (number := local_number(cell)[0]) is None else number

    levels = {meaning(value.strip()): number for number, value in enumerate(values, start=1)}
    if (cells := table.text.get("level")) is None:
        raise InputError(f"{table.path} has no column of levels; name it with --level-column")
    for row, cell in enumerate(cells):
        if meaning(cell) not in levels:
            raise InputError(f"{table.place(row)}: its level, {cell!r}, is not in {list(values)}")
    numbers = np.array([levels[meaning(cell)] for cell in cells], float)
    return table._replace(
        numbers=table.numbers | {"level": numbers},
        blank=table.blank | {"level": np.zeros(len(cells), bool)},
    )


def _errors(table: Table, row: int, columns: list[tuple[str, str]]) -> dict[str, float]:
    """A row's standard errors, by output. NaN is what pandas gives for a point that ran once."""
    errors: dict[str, float] = {}
    for key, name in columns:
        if (cell := table.cell(key, row)) is None or math.isnan(cell):
            continue
        if errors.setdefault(name, amount(key, cell) or 0.0) != cell:
            raise InputError(f"se is {cell}, but {name}_se is {errors[name]}; keep one column")
    return errors


def _rows_of(table: Table, interface: str | None) -> NDArray[np.bool_]:
    """Dakota writes the runs of all its models in one table, and they may be different levels."""
    names = table.text.get(INTERFACE, []) if COUNTER in table.text else []
    found = list(dict.fromkeys(names))
    if interface is None and len(found) > 1:
        raise InputError(
            f"{table.path} has runs of the interfaces {found}; tell each in turn, with --interface"
        )
    if interface is not None and interface not in found:
        raise InputError(f"--interface is {interface!r}, but {table.path} has {found or 'none'}")
    return np.ones(len(table.lines), bool) if interface is None else np.array(names) == interface


def _headings(outputs: Outputs) -> list[str]:
    """The outputs' headings, and one past each array's last, which shows a table's is too long."""
    beyond = [f"{output.name}[{output.size}]" for output in outputs if output.shape]
    return [heading for output in outputs for heading in value_columns(output)] + beyond


def _lacking(outputs: Outputs, columns: Container[Key]) -> list[str]:
    """A table needs only one of the outputs. An array that is numbered from 1 is refused later."""
    firsts = [f"{output.name}[0]" if output.shape else output.name for output in outputs]
    seconds = [f"{output.name}[1]" for output in outputs if output.shape]
    return [] if any(heading in columns for heading in firsts + seconds) else firsts


def _columns(table: Table, outputs: Outputs) -> dict[str, _Column]:
    """Each output that the table has. An array must be there whole, or not at all."""
    columns = {}
    for output in outputs:
        keys = value_columns(output)
        if not (found := [key for key in _headings((output,)) if key in table.numbers]):
            continue
        if found != keys:
            raise InputError(
                f"{table.path} has {len(found)} columns from {found[0]} to {found[-1]}, but"
                f" {output.name} has shape {output.shape}, and needs {keys[0]} to {keys[-1]}"
            )
        blank = np.column_stack([table.blank[key] for key in keys])
        if (partly := blank.any(axis=1) & ~blank.all(axis=1)).any():
            row = int(partly.argmax())
            raise InputError(
                f"{table.place(row)}: {keys[blank[row].argmax()]} is blank, but the rest of"
                f" {output.name} is not; is the line cut short?"
            )
        values = np.column_stack([table.numbers[key] for key in keys])
        columns[output.name] = _Column(values.reshape(len(values), *output.shape), blank[:, 0])
    return columns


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


def _asked(table: Table, row: int, ledger: Ledger, has_points: bool) -> Run | None:
    """The run that a row's id names. In a table of points, the ids may be the user's own."""
    number = table.cell("id", row)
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
    if (level := table.cell("level", row)) not in (None, run.level):
        return f"level is {level:g}, but run {run.id} is on level {run.level}"
    for index, (entry, asked) in enumerate(zip(ledger.space.inputs, run.x, strict=True)):
        if (value := table.cell(index, row)) is None:
            continue
        if entry.choices and value != asked:
            return f"{entry.in_words(value)}, but run {run.id} has {entry.given(asked)}"
        slack = table.rounding(index, row) + FLOAT32_ROUNDING * abs(asked)
        if not abs(value - asked) <= slack:
            return f"{entry.name} is {value!r}, but run {run.id} has {float(asked)!r}"
    return ""


def _level(table: Table, row: int, levels: int, default: int) -> int:
    level = table.cell("level", row) if "level" in table.numbers else default
    if level not in range(1, levels + 1):
        shown = "blank" if level is None else f"{level:g}"
        raise InputError(f"level is {shown}, but this study has {levels} levels")
    return int(level or 0)


def asked_table(space: Space, runs: Iterable[Run], seeds: bool) -> Iterator[list[object]]:
    """A header, and a row for each run that is to be made."""
    yield ["id", "level", *space.names, *["seed"] * seeds]
    for run in runs:
        yield [run.id, run.level, *space.values(run.x), *[run.seed] * seeds]


def result_table(
    ledger: Ledger,
    shown: Sequence[Output],
    seeds: bool,
    planned_costs: bool = False,
    parent: Ledger | None = None,
) -> Iterator[list[object]]:
    """A header, and a row for every run. Standard errors are there only if any were told.

    A cost that was only planned is blank, or `tell` would take it for a real one. Held-out
    runs are of their `parent` study's top level.
    """
    told = [output for output in shown if any(output.name in run.errors for run in ledger.runs)]
    rows = asked_table(ledger.space, ledger.runs, seeds=False)
    headings = [heading for output in shown for heading in value_columns(output)]
    errors = [error_column(ledger.outputs, output) for output in told]
    yield [*next(rows), *headings, "status", "cost", *errors, *["seed"] * seeds]
    for run, row in zip(ledger.runs, rows, strict=True):
        for output in shown:
            values = np.broadcast_to(run.outputs.get(output.name, np.nan), output.shape)
            row += values.ravel().tolist()
        status: str = run.status
        if run.id in ledger.cancelled:
            status = "withdrawn" if ledger.withdrawals[run.id] else "given up"
        cost = run.cost if planned_costs or run.id in ledger.real_costs else None
        if parent is not None:
            row[1] = parent.levels
            cost = ledger.seconds.get(run.id) if parent.description["measure_costs"] else cost
        row += [status, cost]
        yield [*row, *(run.errors.get(output.name) for output in told), *[run.seed] * seeds]
