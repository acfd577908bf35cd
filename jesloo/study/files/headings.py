"""Which of the lines above a table is its header, and which column each heading is over."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jesloo._support.errors import InputError
from jesloo.study.files.decoding import folded
from jesloo.study.files.layout import BLANK, NUMBER, WORD, Line

MARK = re.compile(r"\s*(?:[#%!]+|//)")
BRACKETED = r"\([^()]*\)|\[[^\[\]]*\]"
# A quoted heading, or a word with any unit that follows it.
HEADING = re.compile(rf'"[^"]*"(?!\S)|(?:{BRACKETED}|\S)+(?: (?:{BRACKETED})(?!\S))?')
SPACED_HEADING = re.compile(r"\S+(?: \S+)*")
SYMBOL = (
    r"(?:[pnuµμmckMG]?(?:m|s|g|N|Nm|Pa|K|W|J|V|A|Hz|L|mol|bar|Ohm)"
    r"|°[CF]?|deg[CF]?|rad|rpm|min|h|sec|in|ft|lbf?|psi|ksi|atm|%|-|1(?=/))(?:\^?-?[1-4])?"
)
UNIT = re.compile(rf"{BRACKETED}|{SYMBOL}(?:[/*.·]{SYMBOL})*")
# How Grace, and so GROMACS, names the first column and the others.
LEGEND = re.compile(r'@\s*(?:s(\d+)\s+legend|legend\s+string\s+(\d+)|xaxis\s+label)\s+"(.*)"')
# So many headings over their own columns show that a table is aligned, and not so by chance.
FEWEST_ALIGNED = 3

Columns = Callable[[list[str]], object | None]
"""From a header to where the wanted columns are in it, or None if it lacks any."""


class Header(NamedTuple):
    """A line, and its heading for each column. One that cannot be placed is blank."""

    line: Line
    headings: list[str]


def header_of(above: Sequence[Line], row: Line, columns: Columns) -> Header | None:
    """The line just above the first `row`, with rules, units and notes aside.

    It is None if that line lacks the wanted `columns`. It raises if they are in two places.
    """
    found: list[Header] = []
    only_uncommented = False
    for line in _with_legends(above, row)[::-1]:
        if only_uncommented and (line.is_comment or NUMBER in line.kinds):
            continue
        headings = headings_of(line, row)
        if headings is not None and columns(headings) is not None:
            found.append(Header(line, headings))
        elif not (found or only_uncommented) and any(
            columns(each) is not None for each in splittings(line)
        ):
            raise InputError(
                f"line {line.number}, {str(line)!r}, does not have one heading for each of the"
                f" {len(row.cells)} cells of line {row.number}; do the numbers have decimal commas,"
                " or the headings spaces?"
            )
        if is_units(line) or headings is None or (BLANK in line.kinds and not found):
            continue
        if not line.is_comment:
            break
        only_uncommented = True  # A comment may be a note that has as many words by chance.
    if len(found) > 1 and columns(found[0].headings) != columns(found[1].headings):
        upper, lower = found[1].line, found[0].line
        raise InputError(
            f"the header may be line {upper.number}, {str(upper)!r}, or line {lower.number},"
            f" {str(lower)!r}; remove one"
        )
    return found[0] if found else None


def headings_of(line: Line, row: Line) -> list[str] | None:
    """A line's heading for each of the row's columns; None if it does not have those."""
    if not line.text:
        headings = splittings(line)[0]
        return headings if len(headings) >= len(row.kinds) else None
    ways = splittings(line, "(" in row.text)
    if len(row.cells) > max(map(len, ways[:2])) and not _mark_is_a_heading(line, row):
        return None
    fitting = [each for each in ways if len(each) == len(row.cells)]
    aligned, is_crowded = _aligned(line, row)
    # The words of `Top Xtr Bot Xtr` may be as many as the columns by chance.
    if fitting and not is_crowded and len(set(fitting[0])) == len(row.cells):
        return fitting[0]
    if fitting and fitting[0] == splittings(line)[1]:
        return fitting[0]
    return aligned + [""] * (len(row.cells) - len(aligned)) if aligned else None


def splittings(line: Line, has_vectors: bool = False) -> list[list[str]]:
    """The ways in which a line may be a list of headings, the likeliest first."""
    if not line.text:
        # A workbook's `1.234` comes with an exponent.
        first, *rest = (re.sub(r"^(-?\d+\.\d{3})e0$", r"\1", folded(cell)) for cell in line.cells)
        return [[_unmarked(first).strip(), *rest], [first, *rest]]
    text = _unmarked(line.text)
    ways = [
        (WORD if has_vectors else HEADING).findall(text),
        SPACED_HEADING.findall(text),
        HEADING.findall(line.text),  # The mark may be a heading, or the start of one.
    ]
    return [[folded(heading.strip('"')) for heading in way] for way in ways]


def is_units(line: Line) -> bool:
    """Whether a line holds only units, as one below a header may."""
    words = (
        re.findall(rf"{BRACKETED}|\S+", _unmarked(line.text)) if line.text else splittings(line)[0]
    )
    return all(UNIT.fullmatch(word) for word in words if word)


def _unmarked(text: str) -> str:
    """Text with spaces in place of a comment's mark, so that its columns stay where they are."""
    return MARK.sub(lambda found: " " * len(found[0]), text, count=1) if MARK.match(text) else text


def _mark_is_a_heading(line: Line, row: Line) -> bool:
    """Whether a `#` stands apart and over a column, as each other word does."""
    words, cells = (list(WORD.finditer(each.text.expandtabs())) for each in (line, row))
    return (
        len(words) == len(cells)
        and re.match(rf"{MARK.pattern}\s\s", line.text.expandtabs()) is not None
        and all(
            a.start() < b.end() and b.start() < a.end() for a, b in zip(words, cells, strict=True)
        )
    )


def _aligned(line: Line, row: Line) -> tuple[list[str], bool]:
    """The first headings, while each is one word over its own column; and whether the next has
    more words than columns below it. The last never counts, as unnamed columns may precede its own.
    """
    cells = [found.span() for found in WORD.finditer(row.text.expandtabs())]
    names: list[str] = []
    below, words = [0], [""]
    for found in list(SPACED_HEADING.finditer(_unmarked(line.text.expandtabs())))[:-1]:
        start, end = found.span()
        below = [at for at, (left, right) in enumerate(cells) if left < end and start < right]
        words = HEADING.findall(found[0])
        if len(words) > 1 or below != [len(names)]:
            break
        names.append(folded(words[0].strip('"')))
    if len(names) < FEWEST_ALIGNED or "(" in row.text:
        return [], False
    return names, 0 < len(below) < len(words)


def _with_legends(above: Sequence[Line], row: Line) -> list[Line]:
    """The lines; or if they name the columns in Grace's way, one line of those names."""
    names = [""] * len(row.cells)
    for line in above:
        if found := LEGEND.match(line.text.strip()):
            column = int(found[1] or found[2] or -1) + 1
            names[column : column + 1] = [found[3]] * (column < len(names))
    return [Line(above[-1].number, names)] if any(names[1:]) else list(above)
