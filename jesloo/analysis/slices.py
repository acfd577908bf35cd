"""The top level's prediction over grids of one or two inputs, for pictures."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jesloo.analysis.prediction import Floats
from jesloo.records.space import Space

GRID = 60
CURVE = 400
MOST_MAPPED_INPUTS = 3

Predict = Callable[[Floats], tuple[Floats, Floats]]


class Curve(NamedTuple):
    """Along the only input that varies, with the 95% interval."""

    points: Floats
    mean: Floats
    low: Floats
    high: Floats


class Surface(NamedTuple):
    """Over a pair of the unit cube's axes, through its centre."""

    pair: tuple[int, int]
    points: Floats
    mean: Floats
    sd: Floats


Slices = Curve | list[Surface]


def slices_of(space: Space, predict: Predict, interval: Predict) -> Slices:
    """A curve if one input varies, or else a surface for each pair of those that matter most."""
    centre = np.full(space.dimension, 0.5)
    if space.dimension == 1:
        points = grid_through(space, [0], centre)
        low, high = interval(points)
        return Curve(points=points, mean=predict(points)[0], low=low, high=high)

    def surface(pair: tuple[int, int]) -> Surface:
        points = grid_through(space, pair, centre)
        mean, variance = predict(points)
        return Surface(pair=pair, points=points, mean=mean, sd=np.sqrt(variance))

    strongest = strongest_axes(lambda x: predict(x)[0], space, centre, MOST_MAPPED_INPUTS)
    return list(map(surface, combinations(strongest, 2)))


def grid_through(space: Space, axes: Sequence[int], through: Floats) -> Floats:
    """A grid over one or two axes, through a point of the unit cube, in the user's units."""
    grids = np.meshgrid(*[np.linspace(0, 1, GRID if len(axes) > 1 else CURVE)] * len(axes))
    unit = np.tile(through, (grids[0].size, 1))
    unit[:, list(axes)] = np.column_stack([grid.ravel() for grid in grids])
    return space.from_unit(unit)


def strongest_axes(
    function: Callable[[Floats], Floats], space: Space, through: Floats, count: int
) -> list[int]:
    """The axes along which a function of the user's points varies most."""
    lines = np.vstack([grid_through(space, [axis], through) for axis in range(space.dimension)])
    swings = np.ptp(function(lines).reshape(space.dimension, -1), axis=1)
    return sorted(np.argsort(-swings, kind="stable")[:count].tolist())
