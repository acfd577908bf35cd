"""The number after a name, as in `Cd = 0.42`."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, takewhile
from pathlib import Path
from typing import NamedTuple

from jesloo._support.errors import InputError
from jesloo.space.outputs import Output
from jesloo.study.files.decoding import text_of
from jesloo.study.files.headings import BRACKETED, UNIT
from jesloo.study.files.layout import OVERFLOW
from jesloo.study.running.readers.numbers import (
    NUMBER,
    REPEATED,
    SPACED,
    check_exponents,
    first_number,
    in_plain_notation,
    numbers_in,
    quoted,
)
from jesloo.study.running.readers.rule import Found

LONGEST_NAME = 120
# The words of a name are parted by one space at most. Punctuation, a number or a gap ends it.
WORD = r"[^\s,;:=|\[\]()<>\"'{}#]+"
WORDS_BEFORE = re.compile(rf"(?:{WORD} )+$")
WORDS_AFTER = re.compile(rf"(?: ?(?:{BRACKETED})| ?(?![-+]?[.\d]){WORD})+(?=\s*[=:])")
UNIT_AFTER = re.compile(rf" (?:{BRACKETED})")
# What makes a name part of another quantity's, as in `CL/CD`, `x-force` or `max(p)`.
JOINED = re.compile(r"(?:[\w)\]](?:[-+.(]| ?[/*^] ?)|\w)$")
# With one of these before it, a name may be that of the same quantity.
QUALIFIERS = {"final", "converged", "last"}


class _Statement(NamedTuple):
    """A whole name that has the label in it, and the rest of its line."""

    name: str
    is_exact: bool
    has_sign: bool
    row: int
    rest: str


@dataclass(frozen=True)
class Label:
    """The value of a name's last use, even if it has none: earlier ones are unconverged values.

    A whole name comes first. Without one, the label may end a longer name, if only one has it.
    """

    text: str
    index: int | None = None
    """Which of the numbers after it, from 1."""
    whole_only: bool = False

    def read(self, path: Path, output: Output) -> Found:
        lines = text_of(path, self.text).split("\n")
        last, *others = self._last_of_each_name(path, lines)
        value = self._value(path, lines, last, output)
        for other in others:
            if not last.is_exact or str(self._value(path, lines, other, output)) != str(value):
                shown = (f"{quoted(lines[at.row])} on line {at.row + 1}" for at in (last, other))
                raise InputError(
                    f"{path} has both {' and '.join(shown)}; make the label {self.text!r} longer"
                )
        return Found(value, f"line {last.row + 1}, after {self.text!r}", lines[last.row])

    def _last_of_each_name(self, path: Path, lines: list[str]) -> list[_Statement]:
        """The statement that the label means, and then any that it may mean as well."""
        found = list(self._statements(lines))
        if self.text.rstrip()[-1] in "=:":
            signed = [each for each in found if each.has_sign]
            unsigned = [each for each in found if NUMBER.match(each.rest.lstrip(" \t(["))]
            is_exact_signed = any(each.is_exact for each in signed)
            found = signed if is_exact_signed else sorted(signed + unsigned, key=lambda at: at.row)
        by_name = {each.name: each for each in found}.values()
        exact = [each for each in by_name if each.is_exact]
        qualified = [each for each in by_name if each.name.split()[0].lower() in QUALIFIERS]
        if exact:
            return [exact[0], *(each for each in qualified if not each.is_exact)]
        if chosen := qualified if self.whole_only else list(by_name):
            return chosen
        raise InputError(f"{path} has no {self.text!r}")

    def _statements(self, lines: list[str]) -> Iterator[_Statement]:
        """Each use of the label. Its spacing may differ, and so may a closing `=` or `:`."""
        pieces = re.findall(r"[=:]|[^\s=:]+", self.text.rstrip("=: \t") or self.text)
        end = r"(?!\w)" if re.search(r"\w$", pieces[-1]) else ""
        label = re.compile(r"\s*".join(map(re.escape, pieces)) + end)
        for index, line in enumerate(lines):
            for found in label.finditer(line) if pieces[0] in line else ():
                before = line[max(found.start() - LONGEST_NAME, 0) : found.start()]
                rest = line[found.end() :]
                if re.match(r"\w", pieces[0]) and JOINED.search(before):
                    continue
                more = WORDS_AFTER.match(rest[:LONGEST_NAME])
                more = None if more and _is_a_value(more[0].split()[0]) else more
                if more and not UNIT_AFTER.fullmatch(more[0]):
                    continue  # The name goes on, as `Cd(f)` does.
                rest, prefix = rest[more.end() if more else 0 :], _prefix(before, line)
                sign = re.match(r"\s*[=:]", rest)
                rest = rest[sign.end() if sign else 0 :]
                if prefix and not sign and re.match(r"\s*[^\W\d]", rest):
                    continue  # A sentence only mentions it.
                name = f"{prefix}{self.text}{more[0] if more else ''}"
                yield _Statement(name, name == self.text, bool(sign), index, rest)

    def _value(self, path: Path, lines: list[str], found: _Statement, output: Output) -> object:
        try:
            return _following(found.rest, islice(lines, found.row + 1, None), output, self.index)
        except InputError as error:
            place = f"{path}, line {found.row + 1}"
            raise InputError(f"{place}: after {self.text!r}, {error}") from None


def _is_a_value(word: str) -> bool:
    return bool(NUMBER.fullmatch(word) or OVERFLOW.fullmatch(word))


def _prefix(before: str, line: str) -> str:
    """The words of a name that stand before the label, with the mark of a comment that it is in."""
    words = found[0].split() if (found := WORDS_BEFORE.search(before)) else []
    own = list(takewhile(lambda word: re.match(r"[^\W\d]", word), reversed(words)))[::-1]
    if own and len(own) < len(words) and UNIT.fullmatch(own[0]):  # It is the last number's unit.
        own = own[1:]
    return "# " * line.lstrip().startswith("#") + "".join(f"{word} " for word in own)


def _following(first: str, later: Iterator[str], output: Output, index: int | None) -> object:
    """An array runs on for as long as whole lines hold only numbers."""
    any_list = Output("")
    more = takewhile(lambda line: numbers_in(line, any_list) is not None, later)
    value: object
    if output.shape:
        block = "\n".join([first.rstrip(" /") if "*" in first or "," in first else first, *more])
        value = numbers_in(block, output) if block.strip() else None
    elif index is not None:
        value = _nth(" ".join([first, *more]), index)
    elif first.strip():
        value = first_number(first.strip())
    else:
        value = next((numbers_in(line, output) for line in more if line.strip()), None)
    if value is None:
        shown = quoted(first) if first.strip() else "nothing"
        raise InputError(f"there is {shown}, and not {'numbers' if output.shape else 'a number'}")
    return value


def _nth(text: str, index: int) -> float | None:
    """A line's number by its place among them. An overflow's mark holds a place too."""
    plain = in_plain_notation(text)
    if re.search(r"(?<![\d.,])\d+,\d+(?![\d.,])", plain):
        raise InputError(f"a comma in {quoted(text)} may be a decimal mark or a separator")
    spaced, words = SPACED.search(plain), []
    known = plain[: spaced.start()] if spaced else plain
    for word in re.split(r"[\s,;=()\[\]]+|(?<!\d):", known):
        count, value = found.groups() if (found := REPEATED.fullmatch(word)) else (1, word)
        if NUMBER.match(value) or OVERFLOW.fullmatch(value):
            words += [value] * min(int(count), index)
    if len(words) < index:
        check_exponents(plain)
        raise InputError(f"there are {len(words)} numbers, and index is {index}")
    return first_number(words[index - 1])
