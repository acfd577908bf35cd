"""The picture of the inputs that observations leave, or of why they leave none."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jesloo._support.arrays import Floats
from jesloo.design.goals.match import CUT_OFF
from jesloo.space.inputs import Input
from jesloo.space.space import Space
from jesloo.study.analysis.pictures.drawing import (
    DOT,
    add_legend,
    canvas,
    label,
    name_of,
)
from jesloo.study.analysis.pictures.maps import STAR

MOST_INPUTS = 4
BINS = 50


def plausible(space: Space, points: Floats, nearest: Floats) -> Figure:
    """What is not ruled out, over the inputs that the observations narrow most."""
    chosen = _narrowest(space, points)
    count, ends = len(chosen), space.from_unit(space.window())
    figure = canvas(*(9, 3.6) if count == 1 else (9, 8.4))
    panels = figure.subplots(count, count, squeeze=False)
    for row, column in product(range(count), repeat=2):
        axes, (across, up) = panels[row, column], space.columns[[chosen[column], chosen[row]]]
        if column > row:
            axes.remove()
            continue
        label(axes, "x", space.inputs[across])
        if row == column:
            _histogram(axes, space.inputs[across], points[:, across], ends[:, across])
            axes.axvline(nearest[across], color=STAR["mfc"])
        else:
            axes.plot(points[:, across], points[:, up], **DOT, alpha=0.4)
            axes.plot(*nearest[[across, up]], **STAR, clip_on=False)
            label(axes, "y", space.inputs[up])
            axes.set_ylim(_around(ends[:, up], points[:, up], nearest[up]))
        axes.set_xlim(_around(ends[:, across], points[:, across], nearest[across]))
        for side, index in {"x": across, **({} if row == column else {"y": up})}.items():
            if space.inputs[index].choices:  # Each has a strip of its own, at the ends too.
                label(axes, side, space.inputs[index])
        axes.tick_params(labelsize=8)
    figure.suptitle("The inputs that are not ruled out")
    add_legend(figure, [], Line2D([], [], label="Least implausible", **STAR))
    return figure


def misfits(by_output: dict[str, float]) -> Figure:
    """Each output's implausibility at the nearest input, when nothing matches."""
    figure = canvas(9, 1.6 + 0.4 * len(by_output))
    axes, rows = figure.subplots(), range(len(by_output))
    axes.barh(rows, list(by_output.values()), alpha=0.7)
    axes.axvline(CUT_OFF, color="black", linestyle="--", label="Ruled out beyond this")
    axes.set_yticks(rows, list(map(name_of, by_output)))
    axes.set(xlabel="Implausibility", title="Nothing matches: each output at the nearest input")
    figure.legend(loc="outside lower center", frameon=False)
    return figure


def _narrowest(space: Space, points: Floats) -> list[int]:
    """The axes on which the points spread least, compared with the inputs."""
    before = np.ptp(space.at_shares(np.repeat([[0.1], [0.9]], space.dimension, axis=1)), axis=0)
    after = np.ptp(np.quantile(space.to_unit(points), [0.1, 0.9], axis=0), axis=0)
    return sorted(np.argsort(after / before, kind="stable")[:MOST_INPUTS].tolist())


def _histogram(axes: Axes, entry: Input, values: Floats, ends: Floats) -> None:
    spaced = np.geomspace if entry.scale == "log" else np.linspace
    edges = np.arange(-0.5, entry.size) if entry.choices else spaced(*_around(ends, values), BINS)
    axes.hist(values, edges.tolist(), alpha=0.6, rwidth=0.8 if entry.choices else None)
    axes.set_yticks([])


def _around(*parts: Floats | float) -> tuple[float, float]:
    values = np.hstack(parts)
    return values.min(), values.max()
