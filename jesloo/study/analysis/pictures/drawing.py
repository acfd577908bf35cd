"""What the pictures share: how a run and an input's axis look."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator
from numpy.typing import NDArray

from jesloo._support.arrays import Floats
from jesloo.space.inputs import Input
from jesloo.space.labels import labelled
from jesloo.space.outputs import Axis, Output
from jesloo.space.space import Space
from jesloo.study.analysis.pictures.fonts import AnyScriptFigure
from jesloo.study.analysis.slices import GRID
from jesloo.study.records.runs import Run

MARKERS = "os^Dvp"
COLOURS = ("#cfe8ff", "#ff9f1c", "#e71d36", "#2ec4b6", "#9b5de5", "#8d99ae")
DOT: dict[str, Any] = {"marker": ".", "ls": "", "ms": 3, "color": "#1b4f9c"}
TITLE_PAD = 16  # Clears the number of a point on the top edge.
# In typographic points: a panel's rough size, where a number may go, and the gap that it needs.
PANEL_POINTS = 260
NUMBER_SIDES = np.array([[0, 9], [0, -10], [10, 0], [-10, 0]])
ENOUGH_ROOM = 14
MOST_NUMBERED_STEPS = 30  # More numbers than this hide one another.
CROWD = 80  # Past this many runs, the markers shrink.
LONGEST_NAME = 28
LETTERS_PER_INCH, MARKER_LETTERS = 12, 8  # Of a legend, so that it keeps within the figure.


def canvas(width: float, height: float) -> Figure:
    """A figure that needs no display."""
    return AnyScriptFigure(figsize=(width, height), layout="constrained")


def name_of(name: str, longest: int = LONGEST_NAME) -> str:
    """A user's name for something as a label: short, on one line, and never mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    text = text if len(text) <= longest else text[: longest - 1] + "…"
    return text.replace("$", r"\$")


def title_of(named: Input | Output | Axis, unnamed: str = "y") -> str:
    """A name with its unit, as a label. An only output's `y` may give way to other words."""
    return labelled(unnamed if named.name == "y" else name_of(named.name), name_of(named.unit))


def label(axes: Axes, side: str, entry: Input) -> None:
    """Make the `"x"` or `"y"` axis that of an input."""
    axes.set(**{f"{side}scale": entry.scale, f"{side}label": title_of(entry)})
    axis = getattr(axes, f"{side}axis")
    if entry.choices:
        slant = 30 * (side == "x" and sum(map(len, entry.choices)) > LONGEST_NAME)
        axis.set_ticks(range(len(entry.choices)), list(map(name_of, entry.choices)), rotation=slant)
        axes.set(**{f"{side}lim": (-0.5, entry.high + 0.5)})
    elif entry.scale == "log":
        decades = np.log10(entry.high / entry.low)
        if decades < 2:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if decades > 0.8 else MaxNLocator(4))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_locator(NullLocator())
    elif np.isfinite(entry.size):
        axis.set_major_locator(MaxNLocator(6, integer=True))


def draw_along(axes: Axes, entry: Input, x: Floats, y: Floats, ends: Floats | None = None) -> None:
    """Values against an input, with any interval's `(2, m)` ends. No line joins two choices."""
    if entry.choices:
        once = np.unique(x, return_index=True)[1]
        reach = None if ends is None else np.abs(ends - y)[:, once]
        axes.errorbar(x[once], y[once], reach, fmt="o", capsize=4)
    else:
        if ends is not None:
            axes.fill_between(x, *ends, alpha=0.25)
        axes.plot(x, y)
    label(axes, "x", entry)


def draw_over(
    axes: Axes, space: Space, pair: Sequence[int], points: Floats, values: Floats, **style: Any
) -> ScalarMappable:
    """Values over a grid of two axes: contours, or strips if either is a choice."""
    x, y, z = np.vstack([points[:, space.columns[list(pair)]].T, values]).reshape(3, GRID, GRID)
    if not any(space.choices[axis] for axis in pair):
        return axes.contourf(x, y, z, **style)
    (across, columns), (up, rows) = (np.unique(at, return_index=True) for at in (x[0], y[:, 0]))
    steps = np.ravel(style.pop("levels"))
    style |= {"vmin": steps[0], "vmax": steps[-1]} if len(steps) > 1 else {}
    return axes.pcolormesh(across, up, z[np.ix_(rows, columns)], shading="nearest", **style)


def draw_points(
    axes: Axes, runs: Sequence[Run], at: NDArray[np.float64], numbered: bool = False
) -> None:
    """Mark each run at its row of `at`, by level; if `numbered`, with its step where they fit."""
    kinds = np.array([(run.level, run.status == "failed", run.status == "pending") for run in runs])
    size = max(6 * min(CROWD / max(len(runs), 1), 1) ** 0.3, 2)
    for kind in np.unique(kinds, axis=0):
        style: dict[str, Any] = _style(*kind) | {"markersize": size}
        axes.plot(*at[(kinds == kind).all(axis=1)].T, **style, clip_on=False, zorder=3)
    if numbered and 0 < sum(run.step > 0 for run in runs) <= MOST_NUMBERED_STEPS:
        _number(axes, runs, at)


def add_legend(
    figure: Figure, runs: Sequence[Run], *more: Line2D, names: Callable[[int], str] = str
) -> None:
    """Say which marker is which level, below the panels."""
    levels = sorted({run.level for run in runs})
    styles = {f"Level {name_of(names(level))}": _style(level) for level in levels}
    for status in sorted({run.status for run in runs} - {"finished"}):
        styles[status.capitalize()] = _style(1, status == "failed", status == "pending")
    handles = [*(Line2D([], [], label=text, **style) for text, style in styles.items()), *more]
    if handles:
        widths = [len(str(handle.get_label())) + MARKER_LETTERS for handle in handles]
        rows = math.ceil(sum(widths) / (LETTERS_PER_INCH * figure.get_figwidth()))
        columns = math.ceil(len(handles) / rows)
        figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)


def _style(level: int, failed: bool = False, pending: bool = False) -> dict[str, Any]:
    kind = (level - 1) % len(MARKERS)
    marker, colour = ("X", "black") if failed else (MARKERS[kind], COLOURS[kind])
    face, edge = ("none", "grey") if pending else (colour, "black")
    return {"marker": marker, "mfc": face, "mec": edge, "mew": 0.7, "linestyle": ""}


def _number(axes: Axes, runs: Sequence[Run], at: NDArray[np.float64]) -> None:
    axes.autoscale_view()
    spots = (axes.transScale + axes.transLimits).transform(at) * PANEL_POINTS
    occupied = spots
    for run, place, spot in zip(runs, at, spots, strict=True):
        if run.step:
            # The side with the most room, so that neighbours' numbers do not run together.
            room = np.linalg.norm((spot + NUMBER_SIDES)[:, None] - occupied[None], axis=2)
            side = NUMBER_SIDES[np.minimum(room, ENOUGH_ROOM).sum(axis=1).argmax()]
            occupied = np.vstack([occupied, spot + side])
            axes.annotate(
                str(run.step),
                (place[0], place[1]),
                xytext=tuple(side),
                textcoords="offset points",
                ha="center",
                va="center",
                fontsize=8,
                path_effects=[withStroke(linewidth=2, foreground="white")],
                zorder=4,
            )
