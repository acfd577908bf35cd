"""The input space: between the user's units and the unit cube."""

import heapq
import math
from collections.abc import Container, Mapping
from typing import Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from jesloo.arrays import on_host
from jesloo.checks import finite, numbers, suggestion
from jesloo.criteria.repulsion import SAME_POINT
from jesloo.design.constraints import Grid
from jesloo.errors import InputError, RowError
from jesloo.records.named import named_columns

# A point may overshoot a bound by this share of it, as one that passed through float32 can.
BOUND_SLACK = 1e-7
# An existing run may lie this many ranges outside an input's. Further out, the units are likely to
# be wrong, and the run could say nothing of the space.
FURTHEST = 10
MOST_INPUTS = 200
# Past this, float64 skips whole numbers.
LARGEST_INTEGER = 2**53


class Input(NamedTuple):
    """One input's range. Equal bounds hold it fixed."""

    name: str
    low: float
    high: float
    scale: str
    integer: bool


class InputDescription(TypedDict):
    """An input as the journal and `Study.inputs` give it."""

    low: float
    high: float
    scale: str
    integer: bool


class Space:
    """The inputs in order. The unit cube has an axis for each one that is not fixed.

    An integer input's axis reaches half a step past each bound, so that its ends get a fair share.
    """

    def __init__(self, inputs: Mapping[str, object]) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise InputError(f'inputs is {inputs!r}; give each a range, as in {{"x": (0, 1)}}')
        if len(inputs) > MOST_INPUTS:
            raise InputError(f"there are {len(inputs)} inputs, and the limit is {MOST_INPUTS}")
        self.inputs = [_parse(name, entry) for name, entry in inputs.items()]
        self.names = [entry.name for entry in self.inputs]
        self._low = np.array([entry.low for entry in self.inputs])
        self._high = np.array([entry.high for entry in self.inputs])
        self._loose_bounds = [
            (entry.low - BOUND_SLACK * abs(entry.low), entry.high + BOUND_SLACK * abs(entry.high))
            for entry in self.inputs
        ]
        self._free = self._low < self._high
        self.varying = [entry for entry in self.inputs if entry.low < entry.high]
        self.columns = np.flatnonzero(self._free)  # Of the varying inputs, among them all.
        self.dimension = len(self.varying)
        if not self.varying:
            raise InputError("inputs are all fixed; give at least one a low below its high")
        self._log = np.array([entry.scale == "log" for entry in self.varying])
        self._integer = np.array([entry.integer for entry in self.inputs])
        self._origin = self._linear(self._low - self._integer / 2)
        self._width = self._linear(self._high + self._integer / 2) - self._origin
        self.size = math.prod(
            int(entry.high - entry.low) + 1 if entry.integer else math.inf for entry in self.varying
        )

    def description(self) -> dict[str, InputDescription]:
        """Each input's `low`, `high`, `scale` and `integer`, in order."""
        return {
            entry.name: InputDescription(
                low=entry.low, high=entry.high, scale=entry.scale, integer=entry.integer
            )
            for entry in self.inputs
        }

    def axes(self) -> Grid:
        """How the axes of the unit cube map to the user's."""
        return Grid(
            integer=on_host(self._integer[self._free]),
            log=on_host(self._log),
            origin=on_host(self._origin),
            width=on_host(self._width),
            low=on_host(self._low[self._free]),
            high=on_host(self._high[self._free]),
        )

    def grid(self) -> Grid | None:
        """What the core needs to round points, if any input is an integer."""
        return self.axes() if self._integer[self._free].any() else None

    def key(self, x: NDArray[np.float64]) -> bytes:
        """The same for points that count as one."""
        return np.rint(self.to_unit(x) / SAME_POINT).astype(np.int64).tobytes()

    def nearest_free(self, x: NDArray[np.float64], taken: Container[bytes]) -> NDArray[np.float64]:
        """`x`, or the nearest point along the integer inputs whose key is not `taken`, if any."""
        steps = np.eye(len(x))[self._integer & self._free]
        origin, frontier, seen = self.to_unit(x), [(0.0, tuple(x))], {tuple(x)}
        while frontier:
            point = np.array(heapq.heappop(frontier)[1])
            if self.key(point) not in taken:
                return point
            for near in np.clip(np.vstack([point + steps, point - steps]), self._low, self._high):
                if tuple(near) not in seen:
                    seen.add(tuple(near))
                    gap = float(np.sum((self.to_unit(near) - origin) ** 2))
                    heapq.heappush(frontier, (gap, tuple(near)))
        return x

    def contains(self, x: NDArray[np.float64]) -> bool:
        """Whether a point is within the bounds, but for rounding."""
        # Opening a study asks this of every run, and for one point Python is faster than NumPy.
        pairs = zip(x.tolist(), self._loose_bounds, strict=True)
        return all(low <= value <= high for value, (low, high) in pairs)

    def corners(self) -> list[NDArray[np.float64]]:
        """The lowest point and the highest."""
        return [self._low, self._high]

    def clipped(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """The nearest point within the bounds."""
        return np.clip(x, self._low, self._high)

    def site(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """Where the emulator has a run: on the unit cube, unless it is outside the bounds."""
        return np.clip(self.to_unit(x), 0, 1) if self.contains(x) else self.to_unit(x)

    def from_sites(self, sites: NDArray[np.floating]) -> NDArray[np.float64]:
        """The inverse of `site`, for `(n, d)` sites."""
        points, values = self.from_unit(sites), self._origin + self._width * sites
        np.exp(values, out=values, where=self._log)
        outside = (sites < 0) | (sites > 1)
        points[:, self._free] = np.where(outside, values, points[:, self._free])
        return np.where(self._integer, np.rint(points), points)

    def values(self, x: NDArray[np.float64]) -> list[float]:
        """A point as Python numbers, with an `int` for each integer input."""
        pairs = zip(x.tolist(), self.inputs, strict=True)
        return [int(value) if entry.integer and value % 1 == 0 else value for value, entry in pairs]

    def named(self, x: NDArray[np.float64]) -> dict[str, float]:
        """`values`, by the inputs' names."""
        return dict(zip(self.names, self.values(x), strict=True))

    def to_unit(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Points in the user's units, on the unit cube."""
        values = self._linear(points)  # A copy, which may be large.
        values -= self._origin
        values /= self._width
        return values

    def from_unit(self, unit: NDArray[np.floating]) -> NDArray[np.float64]:
        """Points of the unit cube in the user's units, never outside the bounds."""
        values = self._origin + self._width * unit
        np.exp(values, out=values, where=self._log)
        low, high = self._low[self._free], self._high[self._free]
        points = np.tile(self._low, (*unit.shape[:-1], 1))
        inside = np.clip(values, low, high)
        points[..., self._free] = np.where(unit <= 0, low, np.where(unit >= 1, high, inside))
        return np.where(self._integer, np.rint(points) + 0.0, points)  # The sum turns -0 into 0.

    def runnable(self, unit: NDArray[np.floating]) -> NDArray[np.float64]:
        """Points of the unit cube, moved to where the integer inputs are whole."""
        return self.to_unit(self.from_unit(unit))

    def table(self, name: str, points: Any, *, as_runs: bool) -> NDArray[np.float64]:
        """A user's points as an `(m, d)` array. Whatever has names is matched by them.

        Points `as_runs` are to be stored, and must be such as a simulator could have been given.
        """
        if isinstance(points, list | tuple) and named_columns(name, points, self.names) is None:
            points = [self._in_order(name, row) for row in points]
        table, width = numbers(name, self._in_order(name, points)), len(self.names)
        if table.ndim == 1 and (width == 1 or len(table) in (0, width)):
            table = table.reshape(-1, width)
        if table.ndim != 2 or table.shape[1] != width:
            raise InputError(
                f"{name} has shape {table.shape}; give a row for each point, with the {width}"
                f" columns {self.names}"
            )
        for column, entry in zip(table.T, self.inputs, strict=True):
            _check_column(name, column, entry, as_runs)
        return table

    def _in_order(self, name: str, points: Any) -> Any:
        if (columns := named_columns(name, points, self.names)) is None:
            return points
        arrays = [numbers(name, column) for column in columns]
        try:
            return np.stack(np.broadcast_arrays(*arrays), axis=-1)
        except ValueError:
            raise InputError(f"{name} has columns of different lengths") from None

    def _linear(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        values = points[..., self._free]
        return np.log(values, out=values, where=self._log)


def _check_column(name: str, values: NDArray[np.float64], entry: Input, as_runs: bool) -> None:
    reach = FURTHEST * (entry.high - entry.low) + BOUND_SLACK * abs(entry.high)
    low, high = entry.low - reach, entry.high + reach
    if entry.scale == "log":
        with np.errstate(over="ignore"):
            factor = np.float64(entry.high / entry.low) ** FURTHEST * (1 + BOUND_SLACK)
            low, high = float(entry.low / factor), float(entry.high * factor)
    far = f"its range is {entry.low} to {entry.high}; is it in the same units?"
    if entry.low == entry.high:
        far = f"it is fixed at {entry.low}"
    for wrong, cause in (
        (~np.isfinite(values), "it must be finite"),
        ((entry.scale == "log") & (values <= 0), "its scale is log"),
        (as_runs & ((values < low) | (values > high)), far),
        (as_runs & entry.integer & (values != np.rint(values)), "it is an integer input"),
    ):
        if wrong.any():
            row = int(wrong.argmax())
            raise RowError(name, row, f"has {entry.name} = {values[row]}, but {cause}")


def _parse(name: str, entry: object) -> Input:
    place = f"inputs.{name}"
    if not isinstance(name, str) or not name:
        raise InputError(f"inputs has the name {name!r}; use text")
    if isinstance(entry, list | tuple | np.ndarray) and len(entry) == 2:
        entry = {"low": entry[0], "high": entry[1]}
    if not isinstance(entry, Mapping):
        raise InputError(f"{place} is {entry!r}; give its range as [low, high]")
    keys = ("low", "high", "scale", "integer")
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
    integer = entry.get("integer", False)
    if not isinstance(integer, bool | np.bool_):
        raise InputError(f"{place}.integer is {integer!r}; use true or false")
    if integer and (low % 1 or high % 1 or max(-low, high) >= LARGEST_INTEGER):
        raise InputError(f"{place} is an integer input from {low} to {high}; use whole bounds")
    return Input(name, low, high, scale, bool(integer))
