"""A study's diagnostics in words."""

import numpy as np
import scipy

from jesloo.emulators.accuracy import FEWEST_TOP_RESULTS
from jesloo.study.analysis.history import History
from jesloo.study.analysis.outliers import Outlier
from jesloo.study.analysis.sensitivity import Sensitivity
from jesloo.study.analysis.validation import Validation

ROUGH = 0.1  # An NRMSE past which the emulator's other answers are unreliable too.
FEW_POINTS = 10
# Intervals are called too narrow if honest ones would cover so few this rarely.
SIGNIFICANCE = 0.01
# Total Sobol indices: of an input that matters, and of one that all but does not.
MATTERS, IDLE = 0.05, 0.01
INTERACTING = 0.1
MOST_NAMED = 6
# Doubling the spend is said to pay if it leaves this share of the error or less.
PAYING = 0.8
STEEPEST = 0.1  # A steeper fall does not last, so no figure is forecast from it.
RESOLVED = 1e-5  # Near the jitter, past which more runs cannot help.


def accuracy(estimate: float, loo: Validation | None, held_out: Validation | None) -> str:
    """How accurate is it?"""
    if not np.isfinite(estimate):
        return (
            f"It is too early to say: that takes {FEWEST_TOP_RESULTS} top-level results, at least"
            " two of which differ from the commonest, and two results on every other level."
        )
    text = f"The typical error is estimated at {percent(estimate)} of the output's range."
    if held_out is not None and np.isfinite(held_out.nrmse):
        text += f" On {len(held_out.y)} held-out runs it is {percent(held_out.nrmse)}."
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
    value = f", {loo.y[0]:.6g}" if loo.y.ndim == 1 else ""
    return (
        f"All {len(loo.y)} top-level points have given the same value{value}. The emulator predicts"
        " that, and cannot know of a feature that they all miss."
    )


def outlier(found: Outlier) -> str:
    """Is any result suspect?"""
    run = found.run
    return (
        f"Run {run.id} on level {run.level} is an outlier: it gave {run.y:.6g}, where the others"
        f" lie from {found.low:.3g} to {found.high:.3g}. If that is a mistake, take it back with"
        f" jesloo withdraw DIR {run.id}, or study.withdraw({run.id})."
    )


def inputs(found: Sensitivity | None, estimate: float) -> str:
    """Which inputs matter?"""
    if found is None:
        return "Sobol indices cannot say, since the feasible region ties the inputs together."
    names = list(found.inputs)
    varying = [i for i, entry in enumerate(found.inputs.values()) if entry["low"] < entry["high"]]
    if not found.total.any():
        return "None: the emulator's output does not vary."
    if len(varying) == 1:
        return f"The only input that varies is {names[varying[0]]}."
    order = sorted(varying, key=lambda index: -found.total[index])
    strong = order[:1] + [index for index in order[1:] if found.total[index] >= MATTERS]
    shares = [f"{names[index]} ({found.total[index]:.0%})" for index in strong]
    text = f"By share of the output's variance, interactions included: {listed(shares)}."
    if idle := [names[index] for index in order if found.total_interval[index, 1] < IDLE]:
        text += f" You could fix {listed(idle)}, at under {IDLE:.0%}{' each' * (len(idle) > 1)}."
    if (shared := 1 - found.first.sum()) >= INTERACTING:
        text += (
            f" About {shared:.0%} comes from inputs acting together. That counts for each of them,"
            " so the shares can add up to over 100%."
        )
    return text + " The emulator is still rough, so these may change." * (not estimate < ROUGH)


def going_on(history: History) -> str:
    """Should I go on?"""
    now, factor = history.nrmse[-1], history.doubling
    if now <= RESOLVED:
        return (
            "No, unless there is a feature that every run has missed: no error is left to remove."
        )
    if not now < ROUGH and not factor <= PAYING:
        return "Yes: the emulator is still rough, and its error shows no steady fall to go by."
    if np.isnan(factor):
        return "There are too few steps to show a trend. Go on if the error above is too large."
    if factor <= PAYING:
        forecast = f"would bring it to about {percent(now * factor)}"
        return (
            "Yes, if you need more accuracy: the error is still falling. On the recent trend, a"
            f" total spend of {2 * history.cost[-1]:g}"
            f" {forecast if factor >= STEEPEST else 'could cut it tenfold'}."
        )
    return (
        "The estimated error has barely fallen of late, so expect little from a few more runs. That"
        " happens while new features are being found, and with noise that was not declared."
    )


def percent(share: float) -> str:
    """A share as a percentage with two digits, and no exponent."""
    return np.format_float_positional(100 * share, 2, fractional=False, trim="-") + "%"


def listed(items: list[str]) -> str:
    """Items joined as in a sentence."""
    if len(items) > MOST_NAMED + 1:
        items = [*items[:MOST_NAMED], f"{len(items) - MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))
