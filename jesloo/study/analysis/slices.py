"""The top level's prediction over grids of one or two inputs, for pictures."""

from collections.abc import Callable, Container, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo._support.arrays import Floats
from jesloo.gp.sequence import kronecker
from jesloo.space.outputs import Output
from jesloo.space.space import SHOWN_TAIL, Space
from jesloo.study.analysis import prediction
from jesloo.study.planning.fitter import Fitter

GRID = 60
CURVE = 400
MOST_MAPPED_INPUTS = 3
MOST_SHOWN_CHOICES = 4
CENTRE_TRIES = 2**14

Predict = Callable[[Floats], tuple[Floats, Floats]]
IsFeasible = Callable[[Floats], NDArray[np.bool_]]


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

    output: Output
    labels: list[tuple[str, str]]
    """For each point, a word and the name of any input that it goes with."""
    mean: Floats
    sd: Floats


Slices = Curve | list[Surface] | Spread


def slices_of(fitter: Fitter, index: int, most_inputs: int = MOST_MAPPED_INPUTS) -> Slices:
    """A number's curve if one input varies, or else a surface for each pair that matters most.

    Outside the feasible region they are NaN.
    """
    store, space, is_feasible = fitter.store, fitter.ledger.space, fitter.store.is_feasible
    output, centre = store.outputs[index], centre_of(space, is_feasible)
    predict = partial(prediction.predict, fitter, index, level=-1)
    interval = partial(prediction.interval, fitter, index, level=-1)
    if output.shape:
        return _spread(space, output, centre, predict, is_feasible)

    def inside(answer: Predict, points: Floats) -> Floats:
        return np.where(is_feasible(points), answer(points), np.nan)

    if space.dimension == 1:
        points = grid_through(space, [0], centre)
        low, high = inside(interval, points)
        return Curve(points=points, mean=inside(predict, points)[0], low=low, high=high)

    def surface(pair: tuple[int, int]) -> Surface:
        points = grid_through(space, pair, centre)
        mean, variance = inside(predict, points)
        return Surface(pair=pair, points=points, mean=mean, sd=np.sqrt(variance))

    strongest = strongest_axes(
        partial(prediction.mean, fitter, index, level=-1), space, centre, most_inputs
    )
    return list(map(surface, combinations(strongest, 2)))


def centre_of(space: Space, is_feasible: IsFeasible) -> Floats:
    """The inputs' medians on the unit cube, or if those are not feasible, the middle of what is."""
    tried = space.at_shares(np.asarray(kronecker(CENTRE_TRIES, space.dimension), float))
    if is_feasible(space.from_unit(tried[:1]))[0]:  # The sequence starts at the medians.
        return tried[0]
    if not len(found := tried[is_feasible(space.from_unit(tried))]):
        return tried[0]
    return found[np.argmin(np.sum((found - found.mean(axis=0)) ** 2, axis=1))]


def _spread(
    space: Space, output: Output, centre: Floats, predict: Predict, is_feasible: IsFeasible
) -> Spread:
    def along(axis: int) -> Floats:
        line, middle = grid_through(space, [axis], centre), space.from_unit(centre)
        line = line[is_feasible(line)]
        if space.choices[axis] and len(line):
            return np.unique(line, axis=0)[:MOST_SHOWN_CHOICES]
        return np.array([line[0], middle, line[-1]] if len(line) else [middle] * 3)

    lines = list(map(along, range(space.dimension)))
    found = list(map(predict, lines))
    axis = int(np.argmax([np.sum(np.var(mean, axis=0)) for mean, _ in found]))
    (mean, variance), entry = found[axis], space.varying[axis]
    labels = [("Lowest", entry.name), ("The centre of the space", ""), ("Highest", entry.name)]
    if entry.choices:
        labels = [("", entry.in_words(x[space.columns[axis]])) for x in lines[axis]]
    return Spread(output=output, labels=labels, mean=mean, sd=np.sqrt(variance))


def grid_through(
    space: Space, axes: Sequence[int], through: Floats, tail: float = SHOWN_TAIL
) -> Floats:
    """A grid over one or two axes, through a point of the unit cube, in the user's units."""
    ends, count = space.window(tail), GRID if len(axes) > 1 else CURVE
    grids = np.meshgrid(*(np.linspace(ends[0, axis], ends[1, axis], count) for axis in axes))
    unit = np.tile(through, (grids[0].size, 1))
    unit[:, list(axes)] = np.column_stack([grid.ravel() for grid in grids])
    return space.from_unit(unit)


def strongest_axes(
    function: Callable[[Floats], Floats],
    space: Space,
    through: Floats,
    count: int,
    last: Container[int] = (),
) -> list[int]:
    """The axes along which a function of the user's points varies most. Some may come `last`."""
    lines = np.vstack([grid_through(space, [axis], through) for axis in range(space.dimension)])
    swings = np.ptp(function(lines).reshape(space.dimension, -1), axis=1)
    return sorted(sorted(range(space.dimension), key=lambda at: (at in last, -swings[at]))[:count])
