"""A study's feasible region: the user's function, and the sample of it that the journal keeps."""

import logging
from collections.abc import Callable
from functools import cached_property
from itertools import product

import numpy as np
import scipy
from numpy.typing import NDArray

from jesloo._support.arrays import Floats, on_host
from jesloo._support.errors import InputError
from jesloo.space.domain import Domain, unit_on_host
from jesloo.space.region import Probed, probed
from jesloo.space.space import Space

logger = logging.getLogger("jesloo")

LARGEST_COUNTED_GRID = 2**16
UNSURE = (
    "the answer might not be feasible, as the region's function is not in the folder; repeat the"
    " call to Study that made it, or give the command its --config"
)

Feasible = Callable[[Floats], object]


class Region:
    """A folder holds no code. Without the function, a point is judged by the nearest sample.

    That is rough near the edge, so runs then go only to the sampled points that are inside.
    """

    def __init__(self, space: Space, sample: Probed, function: Feasible | None) -> None:
        self.space, self.sample, self.function = space, sample, function
        self.domain: Domain = space.domain._replace(pool=on_host(sample.inside))

    @classmethod
    def found(cls, space: Space, function: Feasible) -> "Region":
        """The region of a user's function. It raises if that is empty or tiny."""
        if not callable(function):
            raise InputError(f"feasible is {function!r}; give a function of the point")
        return cls(space, probed(space.domain, _tester(space, function)), function)

    def contains(self, unit: Floats) -> NDArray[np.bool_]:
        """Whether each of `(m, d)` points of the unit cube is in the region."""
        if self.function is not None:
            return _tester(self.space, self.function)(np.asarray(unit))
        return self._nearest(np.asarray(unit), inside=False) < len(self.sample.inside)

    def holds(self, points: Floats) -> NDArray[np.bool_]:
        """`contains`, for points in the user's units."""
        if self.function is None:
            return self.contains(self.space.to_unit(points))
        return np.array([_is_feasible(self.function, x) for x in points], bool)

    def allows(self, x: Floats) -> bool:
        """Whether a run at a point in the user's units is known to be feasible."""
        if self.function is not None:
            return _is_feasible(self.function, x)
        return self.space.key(x) in self._keys

    def runnable(self, unit: Floats) -> Floats:
        """Points that were judged to be inside: themselves if that is sure, or else samples."""
        if self.function is not None:
            return unit
        return self._points[self._nearest(unit, inside=True)]

    def some(self, count: int) -> Floats:
        """Up to `count` points of the unit cube that are spread over the region."""
        points = self._points[:count][: len(self.sample.inside)]
        return points if self.function is None else points[self.contains(points)]

    def grid_size(self) -> int | None:
        """How many points of an integer grid are feasible, if it is small enough to count."""
        if self.function is None or self.space.size > LARGEST_COUNTED_GRID:
            return None
        axes = (np.arange(entry.low, entry.high + 0.5) for entry in self.space.inputs)
        return sum(_is_feasible(self.function, np.array(x)) for x in product(*axes))

    @cached_property
    def _points(self) -> Floats:
        return self.space.runnable(unit_on_host(self.domain, np.vstack(self.sample)))

    @cached_property
    def _keys(self) -> set[bytes]:
        inside = self.space.from_unit(self._points[: len(self.sample.inside)])
        return set(map(self.space.key, inside))

    def _nearest(self, unit: Floats, inside: bool) -> NDArray[np.intp]:
        return np.asarray(self._trees[inside].query(unit)[1])

    @cached_property
    def _trees(self) -> "tuple[scipy.spatial.KDTree, ...]":
        logger.warning(
            "The function for the feasible region is not in the folder, so a stored sample stands"
            " in for it. To use it, repeat the call to Study, or give the command its --config."
        )
        inside = self._points[: len(self.sample.inside)]
        return tuple(map(scipy.spatial.KDTree, (self._points, inside)))


def _tester(space: Space, function: Feasible) -> Callable[[Floats], NDArray[np.bool_]]:
    return lambda unit: np.array([_is_feasible(function, x) for x in space.from_unit(unit)], bool)


def _is_feasible(function: Feasible, x: Floats) -> bool:
    try:
        answer = function(x.copy())
    except Exception as error:
        raise InputError(
            f"feasible at {x.tolist()} raised {type(error).__name__}: {error}"
        ) from error
    if isinstance(answer, bool | np.bool_):
        return bool(answer)
    if np.size(verdict := np.asarray(answer, object if answer is None else None)) == 1 and (
        verdict.dtype == bool or verdict.item() in (0, 1)
    ):
        return bool(verdict.item())
    raise InputError(f"feasible at {x.tolist()} gave {answer!r:.80}; it must give True or False")
