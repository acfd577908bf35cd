"""A study's diagnostics and pictures on one self-contained page."""

import base64
import io
from importlib.metadata import version

from matplotlib.figure import Figure

from jesloo.analysis.diagnostics import Diagnostics
from jesloo.analysis.summary import Summary
from jesloo.analysis.validation import Validation
from jesloo.report import charts, maps, verdicts
from jesloo.report.html import render, summary_html

DOTS_PER_INCH = 110
MOST_FAILURES = 100
ACCURATE = "How accurate is it?"


def page_of(
    title: str, summary: Summary, found: Diagnostics | None, held_out: Validation | None
) -> str:
    """A study with no emulator yet has no diagnostics, and gets its design and its failures."""
    figures = {"design": maps.design(summary.space, summary.runs)} if summary.runs else {}
    if found is not None:
        figures |= _figures(summary, found, held_out)
    return render(
        "report.html",
        title=title,
        summary=summary_html(summary),
        verdicts=_too_early(summary) if found is None else _verdicts(found, held_out),
        validations={} if found is None else _validations(found, held_out),
        levels=[] if found is None else found.levels,
        sensitivity=found and found.sensitivity,
        explanation=found and found.explanation,
        pictures={name: _encoded(figure) for name, figure in figures.items()},
        names=summary.space.names,
        failed=[run for run in summary.runs if run.status == "failed"],
        most_failures=MOST_FAILURES,
        version=version("jesloo"),
    )


def _too_early(summary: Summary) -> dict[str, list[str]]:
    lacking = list(map(str, summary.without_results))
    which = f"level{'s' * (len(lacking) > 1)} {verdicts.listed(lacking)}"
    return {ACCURATE: [f"There is no emulator yet: it needs a finished point on {which}."]}


def _verdicts(found: Diagnostics, held_out: Validation | None) -> dict[str, list[str]]:
    estimate = found.history.nrmse[-1]
    suspects = list(map(verdicts.outlier, found.outliers))
    return ({"Is any result suspect?": suspects} if suspects else {}) | {
        ACCURATE: [verdicts.accuracy(estimate, found.loo, held_out)],
        "Which inputs matter?": [verdicts.inputs(found.sensitivity, estimate)],
        "Was each level worth its cost?": [level.reason for level in reversed(found.levels)],
        "Should I go on?": [verdicts.going_on(found.history)],
    }


def _validations(found: Diagnostics, held_out: Validation | None) -> dict[str, Validation]:
    tests = {"Held-out runs": held_out, "Top-level prediction, leave-one-out": found.loo}
    for level, test in enumerate(found.loo_by_level, start=1):
        tests[f"Level {level}'s own part, leave-one-out"] = test
    return {name: test for name, test in tests.items() if test is not None}


def _figures(
    summary: Summary, found: Diagnostics, held_out: Validation | None
) -> dict[str, Figure]:
    """Those that have something to show."""
    figures = {
        "slices": maps.slices(summary.space, summary.runs, found.slices),
        "effects": charts.effects(found.sensitivity),
    }
    if len(found.history.cost) > 1:
        figures["history"] = charts.history(found.history)
    if held_out is not None:
        figures["held_out"] = charts.validation(held_out)
    if found.loo is not None:
        figures["loo"] = charts.validation(found.loo)
    if len(found.levels) > 1:
        figures["levels"] = charts.levels(found.levels)
    if (found.sensitivity.total > 0).sum() > 1:
        figures["sensitivity"] = charts.sensitivity(found.sensitivity)
    if found.explanation is not None:
        figures["criterion"] = maps.criterion(found.explanation)
    return figures


def _encoded(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=DOTS_PER_INCH)
    return base64.b64encode(file.getvalue()).decode()
