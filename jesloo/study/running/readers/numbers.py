"""Whole numbers among a solver's other text. The start of one is never taken for it."""

import re

import numpy as np
from numpy.typing import NDArray

from jesloo._support.errors import InputError
from jesloo.space.outputs import MOST_VALUES, Output
from jesloo.study.files.numerals import AMBIGUOUS, TYPOGRAPHY, plain_number

LONGEST_QUOTE = 200
POINTED = r"(?:\d+\.\d*|\.\d+)"
DIGITS = rf"(?:{POINTED}|\d+)"
NUMBER = re.compile(
    rf"[-+]?(?:{DIGITS}(?:[ed][-+]?\d+)?|(?:nan(?:\(ind\))?|inf(?:inity)?)(?!\w))", re.IGNORECASE
)
START = r"(?<![a-zA-Z_\d.])"
# Other ways to write an exponent: as Nastran does, and Fortran if it has three digits; with a
# blank for its plus sign; and as a power of ten.
EXPONENTS = [
    re.compile(rf"{START}({mantissa}){exponent}", re.IGNORECASE)
    for mantissa, exponent in (
        (POINTED, r"([-+]\d{1,3})(?![\w.:/])"),
        (POINTED, r"e {1,2}([-+]?\d{1,3})(?![\w.])"),
        (
            DIGITS,
            r" ?[x\u00d7*\u00b7] ?10 ?(?:\^|\*\*) ?(?:[({]([-+]?\d+)[)}]|([-+]?\d+)(?![\d.]))",
        ),
    )
]
# XFOIL's `0.750 e 6` is one number, and `137.5 E1` may be a number and a name.
SPACED = re.compile(rf"{START}([-+]?{DIGITS}) {{1,2}}e {{0,2}}([-+]?\d{{1,3}})(?![\w.])", re.I)
# In fixed columns, a number's sign may be all that parts it from the one before.
TOUCHING = re.compile(
    rf"(?<!\S)(?>{NUMBER.pattern})(?:(?=[-+]{POINTED})(?>{NUMBER.pattern}))+(?!\S)", re.I
)
# A count and a value, as in a namelist.
REPEATED = re.compile(rf"{START}(\d+)\*((?>{NUMBER.pattern}))(?![\w.^*])", re.I)
ONLY_NUMBERS = re.compile(
    rf"(?:[\s,;\[\]()]*+(?>{NUMBER.pattern})(?![\w.]|[-+]\d+(?![\d.])))*+[\s,;\[\]()]*+", re.I
)
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+(?:[ed][-+]?\d+)?", re.IGNORECASE)
# A number in groups of three digits, which may as well be several numbers.
IN_GROUPS = re.compile(r"[-+]?[1-9]\d{0,2}(?:(?:[ ,]\d{3})+|(?:\.\d{3})+,\d+)(?![\deE])")
# What may follow a number and change its meaning: more digits, as in a date or a fraction; half an
# exponent or a power; an imaginary part; or a prefix of the SI's, as circuit simulators write them.
AMBIGUOUS_END = re.compile(
    r"[.:/'_(^]\d|\.?#|[eEdD][-+]?(?![a-zA-Z])|(?:[fpnuµμmkKMGT]|(?i:meg))(?![a-zA-Z/]|[23]\b)"
    r"|[x\u00d7*\u00b7^]+[-+.\d]|[ij]\b| ?[x\u00d7*\u00b7] ?10(?![\d.])| / \d"
    r"|[\u2070-\u207b\u00b2\u00b3\u00b9]"
    r"|[-+]\d+(?![\d.])| ?[-+] ?[\d.]+(?:[eE][-+]?\d+)?[ij]\b"
)


def in_plain_notation(text: str) -> str:
    """Text in which each exponent follows an `e`, and a space parts numbers that touched."""
    text = text.translate(TYPOGRAPHY)
    for form in EXPONENTS:
        text = form.sub(lambda found: f"{found[1]}e{found[found.lastindex or 0]}", text)
    return TOUCHING.sub(lambda found: " ".join(NUMBER.findall(found[0])), text)


def check_exponents(text: str, place: str = "") -> None:
    """Raise if a text has a number that may go on past a space."""
    if found := SPACED.search(text):
        raise InputError(
            f"{place}{found[0]!r} can be read in more than one way, as {found[1]} or as"
            f" {found[1]}e{found[2]}; use a pattern whose group takes the one that is meant"
        )


def first_number(text: str) -> float | None:
    """The number that a text starts with, if it does. A unit or anything else may follow."""
    plain = REPEATED.sub(r"\2", in_plain_notation(text))
    if (found := DECIMAL_COMMA.match(plain) or NUMBER.match(plain)) is None:
        return None
    check_exponents(plain if SPACED.match(plain) else "")
    rest, grouped = plain[found.end() :], IN_GROUPS.match(plain)
    if grouped or ("," in found[0] and re.match(r"[,.]\d", rest)) or AMBIGUOUS_END.match(rest):
        raise InputError(
            f"{quoted(text)} can be read in more than one way, as {found[0]} or as a longer number;"
            " use a pattern that takes only the number"
        )
    return _value(found[0])


def numbers_in(text: str, output: Output) -> NDArray[np.float64] | None:
    """All of a text's numbers, in the output's shape if they fill it. None if it has words too."""
    text = REPEATED.sub(_repeated, in_plain_notation(text))
    if not ONLY_NUMBERS.fullmatch(text):
        return None
    words = re.findall(r"[^\s;]+", text) if "," in text and "." not in text else []
    if words and all(DECIMAL_COMMA.fullmatch(word) or NUMBER.fullmatch(word) for word in words):
        if output.size < 0:
            raise InputError(f"in {quoted(text)}, a comma may be a decimal mark or a separator")
        is_clear = not all(AMBIGUOUS.fullmatch(word) for word in words if "," in word)
        if len(words) == output.size and is_clear:
            text = text.replace(",", ".")
    rows = [row for line in text.split("\n") if (row := NUMBER.findall(line))]
    values, widths = [_value(word) for row in rows for word in row], set(map(len, rows))
    sides = [side for side in output.shape if side != 1]
    if (
        len(values) == output.size
        and len(widths) == 1
        and widths <= {*sides[:-1]} - {1, *sides[-1:]}
    ):
        raise InputError(
            f"it has {len(rows)} rows of {len(rows[0])} numbers, and the shape is {output.shape},"
            " so it may be transposed; write it with its last axis along each line"
        )
    return shaped(np.array(values, np.float64), output)


def shaped(values: NDArray[np.float64], output: Output) -> NDArray[np.float64]:
    """A list of values in the output's shape, with the last axis fastest, if they fill it."""
    return values.reshape(output.shape) if values.shape == (output.size,) else values


def quoted(text: str) -> str:
    """Text in quotes, cut to a length that a message can hold."""
    return repr(text.strip()[:LONGEST_QUOTE])


def _repeated(found: re.Match[str]) -> str:
    is_sound = len(found[1]) < len(str(MOST_VALUES))
    return " ".join([found[2]] * int(found[1])) if is_sound else found[0]


def _value(word: str) -> float:
    value = plain_number(word.replace(",", "."))
    return np.nan if value is None else value  # Windows writes -nan(ind).
