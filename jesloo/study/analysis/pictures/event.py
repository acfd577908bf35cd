"""The picture of where an event happens."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jesloo._support.arrays import Floats
from jesloo.space.space import Space
from jesloo.study.analysis.pictures.drawing import (
    DOT,
    add_legend,
    canvas,
    draw_along,
    draw_over,
    draw_points,
    label,
    name_of,
)
from jesloo.study.analysis.pictures.maps import places_of
from jesloo.study.records.runs import Run


class EventMap(NamedTuple):
    """The emulator's chance of an event, over the one or two inputs that move the output most."""

    output: str
    event: str
    """The event in words, such as "below 0.5"."""
    typical: Floats
    """Inputs at which the event happens."""
    axes: list[int]
    points: Floats
    chance: Floats
    """NaN outside the feasible region."""


def event(space: Space, runs: list[Run], found: EventMap) -> Figure:
    """Where the event happens and where that is uncertain, through its most typical point."""
    figure = canvas(9, 5.6)
    axes, runs = figure.subplots(), [run for run in runs if space.contains(run.x)]
    what = f"{name_of(found.output)} is {name_of(found.event)}"
    columns, places = space.columns[found.axes], places_of(space, found.axes, runs)
    more = []
    if len(columns) == 1:
        draw_along(axes, space.varying[0], found.points[:, columns[0]], found.chance)
        axes.set(ylabel=f"Chance that {what}", ylim=(-0.08, 1.02))
        places = np.column_stack([places, np.full(len(runs), -0.04)])
    else:
        style = {"levels": np.linspace(0, 1, 11), "cmap": "Reds", "alpha": 0.65}
        filled = draw_over(axes, space, found.axes, found.points, found.chance, **style)
        figure.colorbar(filled, label=f"The emulator's chance that {what}")
        more = [Line2D([], [], label="Typical inputs with the event", **DOT)] * bool(
            found.typical.size
        )
        axes.plot(*found.typical[:, columns].T, **DOT, alpha=0.5)
    for side, axis in zip("xy", found.axes, strict=False):
        label(axes, side, space.varying[axis])
    draw_points(axes, runs, places)
    note = "; a slice, with the points projected onto it" * (space.dimension > 2)
    axes.set_title(f"Where {what}{note}", pad=10)
    add_legend(figure, runs, *more)
    return figure
