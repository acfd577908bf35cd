"""Pictures over the input space."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jesloo._support.arrays import Floats
from jesloo.space.outputs import Output
from jesloo.space.space import Space
from jesloo.study.analysis.explanation import Explanation
from jesloo.study.analysis.pictures import arrays
from jesloo.study.analysis.pictures.drawing import (
    TITLE_PAD,
    add_legend,
    canvas,
    draw_along,
    draw_over,
    draw_points,
    label,
    name_of,
    title_of,
)
from jesloo.study.analysis.slices import (
    Curve,
    Slices,
    Spread,
    Surface,
    grid_through,
    strongest_axes,
)
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.runs import Run

MOST_STRIPS = 30
STRIP_LETTERS = 60  # About how many fit along a strip, for the names of its choices.
# A criterion falls to minus infinity at every run. Its colours span this far below its peak.
LOG_DEPTH = 8.0
STAR: dict[str, Any] = {"marker": "*", "ms": 15, "mfc": "#ff2e88", "mec": "white", "ls": ""}
SET_APART: dict[str, dict[str, Any]] = {
    "Partner run, which does not repel": {"marker": "+", "color": "black", "linestyle": ""},
    "Pseudo point": {"marker": "D", "mfc": "white", "mec": "black", "ms": 4, "linestyle": ""},
}


def design(ledger: Ledger) -> Figure:
    """Where each level was run, and the order in which the levels were run."""
    space, runs = ledger.space, ledger.runs
    shown, levels = space.varying[:MOST_STRIPS], max((run.level for run in runs), default=1)
    figure = canvas(
        11, 4.6 if len(shown) == 2 else max(3.2, 1.2 + 0.13 * (levels + 1) * len(shown))
    )
    where, when = figure.subplots(1, 2, width_ratios=(5, 4))
    inside = [run for run in runs if space.contains(run.x)]
    x = np.reshape([run.x for run in inside], (-1, len(space.names)))
    level = np.array([run.level for run in inside])
    if len(shown) == 2:
        for side, entry in zip("xy", shown, strict=True):
            where.set(**{f"{side}lim": (entry.low, entry.high)})
            label(where, side, entry)
        draw_points(where, inside, x[:, space.columns])
    else:
        height = np.arange(len(shown))[:, None] - (level - (levels + 1) / 2) / (levels + 1)
        places = np.column_stack([space.to_unit(x).T[: len(shown)].ravel(), height.ravel()])
        draw_points(where, inside * len(shown), places)
        where.set_yticks(range(len(shown)), [name_of(entry.name) for entry in shown])
        for row, entry in enumerate(shown):
            for at, name in enumerate(entry.choices):
                place = (entry.encode(float(at)) + 0.015, row)
                where.text(
                    *place, name_of(name, STRIP_LETTERS // len(entry.choices)), size=8, va="center"
                )
        where.set_xticks([0, 0.5, 1], ["Low", "Middle", "High"])
        where.set(xlim=(-0.02, 1.02), ylim=(len(shown) - 0.5, -0.5))
    note = f", with {len(runs) - len(inside)} more outside" * (len(inside) < len(runs))
    where.set_title(f"Where the runs are{note}", pad=10)
    spent = np.cumsum([run.cost for run in runs])
    draw_points(when, runs, np.column_stack([spent, [run.level for run in runs]]))
    when.set(xlabel="Total cost", ylabel="Level", ylim=(0.5, levels + 0.5))
    when.set_yticks(range(1, levels + 1))
    when.set_title("When they were run", pad=10)
    add_legend(figure, runs, names=ledger.level_in_words)
    return figure


def slices(ledger: Ledger, output: Output, found: Slices) -> Figure:
    """The top level's mean and deviation with the design, over the inputs that move it most."""
    if isinstance(found, Spread):
        return arrays.spread(found)
    space = ledger.space
    runs = [run for run in ledger.runs if not run.partner and space.contains(run.x)]
    if isinstance(found, Curve):
        figure = _curve(space, runs, output, found)
    else:
        figure = _maps(space, runs, output, found)
    add_legend(figure, runs, names=ledger.level_in_words)
    return figure


def criterion(explanation: Explanation) -> Figure:
    """A step's log criterion and the parts of it that vary, with a row for each level."""
    space, chosen = Space(explanation.inputs), explanation.run
    through = space.to_unit(chosen.x)

    def total(points: Floats) -> Floats:
        return _floored(np.sum(list(explanation.at(points).values()), axis=0)[chosen.level - 1])

    pair = strongest_axes(total, space, through, 2)
    points = grid_through(space, pair, through)
    parts = explanation.at(points)
    fields = {"criterion": np.sum(list(parts.values()), axis=0)}
    fields |= {name: part for name, part in parts.items() if np.any(part != part[:, :1])}
    figure = canvas(max(4 * len(fields), 8), 0.9 + 3.1 * len(explanation.scores))
    panels = figure.subplots(len(explanation.scores), len(fields), squeeze=False)
    for index, row in enumerate(panels):
        runs = [
            run for run in explanation.earlier if run.level == index + 1 and space.contains(run.x)
        ]
        apart = _set_apart(explanation, index, [run for run in runs if run.partner])
        runs = [run for run in runs if not (apart and run.partner)]
        for axes, (name, field) in zip(row, fields.items(), strict=True):
            values, star = _floored(field[index]), chosen.x[space.columns[pair]]
            places = places_of(space, pair, runs)
            for kind, x in apart.items():
                along = x[:, space.columns[pair]].T
                height = [np.full(len(x), values.min())] * (2 - len(pair))
                axes.plot(*along, *height, **SET_APART[kind], label=kind, clip_on=False, zorder=4)
            if len(pair) == 2:
                _map(axes, space, pair, points, values, "viridis")
            else:
                draw_along(axes, space.varying[0], points[:, space.columns[0]], values)
                places = np.column_stack([places, np.full(len(runs), values.min())])
                star = np.append(star, np.interp(star, points[:, space.columns[0]], values))
            draw_points(axes, runs, places)
            if index + 1 == chosen.level:
                axes.plot(*star, **STAR, clip_on=False, zorder=5)
            axes.set_title(f"Level {index + 1}: log {name}", fontsize=11, pad=9)
    note = "; slices through the chosen point, with the runs projected" * (space.dimension > 2)
    figure.suptitle(f"Step {chosen.step} chose level {chosen.level}{note}")
    marks = ({} if explanation.ei is None else SET_APART) | {"Chosen": STAR}
    handles = (Line2D([], [], label=kind, **style) for kind, style in marks.items())
    add_legend(figure, explanation.earlier, *handles)
    return figure


def _set_apart(explanation: Explanation, index: int, partners: list[Run]) -> dict[str, Floats]:
    """Under ES-LOO, a level's runs that do not repel, and the points that repel though not run."""
    if explanation.ei is None or explanation.pseudo_points is None:
        return {}
    x = np.reshape([run.x for run in partners], (-1, len(explanation.inputs)))
    return dict(zip(SET_APART, (x, explanation.pseudo_points[index]), strict=True))


def _floored(values: Floats) -> Floats:
    finite = np.nan_to_num(values, nan=-np.finfo(float).max)
    return np.maximum(finite, finite.max() - LOG_DEPTH)


def places_of(space: Space, axes: Sequence[int], runs: Sequence[Run]) -> Floats:
    """The runs' values of the inputs on these axes."""
    return np.reshape([run.x[space.columns[list(axes)]] for run in runs], (-1, len(axes)))


def _map(
    axes: Axes, space: Space, pair: Sequence[int], points: Floats, values: Floats, colours: str
) -> None:
    if not np.isnan(values).all():  # A slice may miss a small feasible region.
        filled = draw_over(axes, space, pair, points, values, levels=20, cmap=colours)
        axes.figure.colorbar(filled, ticks=MaxNLocator(6))
    for side, axis in zip("xy", pair, strict=True):
        label(axes, side, space.varying[axis])


def _maps(space: Space, runs: list[Run], output: Output, surfaces: list[Surface]) -> Figure:
    alone, subject = len(surfaces) == 1, title_of(output, "the top level")
    figure = canvas(11, 4.8) if alone else canvas(13, 7.4)
    panels = figure.subplots(*((1, 2) if alone else (2, len(surfaces))))
    for surface, column in zip(surfaces, np.reshape(panels, (2, -1)).T, strict=True):
        layers = (("Mean", surface.mean, "viridis"), ("Standard deviation", surface.sd, "Blues"))
        for axes, (title, values, colours) in zip(column, layers, strict=True):
            _map(axes, space, surface.pair, surface.points, values, colours)
            axes.set_title(f"{title} of {subject}", pad=TITLE_PAD)
            draw_points(axes, runs, places_of(space, surface.pair, runs), numbered=alone)
    if space.dimension > 2:
        held = {
            space.varying[axis].given(each.points[0, space.columns[axis]]): None
            for each in surfaces
            for axis in np.flatnonzero(space.choices)
            if axis not in each.pair
        }
        choices = "".join(f", at {name_of(str(name))}" for name in held)
        figure.suptitle(f"Slices through the centre{choices}; the points are projected onto them")
    return figure


def _curve(space: Space, runs: list[Run], output: Output, curve: Curve) -> Figure:
    figure = canvas(10, 4.5)
    axes, (column,) = figure.subplots(), space.columns
    ends = np.array([curve.low, curve.high])
    draw_along(axes, space.varying[0], curve.points[:, column], curve.mean, ends)
    axes.set(title="The top level's mean and 95% interval", ylabel=title_of(output, "Output"))
    floor = np.nanmin(curve.low)
    runs = [run for run in runs if output.name in run.outputs or run.status != "finished"]
    at = np.array([[run.x[column], run.outputs.get(output.name, floor)] for run in runs])
    draw_points(axes, runs, at.reshape(-1, 2), numbered=True)
    return figure
