"""The input space: between the user's units and the unit cube."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo.checks import finite, numbers, suggestion
from jesloo.errors import InputError

# A point may overshoot a bound by this share of it, as one that passed through float32 can.
BOUND_SLACK = 1e-7


class Input(NamedTuple):
    """One input's range. Equal bounds hold it fixed."""

    name: str
    low: float
    high: float
    scale: str


class Space:
    """The inputs in order. The unit cube has an axis for each one that is not fixed."""

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise InputError(f'inputs is {inputs!r}; give each a range, as in {{"x": (0, 1)}}')
        self.inputs = [_parse(name, entry) for name, entry in inputs.items()]
        self.names = [entry.name for entry in self.inputs]
        self._low = np.array([entry.low for entry in self.inputs])
        self._high = np.array([entry.high for entry in self.inputs])
        self._free = self._low < self._high
        self.varying = [entry for entry in self.inputs if entry.low < entry.high]
        self.dimension = len(self.varying)
        if not self.varying:
            raise InputError("inputs are all fixed; give at least one a low below its high")
        self._log = np.array([entry.scale == "log" for entry in self.varying])
        self._origin = self._linear(self._low)
        self._width = self._linear(self._high) - self._origin

    def to_unit(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Points in the user's units, on the unit cube."""
        return (self._linear(points) - self._origin) / self._width

    def from_unit(self, unit: NDArray[np.floating]) -> NDArray[np.float64]:
        """Points of the unit cube in the user's units, never outside the bounds."""
        values = self._origin + self._width * unit
        np.exp(values, out=values, where=self._log)
        low, high = self._low[self._free], self._high[self._free]
        points = np.tile(self._low, (*unit.shape[:-1], 1))
        inside = np.clip(values, low, high)
        points[..., self._free] = np.where(unit <= 0, low, np.where(unit >= 1, high, inside))
        return points

    def table(self, name: str, points: Any, *, within_bounds: bool) -> NDArray[np.float64]:
        """A user's points as an `(m, d)` array. A data frame's columns are matched by name."""
        if hasattr(points, "columns"):
            missing = [column for column in self.names if column not in points.columns]
            if missing:
                raise InputError(f"{name} has no column {missing[0]!r}; it needs {self.names}")
            points = points[self.names]
        table, width = numbers(name, points), len(self.names)
        if table.ndim == 1 and (width == 1 or len(table) in (0, width)):
            table = table.reshape(-1, width)
        if table.ndim != 2 or table.shape[1] != width:
            raise InputError(
                f"{name} has shape {table.shape}; give a row for each point, with the {width}"
                f" columns {self.names}"
            )
        for column, entry in zip(table.T, self.inputs, strict=True):
            _check_column(name, column, entry, within_bounds)
        return table

    def _linear(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        values = points[..., self._free]
        return np.log(values, out=values, where=self._log)


def _check_column(name: str, values: NDArray[np.float64], entry: Input, within: bool) -> None:
    low = entry.low - BOUND_SLACK * abs(entry.low)
    high = entry.high + BOUND_SLACK * abs(entry.high)
    for wrong, cause in (
        (~np.isfinite(values), "it must be finite"),
        ((entry.scale == "log") & (values <= 0), "its scale is log"),
        (within & ((values < low) | (values > high)), f"its range is {entry.low} to {entry.high}"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            raise InputError(f"{name}[{row}] has {entry.name} = {values[row]}, but {cause}")


def _parse(name: str, entry: Any) -> Input:
    place = f"inputs.{name}"
    if not isinstance(name, str) or not name:
        raise InputError(f"inputs has the name {name!r}; use text")
    if isinstance(entry, list | tuple | np.ndarray) and len(entry) == 2:
        entry = {"low": entry[0], "high": entry[1]}
    if not isinstance(entry, Mapping):
        raise InputError(f"{place} is {entry!r}; give its range as [low, high]")
    keys = ("low", "high", "scale")
    for key in entry:
        if key not in keys:
            raise InputError(f"{place}.{key} is not a known key; {suggestion(str(key), keys)}")
    for key in ("low", "high"):
        if key not in entry:
            raise InputError(f"{place}.{key} is missing; give both low and high")
    low, high = (finite(f"{place}.{key}", entry[key]) for key in ("low", "high"))
    scale = entry.get("scale", "linear")
    if scale not in ("linear", "log"):
        raise InputError(f'{place}.scale is {scale!r}; use "linear" or "log"')
    if low > high:
        raise InputError(f"{place} has low {low} above high {high}; swap them")
    if scale == "log" and low <= 0:
        raise InputError(f"{place} is on a log scale, but its low is {low}; use one above zero")
    return Input(name, low, high, scale)
