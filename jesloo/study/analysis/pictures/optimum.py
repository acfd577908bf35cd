"""The picture of the best design within limits."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jesloo._support.arrays import Floats
from jesloo.space.outputs import Output
from jesloo.study.analysis.pictures.drawing import (
    add_legend,
    canvas,
    draw_along,
    draw_over,
    draw_points,
    label,
    name_of,
    title_of,
)
from jesloo.study.analysis.pictures.maps import STAR, places_of
from jesloo.study.analysis.slices import GRID
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.runs import Run

EDGE_COLOURS = ("#d7191c", "black", "#7b3294", "#e66101")
RING: dict[str, Any] = {
    "marker": "o",
    "ms": 17,
    "mfc": "none",
    "mec": "#ff2e88",
    "mew": 1.8,
    "ls": "",
}


class OptimumMap(NamedTuple):
    """The emulator's means over one or two inputs, through the best guess."""

    objective: Output
    axes: list[int]
    points: Floats
    mean: Floats
    slacks: dict[str, Floats]
    """How far inside its limits each limited output is."""
    guess: Floats
    run: Run | None


def optimum(ledger: Ledger, found: OptimumMap) -> Figure:
    """The objective where the limits are kept, with their edges, the guess and the best run."""
    figure, space = canvas(9, 5.6), ledger.space
    axes, columns = figure.subplots(), space.columns[found.axes]
    runs = [run for run in ledger.runs if run.level == ledger.levels and space.contains(run.x)]
    keeps = np.all([found.mean == found.mean, *(slack >= 0 for slack in found.slacks.values())], 0)
    kept, name = np.where(keeps, found.mean, np.nan), found.objective.name
    marks = [Line2D([], [], label="Best guess", **STAR)]
    marks += [Line2D([], [], label="Best run", **RING)] * (found.run is not None)
    if len(columns) == 1:
        along = found.points[:, columns[0]]
        axes.plot(along, found.mean, ":" * (not space.choices[found.axes[0]]), color="grey")
        draw_along(axes, space.varying[found.axes[0]], along, kept)
        axes.set_ylabel(title_of(found.objective))
        runs = [run for run in runs if name in run.outputs]
        places = np.reshape([[run.x[columns[0]], run.outputs[name]] for run in runs], (-1, 2))
        star = [found.guess[columns[0]], np.interp(found.guess[columns[0]], along, found.mean)]
    else:
        if keeps.any():
            filled = draw_over(axes, space, found.axes, found.points, kept, levels=12, alpha=0.7)
            figure.colorbar(filled, label=title_of(found.objective))
        x, y = found.points[:, columns].T.reshape(2, GRID, GRID)
        for (limited, slack), colour in zip(found.slacks.items(), cycle(EDGE_COLOURS)):
            has_edge = np.any(slack < 0) and np.any(slack > 0)
            if has_edge and not any(space.choices[axis] for axis in found.axes):
                axes.contour(x, y, slack.reshape(GRID, GRID), [0], colors=colour)
                marks.append(Line2D([], [], color=colour, label=f"Limit on {name_of(limited)}"))
        for side, axis in zip("xy", found.axes, strict=True):
            label(axes, side, space.varying[axis])
        places, star = places_of(space, found.axes, runs), list(found.guess[columns])
    draw_points(axes, runs, places)
    axes.plot(*places[[run is found.run for run in runs]].T, **RING, clip_on=False, zorder=5)
    axes.plot(*star, **STAR, clip_on=False, zorder=6)
    note = "\nA slice through the best guess, with the top-level runs projected onto it"
    axes.set_title(
        f"{name_of(name)}, where the limits are kept{note * (space.dimension > 2)}", pad=10
    )
    add_legend(figure, runs, *marks, names=ledger.level_in_words)
    return figure
