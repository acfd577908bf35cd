"""A study's diagnostics in words."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy

from jesloo.emulators.accuracy import FEWEST_TOP_RESULTS
from jesloo.space.labels import listed, quantity
from jesloo.space.outputs import Output
from jesloo.space.space import Space
from jesloo.study.analysis.estimate import ErrorEstimate
from jesloo.study.analysis.forecast import Forecast
from jesloo.study.analysis.levels import LevelWorth
from jesloo.study.analysis.outliers import Outlier
from jesloo.study.analysis.sensitivity import Sensitivity
from jesloo.study.analysis.validation import Validation, root_mean_square

ROUGH = 0.1  # An NRMSE past which the emulator's other answers are unreliable too.
FEW_POINTS = 10
# Intervals are called too narrow if honest ones would cover so few this rarely.
SIGNIFICANCE = 0.01
# Total Sobol indices: of an input that matters, and of one that all but does not.
MATTERS, IDLE = 0.05, 0.01
INTERACTING = 0.1
# Doubling the spend is said to pay if it leaves this share of the error or less.
PAYING = 0.8
CONVERGING = 0.75  # Levels converge if each change is under this share of the one before.
RESOLVED = 1e-5  # Near the jitter, past which more runs cannot help.


def accuracy(
    estimate: ErrorEstimate, loo: Validation | None, held_out: Validation | None, unit: str = ""
) -> str:
    """How accurate is it?"""
    if not np.isfinite(estimate.nrmse):
        return (
            f"It is too early to say: that takes {FEWEST_TOP_RESULTS} top-level results, at least"
            " two of which differ from the commonest, and two results on every other level."
        )
    ends = " to ".join(map(percent, estimate.interval))
    own, error = (quantity(each, unit, 2) for each in (estimate.own_error, estimate.error))
    figures = f"{error}, or {percent(estimate.nrmse)} of the output's range ({ends})"
    text = f"The typical error is estimated at {figures}."
    if held_out is not None and estimate.is_held_out:
        text = f"On {len(held_out.y)} held-out runs, the typical error is {figures}."
        if estimate.disagrees:
            text += f" The study's own estimate, {own}, disagrees: go by the held-out runs."
        elif np.isfinite(estimate.own_error):
            text += f" The study's own estimate is {own}."
    elif held_out is not None:
        measured = quantity(root_mean_square(held_out.error), unit, 2)
        text += f" On {len(held_out.y)} held-out runs it is {measured}."
    if (test := held_out or loo) is None:
        return text
    count, kind = len(test.y), "left-out" if held_out is None else "held-out"
    inside = round(test.coverage * count)
    covered = f"{test.coverage:.0%} of the values at" if test.y.ndim > 1 else f"{inside} of"
    text += f" The 95% intervals cover {covered} {count} {kind} points"
    if scipy.stats.binom.cdf(inside, count, 0.95) < SIGNIFICANCE:
        return f"{text}, so they are too narrow: do not rely on them."
    return text + (
        ", which are too few to be sure of either figure." if count < FEW_POINTS else "."
    )


def constant(loo: Validation) -> str:
    """How accurate is it, for one of several outputs that has never varied?"""
    value = f", {quantity(loo.y[0], loo._output.unit, 6)}" if loo.y.ndim == 1 else ""
    return (
        f"All {len(loo.y)} top-level points have given the same value{value}. The emulator predicts"
        " that, and cannot know of a feature that they all miss."
    )


def outlier(found: Outlier, output: Output) -> str:
    """Is any result suspect?"""
    run, name = found.run, f"{output.name} = " * (output.name != "y")
    return (
        f"Run {run.id} on level {run.level} is an outlier: it gave"
        f" {name}{quantity(run.y, output.unit, 6)}, where the others lie from {found.low:.3g} to"
        f" {found.high:.3g}. If that is a mistake, take it back with jesloo withdraw DIR {run.id},"
        f" or study.withdraw({run.id})."
    )


def inputs(found: Sensitivity, estimate: float, is_only: bool = True) -> str:
    """Which inputs matter? Advice on fixing them is given only for a study's only output."""
    names = list(found.inputs)
    varying = Space(found.inputs).columns.tolist()
    if not found.total.any():
        return "None: the emulator's output does not vary."
    if len(varying) == 1:
        return f"The only input that varies is {names[varying[0]]}."
    order = sorted(varying, key=lambda index: -found.total[index])
    strong = order[:1] + [index for index in order[1:] if found.total[index] >= MATTERS]
    shares = [f"{names[index]} ({found.total[index]:.0%})" for index in strong]
    text = f"By share of the output's variance, interactions included: {listed(shares)}."
    idle = [names[index] for index in order if found.total_interval[index, 1] < IDLE]
    if idle and is_only:
        text += f" You could fix {listed(idle)}, at under {IDLE:.0%}{' each' * (len(idle) > 1)}."
    shared, is_over = 1 - found.first.sum(), found.total[strong].sum() >= 1 + IDLE
    if shared >= (IDLE if is_over else INTERACTING):
        text += (
            f" About {shared:.0%} comes from inputs acting together. That counts for each of them,"
            " so the shares can add up to over 100%."
        )
    return text + " The emulator is still rough, so these may change." * (not estimate < ROUGH)


def going_on(now: ErrorEstimate, forecast: Forecast | None) -> str:
    """Should I go on?"""
    if now.nrmse <= RESOLVED:
        return (
            "No, unless there is a feature that every run has missed: no error is left to remove."
        )
    if not np.isfinite(now.nrmse):
        return "Yes: there are too few top-level results that differ to say how good it is."
    if forecast is None or not any(forecast.runs):
        return "No further run can be chosen from here, so there is no forecast."
    text = (
        f"a total spend of {forecast.budget:g} would bring the error to about"
        f" {percent(forecast.nrmse)} ({' to '.join(map(percent, forecast.interval))}), with"
        f" {further_runs(forecast)}."
    )
    if forecast.nrmse <= PAYING * now.nrmse:
        return f"Yes, if you need more accuracy: {text}"
    return f"Expect little from it: {text}"


def going_on_for_a_goal(is_rough: bool, top_cost: float) -> str:
    """Should I go on, if only the goal's answer counts?"""
    if is_rough:
        return f"Yes, if you need a surer answer. Each further top-level run costs {top_cost:g}."
    return "No: more runs would change the answer little, unless every run has missed a feature."


def convergence(levels: Sequence[LevelWorth], now: ErrorEstimate, unit: str) -> str:
    """Are the levels converging? It is empty unless the top three have results to compare.

    One more refinement is taken to shrink the change by the same factor as the last did.
    """
    changes = [level.change for level in levels[1:][-2:]]
    if len(changes) < 2 or not np.isfinite([*changes, now.error]).all() or not now.error:
        return ""
    before, last = changes
    text = (
        f"The last refinement changed {now.output} by about {quantity(last, unit, 2)}, and the one"
        f" before by {quantity(before, unit, 2)}."
    )
    if max(before, last) <= now.error:
        return f"{text} Both are within the emulator's own error, so it cannot tell."
    if last >= CONVERGING * before:
        return f"No. {text} A finer level may change it as much again."
    if last <= now.error:
        return f"Yes. {text} One more would change it by less than the emulator's own error."
    return (
        f"Yes. {text} One more like them might change it by {quantity(last**2 / before, unit, 2)}."
    )


def forecast_in_words(found: Forecast, is_of_budget: bool) -> str:
    """What a budget would give, or else what an accuracy needs."""
    low, high = found.interval
    if not np.isfinite(found.nrmse):
        return (
            f"It is too early to say what the error would be. It would buy {further_runs(found)}."
        )
    if not np.isfinite(found.budget):
        return f"That accuracy of {found.output} is out of reach: the error falls too slowly."
    if is_of_budget:
        return (
            f"A total of {found.budget:g} would bring the error of {found.output} to about"
            f" {percent(found.nrmse)} of its range ({percent(low)} to {percent(high)}), with"
            f" {further_runs(found)}."
        )
    most = f"{high:.3g}" if np.isfinite(high) else "far more"
    return (
        f"For {found.output}, that takes a total of about {found.budget:.3g} ({low:.3g} to {most}),"
        f" with {further_runs(found)}."
    )


def further_runs(forecast: Forecast) -> str:
    """A forecast's runs, level by level."""
    levels = [f"{count} on level {at}" for at, count in enumerate(forecast.runs, start=1) if count]
    return listed(levels).replace(" on", " more runs on", 1) if levels else "no more runs"


def levels(by_output: Mapping[str, Sequence[LevelWorth]]) -> list[str]:
    """Was each level worth its cost? One that serves any output was."""

    def of_level(worths: Sequence[LevelWorth]) -> str:
        level, pairs = worths[0].level, list(zip(by_output, worths, strict=True))
        if useful := [name for name, worth in pairs if worth.verdict == "useful"]:
            return f"Level {level} was worth its cost, for {listed(useful)}."
        if unclear := [name for name, worth in pairs if worth.verdict == "unclear"]:
            return f"Level {level} cannot be judged yet, for {listed(unclear)}."
        return f"Level {level} was not worth its cost, for any output."

    return [of_level(worths) for worths in zip(*by_output.values(), strict=True)][::-1]


def idle_inputs(found: Sequence[Sensitivity]) -> str:
    """Which inputs could be fixed? Only those that no output depends on."""
    highest = np.max([each.total_interval[:, 1] for each in found], axis=0)
    space = Space(found[0].inputs)
    idle = [space.names[column] for column in space.columns if highest[column] < IDLE]
    if not idle:
        return "None: each may matter to some output."
    return f"You could fix {listed(idle)}: no output owes over {IDLE:.0%} of its variance to that."


def percent(share: float) -> str:
    """A share as a percentage with two digits, and no exponent."""
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"
