"""The top level's prediction over grids of one or two inputs, for pictures."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jesloo.analysis.prediction import Floats
from jesloo.outputs.declared import Output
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


class Spread(NamedTuple):
    """An array at the centre of the space, and at both ends of the input that moves it most."""

    output: str
    labels: list[tuple[str, str]]
    """For each point, a word and the name of any input that it goes with."""
    mean: Floats
    sd: Floats


Slices = Curve | list[Surface] | Spread


def slices_of(space: Space, output: Output, predict: Predict, interval: Predict) -> Slices:
    """A number's curve if one input varies, or else a surface for each pair that matters most."""
    centre = np.full(space.dimension, 0.5)
    if output.shape:
        return _spread(space, output, predict)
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


def _spread(space: Space, output: Output, predict: Predict) -> Spread:
    lines = 0.5 + np.eye(space.dimension)[:, None, :] * np.array([-0.5, 0, 0.5])[None, :, None]
    found = [predict(space.from_unit(line)) for line in lines]
    axis = int(np.argmax([np.sum(np.var(mean, axis=0)) for mean, _ in found]))
    (mean, variance), name = found[axis], space.varying[axis].name
    labels = [("Lowest", name), ("The centre of the space", ""), ("Highest", name)]
    return Spread(output=output.name, labels=labels, mean=mean, sd=np.sqrt(variance))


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
