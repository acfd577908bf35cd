"""An input that takes one of some names, which have no order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np

from jesloo._support.arrays import Floats
from jesloo._support.checks import MOST_CHOICES, check_keys, finite, text
from jesloo._support.errors import InputError
from jesloo.space.inputs import Faults, Given, InputDescription, Integer
from jesloo.space.rows import position_of


@dataclass(frozen=True)
class Choice(Integer):
    """An array of points holds a choice's position, from 0. All else holds its name."""

    properties: dict[str, dict[str, Given]] = field(hash=False)
    """What a deck may use of each choice, by its name."""

    @property
    def choices(self) -> list[str]:
        return list(self.properties)

    def given(self, value: float) -> str:
        return self.choices[round(value)]

    def number(self, given: Given) -> float:
        """A name that is a number may come as one, as it does from a spreadsheet."""
        return position_of(self.name, self.choices, given)

    def fields(self, value: float) -> dict[str, Given]:
        own = self.properties[self.given(value)].items()
        return {self.name: self.given(value)} | {f"{self.name}.{key}": each for key, each in own}

    def faults(self, values: Floats, as_runs: bool) -> Faults:
        cause = f"it is one of {self.choices}, or in an array that one's position, from 0"
        return [(~np.isin(values, range(len(self.choices))), cause)]

    def description(self) -> InputDescription:
        return {"choices": {name: dict(own) for name, own in self.properties.items()}}

    def range_in_words(self) -> str:
        return ", ".join(self.choices)

    def scale_in_words(self) -> str:
        return "fixed" if self.is_fixed else "choice"


def is_choice(entry: object) -> bool:
    """Whether a user's entry is a list of names, or a table with `choices`."""
    if isinstance(entry, list | tuple | np.ndarray):
        return bool(len(entry)) and all(isinstance(name, str) for name in entry)
    return isinstance(entry, Mapping) and "choices" in entry


def choice_of(name: str, entry: Any) -> Choice:
    """Check a user's entry."""
    place = f"inputs.{name}"
    if not isinstance(entry, Mapping):
        if len(entry) == 2 and all(map(_is_a_number, entry)):
            raise InputError(
                f"{place} is {list(entry)}; give a range without quotes, or names as"
                f" {{'choices': {list(entry)}}}"
            )
        entry = {"choices": list(entry)}
    check_keys(place, entry, ["choices"])
    given = entry["choices"]
    if not isinstance(given, Mapping | list | tuple) or not 0 < len(given) <= MOST_CHOICES:
        raise InputError(f"{place}.choices is {given!r:.80}; give 1 to {MOST_CHOICES} names")
    names = [text(f"a choice of {name}", each) for each in given]
    for each in names:
        if not each or each != each.strip():
            raise InputError(f"{place} has the choice {each!r}; use text with no space at its ends")
        if names.count(each) > 1:
            raise InputError(f"{place} has the choice {each!r} twice")
    tables = given if isinstance(given, Mapping) else {each: {} for each in names}
    properties = {each: _properties(f"{place}.choices.{each}", tables[each]) for each in names}
    for each, own in properties.items():
        if lacking := [key for other in properties.values() for key in other if key not in own]:
            raise InputError(f"{place}.choices.{each} has no {lacking[0]}, as another does; add it")
    return Choice(name, 0, len(names) - 1, "linear", properties)


def _properties(place: str, table: object) -> dict[str, Given]:
    if not isinstance(table, Mapping):
        raise InputError(f'{place} is {table!r:.80}; give its properties, as in {{"E": 210e9}}')

    def checked(key: str, value: object) -> Given:
        if isinstance(value, str):
            return text(f"{place}.{key}", value)
        number = finite(f"{place}.{key}", value)
        return int(value) if isinstance(value, Integral) else number

    return {text(f"a key of {place}", key): checked(key, value) for key, value in table.items()}


def _is_a_number(name: str) -> bool:
    try:
        return bool(np.isfinite(float(name)))
    except ValueError:
        return False
