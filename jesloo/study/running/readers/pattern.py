"""What a regular expression's group holds."""

import re
from dataclasses import dataclass
from pathlib import Path

from jesloo._support.arrays import Floats
from jesloo._support.errors import InputError
from jesloo.space.outputs import Output
from jesloo.study.files.decoding import text_of
from jesloo.study.running.readers.numbers import NUMBER, SPACED, numbers_in, quoted
from jesloo.study.running.readers.rule import Found

REACH = 40  # No number is longer.
WHOLE_NUMBER = re.compile(rf"(?<![\w.])(?>{NUMBER.pattern})(?![\d.]\d)", re.IGNORECASE)


@dataclass(frozen=True)
class Pattern:
    """The last match gives the output. If that does not fill an array, all the matches do."""

    expression: str

    def __post_init__(self) -> None:
        try:
            groups = re.compile(self.expression).groups
        except re.error as error:
            raise InputError(f"pattern is not a regular expression: {error}") from None
        if groups > 1:
            raise InputError(
                f"pattern has {groups} groups; put only the number in (...), and use (?:...) for"
                " the rest"
            )

    def read(self, path: Path, output: Output) -> Found:
        text = text_of(path, self.expression)
        if not (matches := list(re.finditer(self.expression, text, re.MULTILINE))):
            raise InputError(f"{path} has nothing that matches {self.expression!r}")
        index = text.count("\n", 0, matches[-1].start())
        try:
            values, place = _numbers(matches[-1:], output), f"line {index + 1}, by its pattern"
            if output.shape and values.size != output.size:
                values = _numbers(matches, output)
                place = f"{len(matches)} matches of its pattern, up to line {index + 1}"
        except InputError as error:
            raise InputError(f"{path}, line {index + 1}: {error}") from None
        return Found(values, place, text.split("\n", index + 1)[index])


def _numbers(matches: list[re.Match[str]], output: Output) -> Floats:
    held = "\n".join(map(_whole, matches))
    if (values := numbers_in(held, output)) is None or not values.size:
        raise InputError(f"the pattern takes {quoted(held)}, which is not a number")
    return values


def _whole(found: re.Match[str]) -> str:
    """What the group holds. It raises if that starts or ends inside a number.

    A group that takes just `0.750 e 6` says that this is one number.
    """
    held, ends = found[found.re.groups] or "", found.span(found.re.groups)
    for end in ends if held else ():
        for number in WHOLE_NUMBER.finditer(found.string, max(end - REACH, 0), end + REACH):
            if number.start() < end < number.start() + len(number[0].rstrip(".")):
                raise InputError(
                    f"the pattern takes {quoted(held)}, which is only a part of {number[0]}; let"
                    r" its group take the whole number, as (\S+) does"
                )
    return f"{spaced[1]}e{spaced[2]}" if (spaced := SPACED.fullmatch(held.strip())) else held
