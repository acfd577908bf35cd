"""Split a text once into lines of cells, and those into blocks of rows with the text above each."""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from jesloo.study.files.delimited import delimited_rows
from jesloo.study.files.numerals import local_number

# The most usual first. The last two stand for any spaces, and for two or more.
SPACES, WIDE_SPACES = " ", "  "
SEPARATORS = (",", ";", "\t", "|", SPACES, WIDE_SPACES)
RULE = re.compile(r"[-=+|_:\s]*")
# A spreadsheet's errors, such as `#DIV/0!`, start with a comment's mark too.
COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|[%!@]|//")
# What stands where a number could not be written.
OVERFLOW = re.compile(r"\*{3,}|#[A-Z/0]+[!?]?|[-+]?(?:1\.#\w+|nan\(\w+\))", re.IGNORECASE)
WORD = re.compile(r'"[^"]*"(?!\S)|[^\s()]+')
NUMBER, TEXT, BLANK = "n", "t", " "


class Line(NamedTuple):
    """A line that is not blank or ruled. Only one that was split at spaces keeps its `text`."""

    number: int
    cells: list[str]
    text: str = ""

    @property
    def is_comment(self) -> bool:
        return bool(COMMENT.match(self.cells[0]))

    @property
    def kinds(self) -> str:
        """A letter for each cell up to the last that is filled: `NUMBER`, `TEXT` or `BLANK`."""
        if len(self.cells) == 1 and " " in self.cells[0]:
            return TEXT  # `1 234` on its own is two numbers, and not one.
        return "".join(map(kind_of, self.cells)).rstrip()

    def __str__(self) -> str:
        return " ".join((self.text or ", ".join(self.cells)).split())[:200]


class Block(NamedTuple):
    """Rows with nothing between them, and the lines since the block before."""

    above: list[Line]
    rows: list[Line]


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> str:
    if not cell:
        return BLANK
    return TEXT if local_number(cell)[0] is None and not OVERFLOW.fullmatch(cell) else NUMBER


def lines_of(path: Path, text: str, separator: str) -> Iterator[Line]:
    """The text's lines, as one separator splits them."""
    lines = (found[0] for found in re.finditer(r".*\n|.+", text))
    if separator not in (SPACES, WIDE_SPACES):
        return tidy(Line(*row) for row in delimited_rows(path, lines, separator))

    def cells(line: str) -> list[str]:
        if separator == WIDE_SPACES:
            return re.split(r"\s{2,}|\t", line.strip())
        return [word.strip('"') for word in WORD.findall(line)]

    return tidy(Line(number, cells(line), line) for number, line in enumerate(lines, start=1))


def tidy(lines: Iterable[Line]) -> Iterator[Line]:
    """Lines without the space around their cells, and without blank and ruled ones."""
    for number, cells, text in lines:
        cells = [cell.strip().strip("\ufeff\u200b\x1a") for cell in cells]
        if not all(map(RULE.fullmatch, cells)):
            yield Line(number, cells, text)


def blocks_of(lines: Iterable[Line]) -> list[Block]:
    """A solver's tables, among its other text. The last block has only the closing text."""
    lines = list(lines)
    kinds = ["" if line.is_comment else line.kinds for line in lines]
    blocks, with_numbers = [Block([], [])], sum(NUMBER in each for each in kinds)
    for index, line in enumerate(lines):
        block = blocks[-1]
        before, after = kinds[index - 1] if index else "", "".join(kinds[index + 1 : index + 2])
        last = block.rows[-1] if block.rows else None
        is_row = _is_row(line, kinds[index], before, after, last)
        is_row |= with_numbers == 1 and _is_a_record(line, kinds[index])
        if last is not None and not (is_row and _follows(line, last)):
            blocks.append(block := Block([], []))
        (block.rows if is_row else block.above).append(line)
    return blocks + [Block([], [])] * bool(blocks[-1].rows)


def _is_row(line: Line, kinds: str, before: str, after: str, last: Line | None) -> bool:
    """Whether a line is a row, given the kinds of cell in its neighbours and any row just above."""
    if not kinds or TEXT not in kinds:
        return bool(kinds)
    is_under_text = last is not None and before.lstrip()[0] == TEXT
    if kinds.lstrip()[0] == NUMBER:
        if last is not None and not is_under_text:  # `12 iterations done` is no row.
            return len(kinds) == len(before) or kinds[: len(before)] == before[: len(kinds)]
        return NUMBER in kinds.lstrip()[1:] and (
            kinds == after or kinds.count(NUMBER) > kinds.count(TEXT)
        )
    if any(cell.endswith((":", "=")) for cell in line.cells):  # `Elapsed: 12.5` is a name's value.
        return False
    if last is not None and is_under_text:
        is_namesake = len({re.sub(r"\d+", "0", row.cells[0]) for row in (line, last)}) == 1
        return is_namesake or len(kinds) == len(before)
    if NUMBER not in kinds or (after[:1] == NUMBER and len(after) == len(kinds)):
        return False  # It heads the numbers below, though it may have numbers of its own.
    is_headed = set(before) == {TEXT} and (len(before) >= len(kinds) > 1)
    return kinds == after or (is_headed and last is None)


def _is_a_record(line: Line, kinds: str) -> bool:
    """Whether a line that stands alone has a date or the like, and then ends with a number."""
    has_date = any(re.fullmatch(r"\d+(?:[-/:]\d+){2}", cell) for cell in line.cells)
    return has_date and kinds.endswith(NUMBER) and not line.cells[0].endswith(":")


def _follows(line: Line, last: Line) -> bool:
    """Whether a row is in the block of the one before. Only separators can mark a blank cell."""
    if line.number > last.number + 1 or (line.text and len(line.cells) != len(last.cells)):
        return False
    return {kind_of(line.cells[0]), kind_of(last.cells[0])} != {NUMBER, TEXT}
