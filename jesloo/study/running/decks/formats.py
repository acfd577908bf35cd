"""How a number is written in a deck."""

import re
from typing import NamedTuple

import numpy as np

from jesloo._support.errors import InputError
from jesloo.space.inputs import Given

SPECIFICATION = re.compile(r"([<>]?)([+ ]?)(0?)(\d{1,3})?(?:(\.\d{1,2})?([eEfFgGD])|(d))?")
MOST_DIGITS = 17  # These tell any two float64 values apart.
LONGEST_PLAIN = 20  # CalculiX and Abaqus read no more of a number, and say nothing of the rest.


class Format(NamedTuple):
    """A part of Python's format language, with Fortran's `D`. A width is never overrun."""

    text: str
    width: int
    kind: str
    """Empty for as many digits as fit."""

    @classmethod
    def of(cls, text: str) -> "Format":
        found = SPECIFICATION.fullmatch(text)
        if found is None or (not (found[6] or found[7]) and (found[2] or found[3])):
            raise InputError(
                f"the format {text!r} is not known; give a width, such as 8, or a format such as"
                " 10.4f, 12.5e or 4d"
            )
        return cls(text, int(found[4] or 0), found[6] or found[7] or "")

    def written(self, value: Given, taken: int = 0, has_exponent: bool = False) -> str:
        """An integer input's value is an `int`.

        The deck may add to the number: a sign or an exponent, which have `taken` some characters.
        """
        if self.kind and isinstance(value, str):
            raise InputError(
                f"the format {self.kind} is for numbers, and not {value}; give a width"
            )
        if self.kind == "d" and not isinstance(value, int):
            raise InputError("the format d is for integer inputs; use f or e")
        if self.kind:
            text = format(value, self.text.replace("D", "E"))
            text = text.replace("E", "D") if self.kind == "D" else text
        else:
            text = value if isinstance(value, str) else _all_digits(value)
            width = self.width or LONGEST_PLAIN - taken
            if isinstance(value, float) and (len(text) > width or (has_exponent and "e" in text)):
                text = _most_digits(value, width, has_exponent) or text
            text = text.ljust(self.width) if self.text[:1] == "<" else text.rjust(self.width)
        if has_exponent and not isinstance(value, str) and re.search("[eED]", text):
            raise InputError(f"{text.strip()} would be followed by a second exponent; remove that")
        if self.width and not text.isascii():
            raise InputError(
                f"solvers count the letters of {text.strip()} in two ways; give no width"
            )
        if 0 < self.width < len(text):
            raise InputError(f"{text} does not fit in {self.width} columns; widen the field")
        return text


def _all_digits(value: float) -> str:
    """A number with a point, without which Fortran would scale `1e-05` and YAML would see text."""
    return re.sub(r"^(-?\d+)e", r"\1.0e", repr(value))


def _most_digits(value: float, width: int, is_positional: bool) -> str:
    """The nearest number that fits and has a point. It is empty if not even one digit fits."""
    texts = []
    for digits in range(min(width, MOST_DIGITS + 1)):
        texts.append(np.format_float_positional(value, digits, unique=False, trim="k"))
        exponent = np.format_float_scientific(value, digits, unique=False, trim="k", exp_digits=1)
        texts += [] if is_positional else [exponent.upper().replace("E+", "E")]
    fitting = (text for text in texts if len(text) <= width and (float(text) or not value))
    return min(fitting, key=lambda text: abs(float(text) - value), default="")
