"""Pictures over the input space."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from jesloo.analysis.explanation import Explanation
from jesloo.records.runs import Run
from jesloo.records.space import Space
from jesloo.report.drawing import TITLE_PAD, add_legend, canvas, draw_points, label, name_of
from jesloo.study import Study

GRID = 60
CURVE = 400
MOST_MAPPED_INPUTS = 3
MOST_STRIPS = 30
# A criterion falls to minus infinity at every run. Its colours span this far below its peak.
LOG_DEPTH = 8.0
STAR: dict[str, Any] = {"marker": "*", "ms": 15, "mfc": "#ff2e88", "mec": "white", "ls": ""}


def design(study: Study) -> Figure:
    """Where each level was run, and the order in which the levels were bought."""
    space, runs = Space(study.inputs), study.runs
    shown, levels = space.varying[:MOST_STRIPS], max((run.level for run in runs), default=1)
    figure = canvas(
        11, 4.6 if len(shown) == 2 else max(3.2, 1.2 + 0.13 * (levels + 1) * len(shown))
    )
    where, when = figure.subplots(1, 2, width_ratios=(5, 4))
    x = np.reshape([run.x for run in runs], (-1, len(space.names)))
    level = np.array([run.level for run in runs])
    if len(shown) == 2:
        for side, entry in zip("xy", shown, strict=True):
            label(where, side, entry)
            where.set(**{f"{side}lim": (entry.low, entry.high)})
        draw_points(where, runs, x[:, space.columns])
    else:
        height = np.arange(len(shown))[:, None] - (level - (levels + 1) / 2) / (levels + 1)
        places = np.column_stack([space.to_unit(x).T[: len(shown)].ravel(), height.ravel()])
        draw_points(where, runs * len(shown), places)
        where.set_yticks(range(len(shown)), [name_of(entry.name) for entry in shown])
        where.set_xticks([0, 0.5, 1], ["Low", "Middle", "High"])
        where.set(xlim=(-0.02, 1.02), ylim=(len(shown) - 0.5, -0.5))
    where.set_title("Where the runs are", pad=10)
    draw_points(when, runs, np.column_stack([np.cumsum([run.cost for run in runs]), level]))
    when.set(xlabel="Total cost", ylabel="Level", ylim=(0.5, levels + 0.5))
    when.set_yticks(range(1, levels + 1))
    when.set_title("When they were bought", pad=10)
    add_legend(figure, runs)
    return figure


def slices(study: Study) -> Figure:
    """The top level's mean and deviation with the design, over the inputs that move it most."""
    space, runs = Space(study.inputs), [run for run in study.runs if not run.partner]
    if space.dimension == 1:
        figure = canvas(10, 4.5)
        _curve(figure.subplots(), study, space, runs)
    else:
        centre = np.full(space.dimension, 0.5)
        strongest = _strongest(lambda x: study.predict(x)[0], space, centre, MOST_MAPPED_INPUTS)
        pairs = list(combinations(strongest, 2))
        figure = canvas(11, 4.8) if len(pairs) == 1 else canvas(13, 7.4)
        panels = figure.subplots(*((1, 2) if len(pairs) == 1 else (2, len(pairs))))
        for pair, column in zip(pairs, np.reshape(panels, (2, -1)).T, strict=True):
            points = _slice(space, pair, centre)
            mean, variance = study.predict(points)
            layers = (("Mean", mean, "viridis"), ("Standard deviation", np.sqrt(variance), "Blues"))
            for axes, (title, values, colours) in zip(column, layers, strict=True):
                _map(axes, space, pair, points, values, colours)
                axes.set_title(f"{title} of the top level", pad=TITLE_PAD)
                draw_points(axes, runs, _places(space, pair, runs), numbered=len(pairs) == 1)
        if space.dimension > 2:
            figure.suptitle("Slices through the centre; the points are projected onto them")
    add_legend(figure, runs)
    return figure


def criterion(explanation: Explanation) -> Figure:
    """A step's log criterion and the parts of it that vary, with a row for each level."""
    space, chosen = Space(explanation.inputs), explanation.run
    through = space.to_unit(chosen.x)

    def total(points: NDArray[np.float64]) -> NDArray[np.float64]:
        return _floored(sum(values[chosen.level - 1] for values in explanation.at(points).values()))

    pair = _strongest(total, space, through, 2)
    points = _slice(space, pair, through)
    parts = explanation.at(points)
    fields = {"criterion": np.sum(list(parts.values()), axis=0)}
    fields |= {name: part for name, part in parts.items() if np.any(part != part[:, :1])}
    figure = canvas(max(4 * len(fields), 8), 0.9 + 3.1 * len(explanation.scores))
    panels = figure.subplots(len(explanation.scores), len(fields), squeeze=False)
    for index, row in enumerate(panels):
        runs = [run for run in explanation.earlier if run.level == index + 1]
        for axes, (name, field) in zip(row, fields.items(), strict=True):
            values, star = _floored(field[index]), chosen.x[space.columns[pair]]
            places = _places(space, pair, runs)
            if len(pair) == 2:
                _map(axes, space, pair, points, values, "viridis")
            else:
                axes.plot(points[:, space.columns[0]], values)
                label(axes, "x", space.varying[0])
                places = np.column_stack([places, np.full(len(runs), values.min())])
                star = np.append(star, np.interp(star, points[:, space.columns[0]], values))
            draw_points(axes, runs, places)
            if index + 1 == chosen.level:
                axes.plot(*star, **STAR, clip_on=False, zorder=5)
            axes.set_title(f"Level {index + 1}: log {name}", fontsize=11, pad=9)
    note = "; slices through the chosen point, with the runs projected" * (space.dimension > 2)
    figure.suptitle(f"Step {chosen.step} chose level {chosen.level}{note}")
    add_legend(figure, explanation.earlier, Line2D([], [], label="Chosen", **STAR))
    return figure


def _floored(values: Any) -> NDArray[np.float64]:
    finite = np.nan_to_num(values, nan=-np.finfo(float).max)
    return np.maximum(finite, finite.max() - LOG_DEPTH)


def _places(space: Space, axes: Sequence[int], runs: Sequence[Run]) -> NDArray[np.float64]:
    return np.reshape([run.x[space.columns[list(axes)]] for run in runs], (-1, len(axes)))


def _slice(space: Space, axes: Sequence[int], through: NDArray[np.float64]) -> NDArray[np.float64]:
    """A grid over one or two axes, through a point of the unit cube, in the user's units."""
    grids = np.meshgrid(*[np.linspace(0, 1, GRID if len(axes) > 1 else CURVE)] * len(axes))
    unit = np.tile(through, (grids[0].size, 1))
    unit[:, list(axes)] = np.column_stack([grid.ravel() for grid in grids])
    return space.from_unit(unit)


def _strongest(function: Callable, space: Space, through: Any, count: int) -> list[int]:
    """The axes along which a function of the user's points varies most."""
    lines = np.vstack([_slice(space, [axis], through) for axis in range(space.dimension)])
    swings = np.ptp(function(lines).reshape(space.dimension, -1), axis=1)
    return sorted(np.argsort(-swings, kind="stable")[:count].tolist())


def _map(
    axes: Axes, space: Space, pair: Sequence[int], points: Any, values: Any, colours: str
) -> None:
    fields = np.vstack([points[:, space.columns[list(pair)]].T, values]).reshape(3, GRID, GRID)
    filled = axes.contourf(*fields, levels=20, cmap=colours)
    axes.figure.colorbar(filled, ticks=MaxNLocator(6))
    for side, axis in zip("xy", pair, strict=True):
        label(axes, side, space.varying[axis])


def _curve(axes: Axes, study: Study, space: Space, runs: list[Run]) -> None:
    (column,), points = space.columns, _slice(space, [0], np.zeros(1))
    low, high = study.interval(points)
    axes.fill_between(points[:, column], low, high, alpha=0.25)
    axes.plot(points[:, column], study.predict(points)[0])
    axes.set(title="The top level's mean and 95% interval", ylabel="Output")
    label(axes, "x", space.varying[0])
    floor = np.min(low)
    at = np.array([[run.x[column], run.y if run.status == "finished" else floor] for run in runs])
    draw_points(axes, runs, at, numbered=True)
