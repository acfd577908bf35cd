"""A table's cells as columns of numbers and of text."""

import math
import re
from array import array
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo._support.errors import InputError
from jesloo.space.inputs import Input
from jesloo.study.files.decoding import folded
from jesloo.study.files.layout import Line
from jesloo.study.files.numerals import local_number
from jesloo.study.files.workbook import UNREADABLE

Key = int | str
"""An input's position, or the name of an output's column or of one of jesloo's own."""


class Sheet(NamedTuple):
    """A header, and the rows below it."""

    header: list[str]
    rows: Iterable[Line]
    separator: str


class Table(NamedTuple):
    """The columns that were found. A blank cell is NaN, and marked in `blank`."""

    path: Path
    lines: list[int]
    numbers: dict[Key, NDArray[np.float64]]
    blank: dict[Key, NDArray[np.bool_]]
    text: dict[Key, list[str]]
    """The cells of the columns of text, and of the inputs' columns."""

    def place(self, row: int) -> str:
        return f"{self.path}, line {self.lines[row]}"

    def cell(self, key: Key, row: int) -> float | None:
        """A cell's number; None if it is blank, or there is no such column."""
        is_filled = key in self.blank and not self.blank[key][row]
        return float(self.numbers[key][row]) if is_filled else None

    def rounding(self, key: Key, row: int) -> float:
        """Half a unit of the last digit that an input's cell shows."""
        cell = self.text[key][row]
        last = re.match(r"(.*)\d(.*)", re.split(r"(?<=[\d.])[eEdD+-]", cell)[0])
        if last is None:
            return 0.0
        rest = cell[len(last[1]) + 1 :]
        low, high = (local_number(f"{last[1]}{digit}{rest}")[0] for digit in "12")
        return 0.0 if low is None or high is None else abs(high - low) / 2


def table_of(
    path: Path,
    sheet: Sheet,
    columns: dict[Key, int],
    text: Container[Key] = (),
    choices: Mapping[Key, Input] = MappingProxyType({}),
) -> Table:
    """The sheet's `columns`, by their places. Those in `text` need not hold numbers.

    A heading that is repeated has one reading only if its columns are equal.
    """
    width, lines, places = len(sheet.header), [], set(columns.values())
    firsts = {sheet.header[at]: at for at in places}
    others = ((at, name) for at, name in enumerate(sheet.header) if at not in places)
    twins = [(at, firsts[name]) for at, name in others if name in firsts]
    numbers = {key: array("d") for key in columns if key not in text}
    blank = {key: array("b") for key in numbers}
    words: dict[Key, list[str]] = {k: [] for k in columns if k in text or isinstance(k, int)}
    marks: dict[Key, dict[str, str]] = {key: {} for key in numbers}  # The first place of each.
    for line, cells, is_spaced in sheet.rows:
        if width == 1 and sheet.separator == ",":  # Any comma is a decimal one.
            cells = [",".join(cells).rstrip(",")]
        if any(cells[width:]) or (is_spaced and len(cells) < width):
            commas = "; if its numbers have decimal commas, separate the columns with semicolons"
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {width}"
                + commas * (sheet.separator == "," and any(map(str.isdigit, cells[1:])))
            )
        cells = cells + [""] * (width - len(cells))
        lines.append(line)
        for at in (at for at, first in twins if cells[at] != cells[first]):
            raise InputError(
                f"{path} has two columns called {sheet.header[at]!r}, which differ on line {line};"
                " rename or remove one"
            )
        for key, column in words.items():
            column.append(cells[columns[key]])
        for key, values in numbers.items():
            cell, heading = cells[columns[key]], sheet.header[columns[key]]
            value: float | None
            if cell and key in choices:
                value, mark = _position(choices[key], cell, f"{path}, line {line}"), ""
            else:
                value, mark = local_number(cell) if cell else (math.nan, "")
            if value is None:
                what = UNREADABLE.get(cell, f"{cell[:80]!r}, which is not a number")
                raise InputError(f"{path}, line {line}: {heading} is {what}")
            if mark not in marks[key]:
                marks[key][mark] = f"{path}, line {line}: {heading} is {cell[:80]!r}"
            values.append(value)
            blank[key].append(not cell)
    _check_marks(list(marks.values()), sheet.separator)
    arrays = {key: np.array(values, np.float64) for key, values in numbers.items()}
    return Table(path, lines, arrays, {key: np.array(blank[key], bool) for key in blank}, words)


def _position(entry: Input, cell: str, place: str) -> float:
    """A choice's position, from its name as a table's reader has cleaned it."""
    alike = [name for name in entry.choices if folded(name) == folded(cell)]
    try:
        return entry.number(alike[0] if len(alike) == 1 else cell)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_marks(columns: list[dict[str, str]], separator: str) -> None:
    """Refuse `1,234` or `1.234` unless the rest of the table shows that the mark is decimal."""
    seen = {mark for marks in columns for mark in marks}
    for marks in columns:
        for mark, other in (",.", ".,"):
            if mark in marks or f"{mark}?" not in marks:
                continue
            usual = mark == "." or separator == ";"
            if other in marks or (mark not in seen and (other in seen or not usual)):
                raise InputError(
                    f"{marks[mark + '?']}, where {mark!r} may mark decimals or thousands; write"
                    " every number with the same decimal mark, and with none between thousands"
                )
