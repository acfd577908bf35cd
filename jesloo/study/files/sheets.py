"""Find the table in a file that a user has made: runs to tell, or points to ask about."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from jesloo._support.errors import InputError, RowError
from jesloo.space.inputs import Input
from jesloo.space.space import Space
from jesloo.study.files import decoding
from jesloo.study.files.decoding import bytes_of, decoded, folded
from jesloo.study.files.headings import header_of, is_units, splittings
from jesloo.study.files.layout import NUMBER, SEPARATORS, TEXT, Line, kind_of, lines_of, tidy
from jesloo.study.files.table import Key, Sheet, Table, table_of
from jesloo.study.files.workbook import Workbook
from jesloo.study.records.store import MOST_RUNS

logger = logging.getLogger("jesloo")

HEADER_WITHIN = 100  # Lines.
# In jesloo's own tables only these precede the inputs, which settles it if one shares a name.
BEFORE_INPUTS = ("id", "level")
# Exact matches come first, as inputs may differ only in their case.
FORMS: tuple[Callable[[str], str], ...] = (
    str,
    str.casefold,
    lambda name: re.sub(r"[ _-]", "_", name.casefold()),
)
Columns = dict[Key, int]


class Wanted:
    """The columns to look for: the inputs', and jesloo's `own`, each with its heading."""

    def __init__(
        self,
        space: Space | None,
        lacks: Callable[[Columns], Sequence[str]],
        own: dict[str, str] | None = None,
        renamed: Callable[[list[str]], list[str]] = list,
    ) -> None:
        """`renamed` puts another program's header into jesloo's words."""
        self.lacks, self._renamed, self._space, own = lacks, renamed, space, own or {}
        self._inputs = [] if space is None else space.names
        entries = enumerate([] if space is None else space.inputs)
        self.choices: dict[Key, Input] = {at: entry for at, entry in entries if entry.choices}
        self.names: dict[Key, str] = {key: own[key] for key in BEFORE_INPUTS if key in own}
        self.names.update([*enumerate(self._inputs), *own.items()])
        self._keys = [defaultdict[str, list[Key]](list) for _ in FORMS]
        for key, name in self.names.items():
            for form, keys in zip(FORMS, self._keys, strict=True):
                keys[form(folded(name))].append(key)

    def columns(self, header: list[str]) -> Columns:
        """Each wanted column's place in a header."""
        header, columns, used = self._renamed(header), Columns(), set[int]()
        for form, keys in zip(FORMS, self._keys, strict=True):
            for index, heading in enumerate(header):
                free = (key for key in keys.get(form(heading), ()) if key not in columns)
                if index not in used and (key := next(free, None)) is not None:
                    columns[key] = index
                    used.add(index)
        # With an input called y, and no other input's column, a lone y beside id is the output.
        inputs = [key for key in columns if isinstance(key, int)]
        alone = len(inputs) == 1 and self.names[inputs[0]].casefold() == "y"
        if alone and "y" in self.names and columns.keys() & {"id", "level", "y"} == {"id"}:
            columns["y"] = columns.pop(inputs[0])
        return self._with_namesakes(columns)

    def found(self, header: list[str]) -> Columns | None:
        """`columns`, or None if the header lacks any that is needed."""
        return None if self.lacks(columns := self.columns(header)) else columns

    def _with_namesakes(self, columns: Columns) -> Columns:
        """A lone `level` or `id` is the input of that name, if the rows then hold whole points."""
        moved = dict(columns)
        for index, name in enumerate(self._inputs):
            if index not in moved and (key := name.casefold()) in BEFORE_INPUTS and key in moved:
                moved[index] = moved.pop(key)
        if self._space is None or moved == columns:
            return columns
        is_id_alone = "id" in columns and [key for key in moved if isinstance(key, int)] == [0]
        if missing_inputs(self._space, moved) or (is_id_alone and "level" not in moved):
            return columns
        return moved if self.lacks(columns) or not self.lacks(moved) else columns


def missing_inputs(space: Space, columns: Container[Key]) -> list[str]:
    """The names of the inputs that vary, and have no column."""
    inputs = enumerate(space.inputs)
    return [entry.name for index, entry in inputs if index not in columns and not entry.is_fixed]


def read_points(path: Path, space: Space) -> NDArray[np.float64]:
    """A table of points to ask about."""
    table = read_table(path, Wanted(space, lambda columns: missing_inputs(space, columns)))
    return points_of(table, space, np.arange(len(table.lines)), as_runs=False)


def points_of(
    table: Table, space: Space, rows: NDArray[np.intp], as_runs: bool
) -> NDArray[np.float64]:
    """Some rows' checked points. A fixed input needs no column."""
    points = np.empty((len(rows), len(space.inputs)))
    for index, entry in enumerate(space.inputs):
        points[:, index] = table.numbers[index][rows] if index in table.numbers else entry.low
        if index in table.blank and (blank := table.blank[index][rows]).any():
            raise InputError(f"{table.place(rows[blank.argmax()])}: {entry.name} is blank")
    try:
        return space.checked("x", points, as_runs=as_runs)
    except RowError as error:
        raise InputError(f"{table.place(rows[error.row])} {error.cause}") from None


def read_table(path: Path, wanted: Wanted, text: Container[Key] = (), runs: bool = False) -> Table:
    """The wanted columns of a file's table. One of `runs` may have no more than a study can."""
    raw = bytes_of(path)
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old .xls workbook; save it as .xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        sheet = _in_workbook(path, Workbook(path, raw, decoding.MOST_BYTES), wanted)
    else:
        choices = (name for entry in wanted.choices.values() for name in entry.choices)
        content = decoded(raw, chain(wanted.names.values(), choices))
        if runs and content.count("\n") > MOST_RUNS:
            _check_length(path, content)
        sheet = _first([(at, lines_of(path, content, at)) for at in SEPARATORS], path, wanted)
    columns = wanted.columns(sheet.header)
    return table_of(path, sheet, columns, text, wanted.choices)


def _check_length(path: Path, content: str) -> None:
    if (rows := len(re.findall(r"(?m)^[ \t]*[-+.]?\d", content))) > MOST_RUNS:
        raise InputError(f"{path} has {rows:,} rows, and a study's limit is {MOST_RUNS:,} runs")


def _in_workbook(path: Path, workbook: Workbook, wanted: Wanted) -> Sheet:
    def sheets() -> list[tuple[str, Iterator[Line]]]:
        return [(name, tidy(lines)) for name, lines in workbook.sheets()]

    found = [sheet for name, lines in sheets() if (sheet := _sheet(path, lines, name, wanted))]
    if len(found) > 1:
        names = " and ".join(repr(sheet.separator) for sheet in found)
        raise InputError(f"{path} has a table on each of the sheets {names}; keep one, or save CSV")
    if not found:
        hidden = " and ".join(map(repr, workbook.hidden))
        hidden = hidden and f". Hidden sheets are not read: unhide {hidden} if the table is there"
        raise InputError(_why_none(path, sheets(), wanted) + hidden)
    header, rows, name = found[0]
    # A cell is never split, so whatever stands beside the table is only a note.
    kept = [row._replace(cells=row.cells[: len(header)]) for row in rows]
    if count := len(workbook.hidden_rows(name).intersection(row.number for row in kept)):
        logger.warning("%s has %d hidden rows, which are read like the others.", path, count)
    return Sheet(header, kept, "")


def _first(readings: list[tuple[str, Iterator[Line]]], path: Path, wanted: Wanted) -> Sheet:
    """The table of the first separator that gives one."""
    tops, errors = [], []
    for separator, lines in readings:
        tops.append((separator, iter(top := list(islice(lines, HEADER_WITHIN)))))
        try:
            if sheet := _sheet(path, chain(top, lines), separator, wanted):
                return sheet
        except InputError as error:
            errors.append(str(error))
    raise InputError(errors[0] if errors else _why_none(path, tops, wanted))


def _sheet(path: Path, lines: Iterator[Line], separator: str, wanted: Wanted) -> Sheet | None:
    """The table below the first line that could be its header, or below a later one."""
    for line in islice(lines, HEADER_WITHIN):
        if headings := next((way for way in splittings(line) if wanted.found(way)), None):
            break
    else:
        return None
    above, first, is_comment = [line], [], _comments(path, wanted, headings)
    for line in lines:
        if NUMBER in line.kinds and line != above[0] and not is_comment(line):
            first = [line]
            break
        above.append(line)
    start = above[0]
    if not first and len(above) > 1 and len(above[-1].cells) == 1 < len(headings):
        return None  # This separator splits no row.
    if first and (start.text or len(above) > 1):
        try:
            header = header_of(above, first[0], wanted.found)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        if header is None and start.is_comment:
            raise InputError(_why_none(path, [(separator, iter(above[1:]))], wanted))
        start, headings = header or (start, headings)
    notes = (line for line in above if line.number > start.number and not is_units(line))
    rows = _rows(path, start, len(headings), chain(notes, first, lines), is_comment)
    return Sheet(headings, rows, separator)


def _comments(path: Path, wanted: Wanted, headings: list[str]) -> Callable[[Line], bool]:
    """The test of whether a line is a comment. A `#` may also start a name, as in `#4`."""
    key = next((key for key, at in wanted.columns(headings).items() if at == 0), None)
    names = wanted.choices[key].choices if key in wanted.choices else []

    def is_comment(line: Line) -> bool:
        if not (line.is_comment and line.cells[0].startswith("#")):
            return False
        if not re.match(r"#\w", line.cells[0]) or len(line.cells) != len(headings):
            return line.cells[0] not in names
        if key is None and NUMBER in line.kinds:
            raise InputError(
                f"{path}, line {line.number} may be a comment, or a row that starts with"
                f" {line.cells[0][:80]!r}; remove that line, or its #"
            )
        return not any(name.startswith("#") for name in names)

    return is_comment


def _rows(
    path: Path, header: Line, width: int, lines: Iterator[Line], is_comment: Callable[[Line], bool]
) -> Iterator[Line]:
    """The rows, without comments, closing text, or the repeated header that joined files have."""
    comments, others, has_ended, starts = [], [], False, TEXT
    for line in lines:
        if line.cells == header.cells:
            has_ended = False
        elif is_comment(line):
            comments += [line.number] * (line.kinds.count(NUMBER) >= max(width // 2, 1))
        elif _is_prose(line, width, starts) or (has_ended and not _may_be_a_row(line, width)):
            has_ended = True
            others.append(line)
        elif has_ended:
            raise InputError(
                f"{path}, line {line.number} may be a row, or part of another table below"
                f" {str(others[-1])!r}; remove that text, or that table"
            )
        else:
            starts = kind_of(line.cells[0])
            yield line
    for numbers, what in (
        (comments, "start with #, as comments do"),
        ([line.number for line in others], "are not rows of its table"),
    ):
        if numbers:
            message = "%s: left out %d lines that %s. The first is line %d."
            logger.warning(message, path, len(numbers), what, numbers[0])


def _may_be_a_row(line: Line, width: int) -> bool:
    """A row's last cells may be blank."""
    return len(line.kinds) == width or (len(line.cells) == width and line.kinds[0] == NUMBER)


def _is_prose(line: Line, width: int, starts: str) -> bool:
    """Whether a line is text, below a row that `starts` with a number, and not a row gone wrong."""
    if starts != NUMBER or kind_of(line.cells[0]) != TEXT:
        return False
    if line.cells[0].endswith(":"):
        return True
    return len(line.cells) != width and (bool(line.text) or NUMBER not in line.kinds)


def _why_none(path: Path, readings: list[tuple[str, Iterator[Line]]], wanted: Wanted) -> str:
    """The message for a file without the table, from the line that comes nearest to its header."""
    tried = (
        (wanted.lacks(wanted.columns(splittings(line)[0])), line)
        for _, lines in readings
        for line in islice(lines, HEADER_WITHIN)
    )
    if (nearest := min(tried, key=lambda pair: len(pair[0]), default=None)) is None:
        return f"{path} is empty"
    missing, line = nearest
    if any(name in line.cells for name in missing):
        return (
            f"{path} has no column {missing[0]!r} besides the input's of that name; it needs two,"
            " in the order of jesloo export"
        )
    names = " or ".join(map(repr, missing))
    return f"{path} has no column {names}; its header seems to be {str(line)!r}"
