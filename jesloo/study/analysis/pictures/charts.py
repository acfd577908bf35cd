"""Pictures of a study's diagnostics."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from jesloo.space.labels import labelled
from jesloo.space.space import Space
from jesloo.study.analysis.history import History
from jesloo.study.analysis.levels import LevelWorth
from jesloo.study.analysis.pictures import arrays
from jesloo.study.analysis.pictures.drawing import canvas, draw_along, name_of, title_of
from jesloo.study.analysis.sensitivity import Sensitivity
from jesloo.study.analysis.validation import DEVIATIONS_95, Validation

MOST_BARS = 24
MOST_CURVES = 12
CURVES_PER_ROW = 4
FACTOR = 2  # The estimated error is mostly within this factor of the true one.


def history(history: History) -> Figure:
    """The estimated error against the spend."""
    figure = canvas(10, 3.8)
    axes, known = figure.subplots(), np.isfinite(history.nrmse)
    cost, nrmse = history.cost[known], history.nrmse[known]
    axes.errorbar(
        cost, nrmse, [nrmse - nrmse / FACTOR, nrmse * (FACTOR - 1)], fmt="o-", ecolor="#bcd"
    )
    axes.set(xlabel="Total cost", ylabel="Estimated NRMSE")
    axes.set_title(f"Error against cost, with bars for a factor of {FACTOR}")
    if np.any(nrmse > 0):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)
    return figure


def validation(validation: Validation) -> Figure:
    """Predictions with their 95% intervals against the outputs, and the standardised errors.

    An array is shown at the points with the least, the median and the most error.
    """
    if validation.y.ndim > 1:
        return arrays.validation(validation)
    figure, y = canvas(10, 4.2), validation.y
    against, standard = figure.subplots(1, 2)
    against.plot([y.min(), y.max()], [y.min(), y.max()], color="grey", linewidth=1)
    half_width = DEVIATIONS_95 * validation.sd
    against.errorbar(y, validation.mean, half_width, fmt="o", markersize=4, linewidth=1)
    unit = name_of(validation._output.unit)
    against.set(
        xlabel=labelled("Simulator", unit), ylabel=labelled("Emulator, with its 95% interval", unit)
    )
    against.set_title(f"{len(y)} points: NRMSE {validation.nrmse:.2g}")
    standard.axhspan(-DEVIATIONS_95, DEVIATIONS_95, color="C0", alpha=0.12)
    standard.plot(validation.mean, validation.standardised, "o", markersize=4)
    standard.set(xlabel=labelled("Emulator", unit), ylabel="Error over its deviation")
    standard.set_title(f"{validation.coverage:.0%} inside the 95% interval")
    return figure


def levels(levels: Sequence[LevelWorth]) -> Figure:
    """Each level's share of the cost, of the output's variance and of the error that is left."""
    figure = canvas(10, 2.3)
    axes, start = figure.subplots(), np.zeros(3)
    for level in levels:
        shares = np.array([level.cost_share, level.variance_share, level.error_share])
        rows = ["Cost", "Output's variance", "Error left"]
        bars = axes.barh(rows, shares, left=start, label=f"Level {level.level}", alpha=0.6)
        axes.bar_label(
            bars, [f"{share:.0%}" * int(share > 0.04) for share in shares], label_type="center"
        )
        start = start + shares
    axes.set(xlim=(0, 1), ylim=(2.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(loc="outside lower center", ncols=min(len(levels), 8), frameon=False)
    return figure


def sensitivity(sensitivity: Sensitivity) -> Figure:
    """Sobol indices with their intervals, the greatest first."""
    order, names = _strongest(sensitivity, MOST_BARS), list(sensitivity.inputs)
    figure = canvas(10, 1.4 + 0.42 * len(order))
    axes, rows = figure.subplots(), np.arange(len(order))
    for offset, text, values, interval in (
        (-0.2, "Alone (first order)", sensitivity.first, sensitivity.first_interval),
        (0.2, "With interactions (total)", sensitivity.total, sensitivity.total_interval),
    ):
        reach = np.abs(interval[order] - values[order, None]).T
        axes.barh(rows + offset, values[order], 0.38, xerr=reach, label=text, alpha=0.7)
    axes.set_yticks(rows, [name_of(names[index]) for index in order])
    axes.set(xlabel="Share of the output's variance", xlim=(0, None), ylim=(len(order) - 0.5, -0.5))
    axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def effects(sensitivity: Sensitivity) -> Figure:
    """The main effects of the inputs that matter most, with 95% bands, on one scale."""
    order, inputs = _strongest(sensitivity, MOST_CURVES), Space(sensitivity.inputs).inputs
    rows = -(-len(order) // CURVES_PER_ROW)
    figure = canvas(10, 0.8 + 2.2 * rows)
    panels = figure.subplots(rows, -(-len(order) // rows), sharey=True, squeeze=False)
    for axes, index in zip(panels.flat, order, strict=False):
        effect, ends = sensitivity.effect[index], sensitivity.effect_interval[index].T
        draw_along(axes, inputs[index], sensitivity.grid[index], effect, ends)
    for axes in panels.flat[len(order) :]:
        axes.remove()
    figure.supylabel(f"Average {title_of(sensitivity._output, 'output')}", fontsize=10)
    return figure


def _strongest(sensitivity: Sensitivity, count: int) -> list[int]:
    columns = Space(sensitivity.inputs).columns
    return columns[np.argsort(-sensitivity.total[columns], kind="stable")[:count]].tolist()
