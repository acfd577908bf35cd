"""The input space: between the user's units and the unit cube."""

import heapq
import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jesloo._support.arrays import on_host
from jesloo._support.checks import finite, numbers, suggestion
from jesloo._support.errors import InputError, RowError
from jesloo.gp.sequence import kronecker
from jesloo.space.choices import choice_of, is_choice
from jesloo.space.correlations import correlations_of, mixing_of
from jesloo.space.cube import SAME_POINT, Grid
from jesloo.space.domain import Domain, domain_of, normal_scores, unit_on_host
from jesloo.space.inputs import Given, Input, InputDescription, input_of
from jesloo.space.rows import columns_of

MOST_INPUTS = 200
TRIALS = 64
NEAR_OUTSIDE = 0.1  # Of an axis. An emulator is asked about so small a step without a warning.
SHOWN_TAIL = 2e-4  # Of an uncertain input, that a picture leaves out at each end.


class Space:
    """The inputs in order. The unit cube has an axis for each one that is not fixed."""

    def __init__(self, inputs: Mapping[str, object], correlations: object = ()) -> None:
        if not isinstance(inputs, Mapping) or not inputs:
            raise InputError(f'inputs is {inputs!r}; give each a range, as in {{"x": (0, 1)}}')
        if len(inputs) > MOST_INPUTS:
            raise InputError(f"there are {len(inputs)} inputs, and the limit is {MOST_INPUTS}")
        self.inputs = [_parsed(name, entry) for name, entry in inputs.items()]
        self.names = [entry.name for entry in self.inputs]
        self._low = np.array([entry.low for entry in self.inputs])
        self._high = np.array([entry.high for entry in self.inputs])
        self.varying = [entry for entry in self.inputs if not entry.is_fixed]
        self.columns = np.flatnonzero([not entry.is_fixed for entry in self.inputs])
        self.dimension = len(self.varying)
        if not self.varying:
            raise InputError("inputs are all fixed; give at least one a low below its high")
        self.correlations = correlations_of(correlations, self.inputs)
        self._mixing = mixing_of(self.correlations, [entry.name for entry in self.varying])
        self.has_distributions = bool(self.correlations) or any(
            entry.knots() is not None for entry in self.inputs
        )
        self.choices = [len(entry.choices) for entry in self.varying]
        self.size = math.prod(entry.size for entry in self.varying)
        self._integer = np.array([math.isfinite(entry.size) for entry in self.varying])

    def description(self) -> dict[str, InputDescription]:
        """Each input, in order."""
        return {entry.name: entry.description() for entry in self.inputs}

    @cached_property
    def domain(self) -> Domain:
        """How the inputs are distributed, before any region is taken."""
        domain = domain_of([entry.knots() for entry in self.varying], self.grid())
        return domain if self._mixing is None else domain._replace(mixing=on_host(self._mixing))

    def at_shares(self, shares: NDArray[np.float64], tail: float = 0) -> NDArray[np.float64]:
        """The points of the unit cube below which each axis has these shares of its probability.

        Correlations do not count. An uncertain input's share is kept a `tail` from both ends.
        """
        if not self.has_distributions:
            return shares
        uncertain = [entry.knots() is not None for entry in self.varying]
        scores = normal_scores(np.clip(shares, tail, 1 - tail))
        return np.where(uncertain, unit_on_host(self.domain._replace(mixing=None), scores), shares)

    def window(self, tail: float = SHOWN_TAIL) -> NDArray[np.float64]:
        """The two corners of what a picture shows of the unit cube."""
        return self.at_shares(np.repeat([[0.0], [1.0]], self.dimension, axis=1), tail)

    def grid(self) -> Grid | None:
        """What the core needs to round points, if any input is an integer."""
        if not self._integer.any():
            return None
        origin, width = np.transpose([entry.axis for entry in self.varying])
        log = np.array([entry.scale == "log" for entry in self.varying])
        bounds = (self._low[self.columns], self._high[self.columns])
        return Grid(*map(on_host, (self._integer, log, origin, width, *bounds)))

    def key(self, x: NDArray[np.float64]) -> bytes:
        """The same for points that count as one."""
        return np.rint(self.to_unit(x) / SAME_POINT).astype(np.int64).tobytes()

    def nearest_free(
        self, x: NDArray[np.float64], is_free: Callable[[NDArray[np.float64]], bool]
    ) -> NDArray[np.float64] | None:
        """`x`, or the nearest point along the integer inputs that `is_free`, if there is one."""
        steps = np.eye(len(x))[self.columns[self._integer]]
        origin, frontier, seen = self.to_unit(x), [(0.0, tuple(x))], {tuple(x)}
        while frontier:
            point = np.array(heapq.heappop(frontier)[1])
            if is_free(point):
                return point
            for near in np.clip(np.vstack([point + steps, point - steps]), self._low, self._high):
                if tuple(near) not in seen:
                    seen.add(tuple(near))
                    gap = float(np.sum((self.to_unit(near) - origin) ** 2))
                    heapq.heappush(frontier, (gap, tuple(near)))
        return None

    def contains(self, x: NDArray[np.float64]) -> bool:
        """Whether a point is within the bounds, but for rounding."""
        return all(entry.contains(v) for entry, v in zip(self.inputs, x.tolist(), strict=True))

    def why_unrunnable(self, points: NDArray[np.float64]) -> str:
        """Why one of `(m, inputs)` points is far outside, or between integers; or else empty."""
        for entry, values in zip(self.inputs, points.T, strict=True):
            if entry.is_fixed:
                is_far = ~np.isclose(values, entry.low, atol=0)
            else:
                is_far = np.abs(entry.encode(values) - 0.5) > 0.5 + NEAR_OUTSIDE
            if is_far.any():
                value = values[is_far.argmax()]
                return (
                    f"A point has {entry.name} = {value:g}, outside {entry.low:g} to {entry.high:g}"
                )
            for wrong, cause in entry.faults(values, as_runs=True):
                if wrong.any():
                    return f"A point has {entry.name} = {values[wrong.argmax()]:g}, but {cause}"
        return ""

    def trials(self) -> NDArray[np.float64]:
        """Points to try a deck on: the lowest, the highest, and some with every choice between."""
        shares = (np.arange(TRIALS) + 0.5) / TRIALS
        unit = np.where(self.choices, shares[:, None], kronecker(TRIALS, self.dimension))
        return np.vstack([self._low, self._high, self.from_unit(unit)])

    def clipped(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """The nearest point within the bounds."""
        return np.clip(x, self._low, self._high)

    def site(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """Where the emulator has a run: on the unit cube, unless it is outside the bounds."""
        return np.clip(self.to_unit(x), 0, 1) if self.contains(x) else self.to_unit(x)

    def values(self, x: NDArray[np.float64]) -> list[Given]:
        """A point as Python's values: an `int` for an integer input, and a name for a choice."""
        return [entry.given(value) for entry, value in zip(self.inputs, x.tolist(), strict=True)]

    def named(self, x: NDArray[np.float64]) -> dict[str, Given]:
        """`values`, by the inputs' names."""
        return dict(zip(self.names, self.values(x), strict=True))

    def point(self, named: Mapping[str, Given]) -> NDArray[np.float64]:
        """The inverse of `named`."""
        return np.array([entry.number(named[entry.name]) for entry in self.inputs], np.float64)

    def held(self, given: Mapping[str, Given]) -> NDArray[np.float64]:
        """A goal's `given` values as a point, which is NaN in the other inputs. It checks them."""
        point = np.full(len(self.names), np.nan)
        for name, value in given.items():
            if name not in self.names:
                raise InputError(
                    f"given has {name!r}, which is not an input; {suggestion(name, self.names)}"
                )
            entry = self.inputs[column := self.names.index(name)]
            point[column] = entry.number(value if entry.choices else finite(f"given.{name}", value))
            if not entry.contains(point[column]) or any(
                wrong[0] for wrong, _ in entry.faults(point[[column]], True)
            ):
                raise InputError(
                    f"given.{name} is {value!r}, but that input takes {entry.range_in_words()}"
                )
        return point

    def fields(self, x: NDArray[np.float64]) -> dict[str, Given]:
        """What a deck may name at a point: `named`, and each choice's properties."""
        each = (entry.fields(value) for entry, value in zip(self.inputs, x.tolist(), strict=True))
        return {name: value for own in each for name, value in own.items()} | self.named(x)

    @property
    def field_names(self) -> list[str]:
        """The keys of `fields`."""
        return list(self.fields(self._low))

    def in_words(self, x: NDArray[np.float64]) -> str:
        """A point, with names and units."""
        return ", ".join(map(Input.in_words, self.inputs, x.tolist()))

    def to_unit(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Points in the user's units, on the unit cube."""
        # Opening a study asks this of every run, and for one point Python is faster than NumPy.
        columns = points.tolist() if points.ndim == 1 else np.moveaxis(points, -1, 0)
        unit = np.empty((*points.shape[:-1], self.dimension))
        for axis, (column, entry) in enumerate(zip(self.columns, self.varying, strict=True)):
            unit[..., axis] = entry.encode(columns[column])
        return unit

    def from_unit(
        self, unit: NDArray[np.floating], within_bounds: bool = True
    ) -> NDArray[np.float64]:
        """Points of the unit cube in the user's units. If not `within_bounds`, `site`'s inverse."""
        points, unit = np.tile(self._low, (*unit.shape[:-1], 1)), np.asarray(unit)
        for axis, (column, entry) in enumerate(zip(self.columns, self.varying, strict=True)):
            points[..., column] = entry.decode(unit[..., axis], within_bounds)
        return points

    def runnable(self, unit: NDArray[np.floating]) -> NDArray[np.float64]:
        """Points of the unit cube, moved to where the integer inputs are whole."""
        return self.to_unit(self.from_unit(unit))

    def table(self, name: str, points: Any, *, as_runs: bool) -> NDArray[np.float64]:
        """A user's points as a checked `(m, d)` array. Whatever has names is matched by them."""
        given = columns_of(name, points, {entry.name: entry.choices for entry in self.inputs})
        columns = [np.atleast_1d(numbers(name, column)) for column in given]
        shapes = {column.shape for column in columns}
        if len(shapes - {(1,)}) > 1 or any(len(shape) > 1 for shape in shapes):
            raise InputError(
                f"{name} has columns of the shapes {sorted(shapes)}; give each of {self.names} one"
                " value for each point"
            )
        return self.checked(name, np.stack(np.broadcast_arrays(*columns), axis=-1), as_runs=as_runs)

    def by_name(self, points: NDArray[np.float64]) -> dict[str, NDArray[Any]]:
        """The inverse of `table`. A choice's column has its names, which have only one reading."""
        return {
            entry.name: np.take(entry.choices, column.astype(int)) if entry.choices else column
            for entry, column in zip(self.inputs, points.T, strict=True)
        }

    def checked(
        self, name: str, table: NDArray[np.float64], *, as_runs: bool
    ) -> NDArray[np.float64]:
        """Points `as_runs` are to be stored, so a simulator must be able to take them."""
        for column, entry in zip(table.T, self.inputs, strict=True):
            for wrong, cause in entry.faults(column, as_runs):
                if wrong.any():
                    row = int(wrong.argmax())
                    raise RowError(name, row, f"has {entry.name} = {column[row]}, but {cause}")
        return table


def _parsed(name: str, entry: object) -> Input:
    """A user's entry. Its `was` is for an amendment, and may stay in a config afterwards."""
    if not isinstance(name, str) or not name:
        raise InputError(f"inputs has the name {name!r}; use text")
    if isinstance(entry, Mapping):
        entry = {key: value for key, value in entry.items() if key != "was"}
    return choice_of(name, entry) if is_choice(entry) else input_of(name, entry)
