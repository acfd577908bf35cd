"""A column of one of the tables in a solver's output."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jesloo._support.errors import InputError
from jesloo.space.outputs import Output
from jesloo.study.files.decoding import folded, text_of
from jesloo.study.files.headings import BRACKETED, header_of, splittings
from jesloo.study.files.layout import NUMBER, SEPARATORS, SPACES, Line, blocks_of, lines_of
from jesloo.study.files.table import Key, Sheet, table_of
from jesloo.study.running.readers.numbers import check_exponents, in_plain_notation, shaped
from jesloo.study.running.readers.rule import Found
from jesloo.study.running.readers.tables import Parts, parts_of, title_with

WITH_UNIT = re.compile(rf" ?(?:{BRACKETED})$")


class _Candidate(NamedTuple):
    """A table that has the columns."""

    parts: Parts
    header: list[str]
    columns: dict[Key, int]
    separator: str

    @property
    def lines(self) -> range:
        return range(self.parts.rows[0].number, self.parts.rows[-1].number + 1)

    @property
    def fit(self) -> float:
        """The share of its first row's text that this separator makes into numbers."""
        row = self.parts.rows[0]
        lengths = [
            len(cell) for cell, kind in zip(row.cells, row.kinds, strict=False) if kind == NUMBER
        ]
        return sum(lengths) / sum(map(len, row.cells))


@dataclass(frozen=True)
class Column:
    """An array is the whole column. A number is its last row, as in a history of iterations."""

    column: str | int
    """A heading, or a position from 1."""
    against: str | int | None = None
    after: str | None = None
    """Text that stands above the table."""

    @property
    def _wanted(self) -> list[str | int]:
        return [self.column] if self.against is None else [self.column, self.against]

    def read(self, path: Path, output: Output) -> Found:
        names = [key for key in (*self._wanted, self.after) if isinstance(key, str)]
        first, *others = self._candidates(path, in_plain_notation(text_of(path, *names)))
        found = self._values(path, first, output)
        for other in others:
            rival = self._values(path, other, output)
            if not np.array_equal(np.asarray(found.value), np.asarray(rival.value), equal_nan=True):
                raise InputError(_two_readings(path, first, other))
        return found

    def _candidates(self, path: Path, text: str) -> list[_Candidate]:
        """Every table that the rule may mean. It raises if there is none."""
        found: list[_Candidate] = []
        errors, headers = [], []
        by_heading = isinstance(self.column, str)
        for separator in SEPARATORS if by_heading else SEPARATORS[:-1]:
            if separator != SPACES and separator not in text:
                continue
            blocks = blocks_of(lines_of(path, text, separator))
            headers += [(len(line.cells), line) for block in blocks for line in block.above[-1:]]
            title = None if self.after is None else title_with(blocks[:-1], self.after)
            try:
                tables = parts_of(blocks, self.after, title, by_heading)
                own = [each for parts in tables if (each := self._candidate(parts, separator))]
            except InputError as error:
                errors.append(f"{path}: {error}")
                continue
            found += own[:1] if self.after is not None else own
            if own and by_heading:
                break
        if not found:
            raise InputError(errors[-1] if errors else self._why_none(path, headers))
        # Lines of words with a number among them are a table only if they have a header.
        tables_of_numbers = [each for each in found if each.parts.is_surely_a_table] or found
        kept = [each for each in tables_of_numbers if not _is_outdone(each, found)]
        if self.after is None:
            return kept or tables_of_numbers
        return [
            each for each in kept if each.lines.stop == max(at.lines.stop for at in kept)
        ] or found

    def _candidate(self, parts: Parts, separator: str) -> _Candidate | None:
        first, wanted = parts.rows[0], self._wanted
        if isinstance(self.column, str):
            if (header := header_of(parts.above, first, self._columns)) is None:
                return None
            return _Candidate(
                parts, header.headings, self._columns(header.headings) or {}, separator
            )
        columns: dict[Key, int] = {f"{key}": int(key) - 1 for key in wanted}
        if max(columns.values()) >= len(first.cells) or NUMBER not in first.kinds:
            return None
        names = [f"column {index + 1}" for index in range(len(first.cells))]
        return _Candidate(parts, names, columns, separator)

    def _columns(self, header: list[str]) -> dict[Key, int] | None:
        """The place of each heading. Its case may differ, and its unit may be left out."""
        bare = [WITH_UNIT.sub("", heading) for heading in header]
        columns: dict[Key, int] = {}
        for key in map(str, self._wanted):
            for headings, form in ((header, str), (header, str.casefold), (bare, str.casefold)):
                name = form(folded(key))
                places = [at for at, heading in enumerate(headings) if form(heading) == name]
                if len(names := list(dict.fromkeys(header[at] for at in places))) > 1:
                    both = " and ".join(map(repr, names[:2]))
                    raise InputError(f"it has two columns that {key!r} may mean, {both}")
                if places:
                    columns[key] = places[0]
                    break
            else:
                return None
        return columns

    def _values(self, path: Path, found: _Candidate, output: Output) -> Found:
        rows, key = found.parts.settled(path, output.size, self.after), f"{self.column}"
        for row in () if isinstance(self.column, str) else rows:  # No header counts its cells.
            check_exponents(row.text, f"{path}, line {row.number}: ")
        table = table_of(path, Sheet(found.header, rows, found.separator), found.columns)
        # A column may be filled only now and then, as a daily one is among hourly rows.
        blank = np.any([table.blank[each] for each in found.columns], axis=0)
        if blank[-1] and (not output.shape or not blank[:-1].any() or blank.all()):
            raise InputError(
                f"{table.place(-1)}: column {self.column!r} is blank; is it cut short?"
            )
        if not output.shape:
            place = f"line {table.lines[-1]}, column {self.column!r}"
            return Found(table.numbers[key][-1], place, str(rows[-1]))
        place = f"lines {table.lines[0]} to {table.lines[-1]}, column {self.column!r}"
        values = shaped(table.numbers[key][~blank], output)
        if self.against is None:
            return Found(values, place, str(rows[0]))
        positions = table.numbers[f"{self.against}"][~blank]
        return Found(values, f"{place} against {self.against!r}", str(rows[0]), positions)

    def _why_none(self, path: Path, headers: list[tuple[int, Line]]) -> str:
        below = "" if self.after is None else f" below {self.after!r}"
        if not isinstance(self.column, str):
            return f"{path} has no table{below} with {max(map(int, self._wanted))} or more columns"
        if any(self._columns(way) for _, line in headers for way in splittings(line)) and not below:
            return f"{path} has a header, but no rows"
        line = max(headers, key=lambda pair: pair[0], default=(0, "absent"))[1]
        names = " with ".join(map(repr, self._wanted))
        return f"{path} has no column {names}{below}; its header seems to be {str(line)!r}"


def _is_outdone(candidate: _Candidate, others: list[_Candidate]) -> bool:
    """Whether another separator makes more of the same lines into numbers."""
    ours = candidate.lines
    return any(
        other.fit > candidate.fit
        and other.lines.start < ours.stop
        and ours.start < other.lines.stop
        for other in others
    )


def _two_readings(path: Path, first: _Candidate, other: _Candidate) -> str:
    ours, theirs = first.parts.rows[0], other.parts.rows[0]
    if ours.number == theirs.number:
        return (
            f"{path}, line {ours.number} may be {ours.cells[:4]} or {theirs.cells[:4]}; write its"
            " numbers with decimal points"
        )
    return (
        f"{path} has two such tables: {first.parts.title}, and {other.parts.title}; choose one"
        ' with after = "some text above it"'
    )
