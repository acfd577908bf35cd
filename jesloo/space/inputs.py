"""The kinds of input. Each maps its own values to an axis of the unit cube, and back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from types import ModuleType
from typing import TypedDict, TypeVar

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.special import ndtri

from jesloo._support.arrays import Floats
from jesloo._support.checks import check_keys, finite, text
from jesloo._support.errors import InputError
from jesloo.space.distributions import (
    SCORES,
    TABLE,
    Described,
    check_reach,
    described,
    is_distribution,
    quantiles,
)
from jesloo.space.labels import quantity

# Past this, float64 skips whole numbers.
LARGEST_INTEGER = 2**53
KEYS = ("low", "high", "scale", "integer", "distribution", "unit")
# A distribution's axis leaves the linear scale if its middle 80% takes less of it than this. A
# normal's takes 0.21, and an exponential's 0.11.
LEAST_SHARE = 0.07
BOUND_DIGITS = 3
# A point may overshoot a bound by this share of it, as one that passed through float32 can.
BOUND_SLACK = 1e-7
# An existing run may lie this many ranges outside an input's. Further out, the units are likely to
# be wrong, and the run could say nothing of the space.
FURTHEST = 10

Values = TypeVar("Values", float, Floats, Array)
Given = float | str
"""An input's value as a person or a deck is given it."""
Faults = list[tuple[NDArray[np.bool_], str]]
"""For each rule, which values break it, and why."""


class InputDescription(TypedDict, total=False):
    """An input as the journal and `Study.inputs` give it. A number has the first four keys."""

    low: float
    high: float
    scale: str
    integer: bool
    distribution: Described
    unit: str
    choices: dict[str, dict[str, Given]]


@dataclass(frozen=True)
class Input:
    """A continuous range, on a linear or a log scale. Equal bounds hold it fixed."""

    name: str
    low: float
    high: float
    scale: str
    unit: str = field(default="", kw_only=True)

    @property
    def choices(self) -> list[str]:
        """The names that it takes; none if it is a number."""
        return []

    @property
    def is_fixed(self) -> bool:
        return self.low == self.high

    @property
    def size(self) -> float:
        """How many values the input can take."""
        return math.inf

    @cached_property
    def axis(self) -> tuple[float, float]:
        """Where the unit interval starts on the input's scale, and its width there."""
        origin, end = (float(self.to_scale(bound)) for bound in self._ends())
        return origin, end - origin

    def encode(self, values: Values, module: ModuleType = np) -> Values:
        """Values as places on the unit interval. `module` is NumPy, or JAX's."""
        origin, width = self.axis
        return (self.to_scale(values, module) - origin) / width

    def decode(self, unit: NDArray[np.floating], within_bounds: bool = True) -> Floats:
        """The nearest values that can be run. The ends of the interval give the bounds exactly."""
        origin, width = self.axis
        values = self.from_scale(origin + width * unit.astype(np.float64))
        inside = np.where(unit >= 1, self.high, np.clip(values, self.low, self.high))
        inside = np.where(unit <= 0, self.low, inside)
        return inside if within_bounds else np.where((unit < 0) | (unit > 1), values, inside)

    def to_scale(self, values: Values, module: ModuleType = np) -> Values:
        """Values on the scale that is linear along the axis."""
        return module.log(values) if self.scale == "log" else values

    def from_scale(self, values: Floats) -> Floats:
        return np.exp(values) if self.scale == "log" else values

    def contains(self, value: float) -> bool:
        """Whether a value is within the bounds, but for rounding."""
        low, high = self.low, self.high
        return low - BOUND_SLACK * abs(low) <= value <= high + BOUND_SLACK * abs(high)

    def given(self, value: float) -> Given:
        """A value as a simulator or a table is given it."""
        return value

    def number(self, given: Given) -> float:
        """The inverse of `given`."""
        return float(given)

    def fields(self, value: float) -> dict[str, Given]:
        """What a deck may name of it."""
        return {self.name: self.given(value)}

    def faults(self, values: Floats, as_runs: bool) -> Faults:
        """Values `as_runs` must also be such as a simulator could have been given."""
        reach = FURTHEST * (self.high - self.low) + BOUND_SLACK * abs(self.high)
        low, high = self.low - reach, self.high + reach
        if self.scale == "log":
            with np.errstate(over="ignore"):
                factor = np.float64(self.high / self.low) ** FURTHEST * (1 + BOUND_SLACK)
                low, high = float(self.low / factor), float(self.high * factor)
        far = f"its range is {self.low} to {self.high}; is it in the same units?"
        far = f"it is fixed at {self.low}" if self.is_fixed else far
        return [
            (~np.isfinite(values), "it must be finite"),
            ((self.scale == "log") & (values <= 0), "its scale is log"),
            (as_runs & ((values < low) | (values > high)), far),
        ]

    def knots(self) -> Floats | None:
        """Where the axis has the normal `SCORES`; None if it is uniform."""
        return None

    def description(self) -> InputDescription:
        """What `input_of` turns back into the same."""
        plain = InputDescription(low=self.low, high=self.high, scale=self.scale, integer=False)
        return plain | {"unit": self.unit} if self.unit else plain

    def in_words(self, value: float) -> str:
        """A value with its name and unit."""
        given = self.given(value)
        return f"{self.name} = {given if isinstance(given, str) else quantity(given, self.unit)}"

    def range_in_words(self) -> str:
        return f"{self.low:g} to " * (not self.is_fixed) + quantity(self.high, self.unit, 6)

    def scale_in_words(self) -> str:
        return "fixed" if self.is_fixed else self.scale

    def distribution_in_words(self) -> str:
        return "uniform"

    def _ends(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class Integer(Input):
    """Whole numbers. The axis reaches half a step past each bound, so the ends get a fair share."""

    @property
    def size(self) -> float:
        return int(self.high - self.low) + 1

    def decode(self, unit: NDArray[np.floating], within_bounds: bool = True) -> Floats:
        return np.rint(super().decode(unit, within_bounds)) + 0.0  # The sum turns -0 into 0.

    def given(self, value: float) -> Given:
        return int(value) if value % 1 == 0 else value

    def faults(self, values: Floats, as_runs: bool) -> Faults:
        fractional = as_runs & (values != np.rint(values))
        return [*super().faults(values, as_runs), (fractional, "it is an integer input")]

    def description(self) -> InputDescription:
        return super().description() | {"integer": True}

    def scale_in_words(self) -> str:
        return f"{super().scale_in_words()}, integer"

    def _ends(self) -> tuple[float, float]:
        return self.low - 0.5, self.high + 0.5


@dataclass(frozen=True)
class Uncertain(Input):
    """A range with a distribution. Its scale may be `"asinh"`, which suits two heavy tails."""

    distribution: Described = field(hash=False)
    quantiles: tuple[float, ...] = field(repr=False)
    """The distribution's, at the normal `SCORES`."""

    def to_scale(self, values: Values, module: ModuleType = np) -> Values:
        if self.scale != "asinh":
            return super().to_scale(values, module)
        centre, width = self.middle
        return module.arcsinh((values - centre) / width)

    def from_scale(self, values: Floats) -> Floats:
        if self.scale != "asinh":
            return super().from_scale(values)
        centre, width = self.middle
        return centre + width * np.sinh(values)

    def knots(self) -> Floats:
        return np.clip(self.encode(np.array(self.quantiles)), 0, 1)

    def description(self) -> InputDescription:
        return super().description() | {"distribution": self.distribution}

    def distribution_in_words(self) -> str:
        """The distribution, with SciPy's names."""
        parameters = dict(self.distribution)
        name = str(parameters.pop("name"))
        if name == TABLE or not parameters:
            return name
        return f"{name}({', '.join(f'{key} = {value:.6g}' for key, value in parameters.items())})"

    @cached_property
    def middle(self) -> tuple[float, float]:
        """The median, and the width of the range from a normal score of -1 to 1."""
        low, centre, high = np.interp([-1, 0, 1], SCORES, self.quantiles).tolist()
        return centre, high - low


def one_value(place: str, value: object) -> Given:
    """A user's value of an input: a number, or a choice's name."""
    if not isinstance(value, str | Real):
        raise InputError(f"{place} is {value!r:.80}; give one value: a number, or a choice's name")
    return str(value) if isinstance(value, str | bool) else finite(place, value)


def input_of(name: str, entry: object) -> Input:
    """Check a user's entry."""
    place = f"inputs.{name}"
    if isinstance(entry, list | tuple | np.ndarray) and len(entry) == 2:
        entry = {"low": entry[0], "high": entry[1]}
    if is_distribution(entry):
        entry = {"distribution": entry}
    if not isinstance(entry, Mapping):
        raise InputError(f"{place} is {entry!r}; give its range as [low, high], or a list of names")
    given = entry.get("distribution")
    is_plain = given is None or (given == "uniform" and entry.keys().isdisjoint(["loc"]))
    if is_plain:
        check_keys(place, entry, KEYS)
    found = _ranged(name, entry, ("linear", "log")) if is_plain else _uncertain(name, entry)
    return replace(found, unit=text(f"{place}.unit", entry.get("unit")))


def _ranged(name: str, entry: Mapping[str, object], scales: tuple[str, ...]) -> Input:
    place = f"inputs.{name}"
    for key in ("low", "high"):
        if key not in entry:
            raise InputError(f"{place}.{key} is missing; give both low and high")
    low, high = (finite(f"{place}.{key}", entry[key]) for key in ("low", "high"))
    scale = entry.get("scale", "linear")
    if scale not in scales:
        raise InputError(f'{place}.scale is {scale!r}; use "linear" or "log"')
    if low > high:
        raise InputError(f"{place} has low {low} above high {high}; swap them")
    if scale == "log" and low <= 0:
        raise InputError(f"{place} is on a log scale, but its low is {low}; use one above zero")
    integer = entry.get("integer", False)
    if not isinstance(integer, bool | np.bool_):
        raise InputError(f"{place}.integer is {integer!r}; use true or false")
    if integer and (low % 1 or high % 1 or max(-low, high) >= LARGEST_INTEGER):
        raise InputError(f"{place} is an integer input from {low} to {high}; use whole bounds")
    return (Integer if integer else Input)(name, low, high, str(scale))


def _uncertain(name: str, entry: Mapping[str, object]) -> Uncertain:
    """`low` and `high` truncate it. One that is not given is where its tail ends."""
    place = f"inputs.{name}"
    # As text, `scale` is the axis's. As a number, it is SciPy's parameter.
    own = {k: v for k, v in entry.items() if k in KEYS and (k != "scale" or isinstance(v, str))}
    parameters = {key: value for key, value in entry.items() if key not in own}
    distribution = described(place, entry["distribution"], parameters)
    if own.get("integer"):
        raise InputError(f"{place} is an integer input, which cannot have a distribution")
    low, high = (
        end if own.get(key, end) == end else finite(f"{place}.{key}", own[key])
        for key, end in (("low", -math.inf), ("high", math.inf))
    )
    if low > high:
        raise InputError(f"{place} has low {low} above high {high}; swap them")
    if isinstance(entry["distribution"], str):
        check_reach(place, distribution, low, high, has_scale="scale" in parameters)
    values = quantiles(place, distribution, low, high)
    low, high = (
        bound if math.isfinite(bound) else _rounded(end, float(np.median(values)))
        for bound, end in ((low, values[0]), (high, values[-1]))
    )
    chosen = {"scale": _scale_for(distribution, values, low, high)} | own
    ranged = _ranged(name, chosen | {"low": low, "high": high}, ("linear", "log", "asinh"))
    values = quantiles(place, distribution, low, high)
    return Uncertain(
        name, ranged.low, ranged.high, ranged.scale, distribution, tuple(values.tolist())
    )


def _rounded(end: float, median: float) -> float:
    """To a few digits, so that it reads well and another machine agrees."""
    size = min(abs(end - median), abs(end) or math.inf)
    return round(float(end), BOUND_DIGITS - math.floor(math.log10(size))) if size else float(end)


def _scale_for(distribution: Described, values: Floats, low: float, high: float) -> str:
    middle = np.interp(ndtri([0.1, 0.9]), SCORES, values)
    if low > 0 and distribution["name"] in ("lognorm", "loguniform", "reciprocal"):
        return "log"
    if np.ptp(middle) >= LEAST_SHARE * (high - low):
        return "linear"
    shares = np.diff(np.log([*middle, high])) / math.log(high / low) if low > 0 else [0, 0]
    if shares[0] < LEAST_SHARE:
        return "asinh"
    # A log may instead squeeze the top tenth, which holds the variance, as it does a gamma's.
    return "log" if shares[1] >= LEAST_SHARE else "linear"
