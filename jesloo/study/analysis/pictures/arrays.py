"""Pictures of an array: maps if it has two axes, and otherwise curves along its elements."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jesloo._support.arrays import Floats
from jesloo.space.outputs import Output
from jesloo.study.analysis.pictures.drawing import canvas, name_of, title_of
from jesloo.study.analysis.sensitivity import Sensitivity
from jesloo.study.analysis.slices import Spread
from jesloo.study.analysis.validation import DEVIATIONS_95, Validation

MOST_LINES = 8
MOST_MAPS = 4
MOST_MARKED = 25  # A curve of no more elements shows each as a dot.
LONGEST_SQUARE = 3  # A field that is no more oblong than this keeps its cells square.


def spread(found: Spread) -> Figure:
    """The top level's prediction with its uncertainty, at a few points of the space."""
    name = title_of(found.output)
    if _is_a_field(found.mean[0]):
        figure = canvas(11, 6.6)
        panels = figure.subplots(2, len(found.labels), squeeze=False)
        for column, text, mean, sd in zip(
            panels.T, found.labels, found.mean, found.sd, strict=True
        ):
            _map(column[0], mean, f"Mean of {name}\n{_text(text)}", "viridis")
            _map(column[1], sd, "Standard deviation", "Blues")
        return figure
    figure = canvas(10, 4.5)
    axes = figure.subplots()
    for text, mean, sd in zip(found.labels, found.mean, found.sd, strict=True):
        _band(axes, found.output, mean, sd, _text(text))
    axes.set(title="The top level's mean and 95% interval", ylabel=name)
    figure.legend(loc="outside lower center", ncols=len(found.labels), frameon=False)
    return figure


def validation(test: Validation) -> Figure:
    """The emulator beside the simulator, at the points with the least, median and most error."""
    order = np.argsort(np.mean(test.error.reshape(len(test.y), -1) ** 2, axis=1))
    rows = {"Best": order[0], "Median": order[len(order) // 2], "Worst": order[-1]}
    if _is_a_field(test.y[0]):
        del rows["Best"]
        figure = canvas(11, 6.4)
        for (text, row), line in zip(rows.items(), figure.subplots(len(rows), 3), strict=True):
            both, reach = np.stack([test.y[row], test.mean[row]]), np.abs(test.error[row]).max()
            _map(line[0], both[0], f"{text} point: simulator", "viridis", both.min(), both.max())
            _map(line[1], both[1], "Emulator", "viridis", both.min(), both.max())
            _map(line[2], test.error[row], "Error", "RdBu_r", -reach, reach)
    else:
        figure = canvas(11, 4.2)
        for (text, row), axes in zip(rows.items(), figure.subplots(1, len(rows)), strict=True):
            _band(
                axes, test._output, test.mean[row], test.sd[row], "Emulator, with its 95% interval"
            )
            axes.plot(
                _positions(test._output, test.y[row]),
                test.y[row].ravel(),
                "--",
                color="black",
                linewidth=1,
                label="Simulator",
            )
            axes.set_title(f"{text} point")
        figure.axes[0].set_ylabel(title_of(test._output))
        figure.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
        )
    figure.suptitle(
        f"{len(test.y)} points: NRMSE {test.nrmse:.2g}, {test.coverage:.0%} inside the 95% interval"
    )
    return figure


def by_element(sensitivity: Sensitivity) -> Figure:
    """The total Sobol indices along an array, for the inputs that matter most."""
    names, totals = list(sensitivity.inputs), sensitivity.total_by_element
    order = np.argsort(-sensitivity.total, kind="stable")
    # An element that does not vary has no shares.
    totals = np.where(np.any(totals > 0, axis=0), totals, np.nan)
    if _is_a_field(totals[0]):
        shown = order[:MOST_MAPS]
        figure = canvas(min(12, 4.5 * len(shown)), 3.2)
        for axes, index in zip(
            figure.subplots(1, len(shown), squeeze=False)[0], shown, strict=True
        ):
            _map(axes, totals[index], name_of(names[index]), "magma", 0, 1)
        figure.suptitle("Each input's share of the variance, with interactions")
        return figure
    figure = canvas(10, 4.2)
    axes = figure.subplots()
    for index in order[:MOST_LINES]:
        _line(axes, sensitivity._output, totals[index], name_of(names[index]))
    axes.set(ylabel="Share of the variance, with interactions", ylim=(0, 1.02))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(
        list(axes.lines),
        [name_of(names[i]) for i in order[:MOST_LINES]],
        loc="outside lower center",
        ncols=4,
        frameon=False,
    )
    return figure


def _is_a_field(values: Floats) -> bool:
    return values.squeeze().ndim == 2


def _text(label: tuple[str, str]) -> str:
    """A place, which may name an input."""
    return f"{label[0]} {name_of(label[1])}".strip()


def _positions(output: Output, values: Floats) -> Floats:
    start, end = output.axis.span if output.axis else (0, values.size - 1)
    return np.linspace(start, end, values.size)


def _line(axes: Axes, output: Output, values: Floats, text: str) -> None:
    marker = "." if values.size <= MOST_MARKED else ""
    axes.plot(_positions(output, values), values.ravel(), marker=marker, label=text)
    axes.set_xlabel(title_of(output.axis) if output.axis else "Element")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=not output.axis))


def _band(axes: Axes, output: Output, mean: Floats, sd: Floats, text: str) -> None:
    _line(axes, output, mean, text)
    low, high = (mean.ravel() + sign * DEVIATIONS_95 * sd.ravel() for sign in (-1, 1))
    colour = axes.lines[-1].get_color()
    axes.fill_between(_positions(output, mean), low, high, color=colour, alpha=0.25, linewidth=0)


def _map(
    axes: Axes,
    values: Floats,
    title: str,
    colours: str,
    low: float | None = None,
    high: float | None = None,
) -> None:
    """The first axis runs up the page, and the second across it."""
    values = values.squeeze()
    square = max(values.shape) <= LONGEST_SQUARE * min(values.shape)
    image = axes.imshow(
        values, colours, origin="lower", vmin=low, vmax=high, aspect="equal" if square else "auto"
    )
    axes.figure.colorbar(image, ticks=MaxNLocator(5), shrink=0.85)
    axes.set_title(title, fontsize=11)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, integer=True))
