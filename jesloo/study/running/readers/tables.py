"""Join a solver's blocks of rows into tables: a note, a new page or a restart may break one."""

import re
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from jesloo._support.errors import InputError
from jesloo.space.labels import listed
from jesloo.study.files.headings import headings_of, is_units
from jesloo.study.files.layout import NUMBER, TEXT, Block, Line
from jesloo.study.files.numerals import local_number

RECENT_ROWS = 3  # So many show whether a table's first column counts something.


class Parts(NamedTuple):
    """A table's rows, with the text above them."""

    above: list[Line]
    rows: list[Line]
    perhaps: list[Line]
    """Later rows that may be this table's or another's."""
    ragged: Line | None
    """A row of another length, just below the others."""

    @property
    def title(self) -> str:
        below = f", below {str(self.above[-1])!r}" if self.above else ""
        return f"one from line {self.rows[0].number}{below}"

    @property
    def is_surely_a_table(self) -> bool:
        """Whether its rows start with a number, or have a header."""
        return (
            self.rows[0].kinds.lstrip()[0] == NUMBER
            or _header(self.above, self.rows[0]) is not None
        )

    def settled(self, path: Path, size: int, after: str | None) -> list[Line]:
        """The rows. It raises if it is unclear where they end, unless the output's `size` shows."""
        first, last = self.rows[0], self.rows[-1]
        if self.ragged is not None:
            raise InputError(
                f"{path}, line {self.ragged.number} has {len(self.ragged.cells)} cells, but the"
                f" rows above have {len(last.cells)}; is it cut short?"
            )
        if (NUMBER, TEXT) in (kinds := list(zip(first.kinds, last.kinds, strict=False))):
            cell = last.cells[kinds.index((NUMBER, TEXT))]
            raise InputError(f"{path}, line {last.number} has {cell[:80]!r}, which is not a number")
        if not self.perhaps or after is not None:
            return self.rows
        if size == len(self.rows) + len(self.perhaps):
            return self.rows + self.perhaps
        raise InputError(
            f"{path} has a table from line {first.number}, {str(first)!r}, and line"
            f" {self.perhaps[0].number}, {str(self.perhaps[0])!r}, may go on with it or start"
            ' another; choose one with after = "some text above it"'
        )


def parts_of(
    blocks: list[Block], after: str | None, title: str | None, by_heading: bool
) -> list[Parts]:
    """The tables, in order; or those that stand below the `title` that has the text `after`."""
    *filled, closing = blocks
    marked = [title is not None and title in map(_wording, block.above) for block in filled]
    tables: list[Parts] = []
    chosen, is_chosen = [], after is None
    for block, is_marked in zip(filled, marked, strict=True):
        link = _link(tables[-1], block) if tables else "no"
        if link == "ragged":
            tables[-1] = tables[-1]._replace(ragged=tables[-1].ragged or block.rows[0])
        elif link == "yes" and not (is_marked and not _goes_on(tables[-1].rows, block.rows[0])):
            (tables[-1].perhaps or tables[-1].rows).extend(block.rows)
        elif link == "perhaps" and not is_marked:
            tables[-1].perhaps.extend(block.rows)
        else:
            # A title may be all that stands above a later part, whose header is then the last's.
            is_headless = link != "no" and _header(block.above, block.rows[0]) is None
            above = (tables[-1].above if is_headless else []) + block.above
            tables.append(Parts(above, list(block.rows), [], None))
            is_chosen = after is None or is_marked or (is_chosen and by_heading)
            chosen.append((is_chosen, is_marked))
    for line in closing.above:
        if _wording(line) == title:
            raise InputError(
                f"no table follows line {line.number}, {str(line)!r}; is it cut short?"
            )
    if after is None:
        return tables
    last = max(
        (index for index, (_, is_marked) in enumerate(chosen) if is_marked), default=len(tables)
    )
    return tables[last:] if by_heading else tables[last : last + 1]


def title_with(blocks: list[Block], after: str) -> str | None:
    """The wording of the titles that have a text. It raises if they are of different tables."""
    each = ([line for line in block.above if _has(line, after)] for block in blocks)
    titles = {_wording(lines[-1]): lines[-1] for lines in each if lines}
    if (whole := _wording(Line(0, [after]))) in titles or len(titles) < 2:
        return whole if whole in titles else next(iter(titles), None)
    shown = listed([f"{str(line)!r} on line {line.number}" for line in titles.values()])
    raise InputError(
        f"{after!r} is in different titles: {shown}; give more of the one that is meant"
    )


def _link(table: Parts, block: Block) -> Literal["yes", "perhaps", "no", "ragged"]:
    """Whether a block goes on with the table before it."""
    rows, first = table.perhaps or table.rows, block.rows[0]
    last = rows[-1]
    if first.kinds.lstrip()[0] != last.kinds.lstrip()[0] and (first.text or block.above):
        return "no"
    if len(first.cells) != len(last.cells) and (first.text or block.above):
        return "ragged" if first.number == last.number + 1 else "no"
    ours, theirs = _header(table.above, table.rows[0]), _header(block.above, first)
    has_prose = any(
        not line.is_comment and line is not theirs and not is_units(line) for line in block.above
    )
    goes_on, starts_again = _goes_on(rows, first), _counts(rows) and not _goes_on(rows, first)
    if theirs is not None and ours is not None and theirs.cells == ours.cells:
        return "no" if has_prose and not goes_on else "yes"
    if theirs is not None:  # It may be a note with as many words as there are columns.
        if _is_in_step(rows, first):
            return "yes" if theirs.is_comment and ours is None else "perhaps"
        return "perhaps" if theirs.is_comment and not starts_again and ours is None else "no"
    if not has_prose:
        return "perhaps" if starts_again else "yes"
    if ours is None:
        return "no"
    return "yes" if _is_in_step(rows, first) else "perhaps"


def _header(above: list[Line], row: Line) -> Line | None:
    """The line just above a row, with units aside, if it has a heading for each column."""
    line = next((line for line in reversed(above) if not is_units(line)), None)
    return line if line is not None and headings_of(line, row) is not None else None


def _firsts(rows: list[Line]) -> list[float]:
    values = (local_number(row.cells[0])[0] for row in rows)
    return [np.nan if value is None else value for value in values]


def _counts(rows: list[Line]) -> bool:
    """Whether the first column rises, as iterations, times and nodes do."""
    return len(rows) > 1 and all(a < b for a, b in pairwise(_firsts(rows[-RECENT_ROWS:])))


def _goes_on(rows: list[Line], row: Line) -> bool:
    """Whether a row's first cell is past those of the rows before, as on a new page."""
    *earlier, last, new = _firsts([*rows[-RECENT_ROWS:], row])
    return last < new and all(value <= last for value in earlier)


def _is_in_step(rows: list[Line], row: Line) -> bool:
    """Whether a row's first cell rises by as much as the last row's did, or from an only row's."""
    steps = np.diff(_firsts([*rows[-2:], row]))
    return bool(steps[-1] > 0 and np.isclose(steps[0], steps[-1], rtol=1e-3, atol=0))


def _has(line: Line, text: str) -> bool:
    """Spacing, separators and case may differ, as Nastran spaces out its titles."""
    return _squeezed(text) in _squeezed(line.text or "".join(line.cells))


def _squeezed(text: str) -> str:
    return re.sub(r'[\s,;|"]', "", text).casefold()


def _wording(line: Line) -> str:
    """A title without its time or its page. A number in a name, as in `SET2`, stays."""
    text = line.text or " ".join(line.cells)
    return _squeezed(re.sub(r"(?<![\w.])[-+]?[\d.]+(?:[eEdD][-+]?\d+)?", "", text))
