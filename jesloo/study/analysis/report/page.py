"""A study's diagnostics and pictures on one self-contained page."""

import base64
import io
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jesloo._support.compute import second_thread
from jesloo._support.errors import InputError
from jesloo.space.labels import listed, quantity
from jesloo.space.outputs import Output
from jesloo.study.analysis.answers.answer import pictured_answer
from jesloo.study.analysis.answers.propagation import propagation_of
from jesloo.study.analysis.estimate import ErrorEstimate, estimate_of
from jesloo.study.analysis.forecast import Forecast, forecasts_for_budget, twice_the_spend
from jesloo.study.analysis.levels import LevelWorth, levels_of
from jesloo.study.analysis.outliers import outliers_of
from jesloo.study.analysis.pictures import arrays, charts, maps
from jesloo.study.analysis.report import verdicts
from jesloo.study.analysis.report.html import render, summary_html
from jesloo.study.analysis.sensitivity import Sensitivity, sensitivity_of, what_ties_inputs
from jesloo.study.analysis.slices import slices_of
from jesloo.study.analysis.validation import Validation, leave_one_out
from jesloo.study.planning.fitter import Fitter

DOTS_PER_INCH = 110
MOST_FAILURES = 100
MOST_IN_A_ROW = 3  # Of the inputs that matter.
ACCURATE = "How accurate is it?"
WORTH, GOING_ON = "Was each level worth its cost?", "Should I go on?"
SUSPECT, CONVERGING = "Is any result suspect?", "Are the levels converging?"


class Section(NamedTuple):
    """What the page says of one output. One with no emulator has only a verdict."""

    name: str
    verdicts: dict[str, list[str]]
    pictures: Mapping[str, str] = {}
    validations: Mapping[str, Validation] = {}
    levels: Sequence[LevelWorth] = ()
    sensitivity: Sensitivity | None = None
    modes: int = 0
    """How many of an array's modes have an emulator."""
    row: "Row | None" = None


class Row(NamedTuple):
    """An output's line in the table on the first screen."""

    error: str
    share: str
    matters: str
    weighted_nrmse: float


def page_of(fitter: Fitter, title: str, held_out: Mapping[str, Validation]) -> str:
    """A study with no emulator yet has no diagnostics, and gets its design and its failures."""
    fitter = fitter.frozen()  # Its runs may still be arriving.
    ledger, goal = fitter.ledger, None
    figures = {"design": maps.design(ledger)} if ledger.runs else {}
    if lacking := [str(level + 1) for level in ledger.levels_without_results()]:
        which = f"level{'s' * (len(lacking) > 1)} {listed(lacking)}"
        verdict = f"There is no emulator yet: it needs a finished point on {which}."
        sections = [Section("", {ACCURATE: [verdict]})]
    else:
        sections, goal = _sections(fitter, held_out), _goal(fitter)
    return render(
        "report.html",
        title=title,
        summary=summary_html(ledger),
        goal=goal,
        sections=sections,
        overview=_overview(sections, goal),
        advice=_advice(sections),
        accurate=ACCURATE,
        pictures=_encoded(figures),
        study=ledger,
        failed=[run for run in ledger.runs if run.status == "failed"],
        most_failures=MOST_FAILURES,
        version=version("jesloo"),
    )


def _goal(fitter: Fitter) -> Section | None:
    try:
        if (found := pictured_answer(fitter)) is None:
            return None
    except InputError as error:
        return Section("", {"What is the answer?": [f"There is none, as {error}."]})
    answer, figure = found
    advice = verdicts.going_on_for_a_goal(answer.is_rough, fitter.store.cost_model.typical()[-1])
    return Section(
        "",
        {answer.question(): answer.in_words().splitlines(), GOING_ON: [advice]},
        _encoded({"answer": figure}),
    )


def _sections(fitter: Fitter, held_out: Mapping[str, Validation]) -> list[Section]:
    outputs, absent = fitter.ledger.outputs, "There is no emulator: the top level has not given it."
    sections = [Section(output.name, {ACCURATE: [absent]}) for output in outputs]
    given = [index for index in range(len(outputs)) if fitter.emulators().gives(index)[-1]]
    estimates = {at: estimate_of(fitter, at, held_out.get(outputs[at].name)) for at in given}
    has_goal = fitter.ledger.goal is not None  # Its answer says whether to go on.
    with second_thread(fitter.most_points) as thread:
        sensitivities = {index: thread.submit(_sensitivity, fitter, index) for index in given}
        forecasts = {} if has_goal else _forecasts(fitter, estimates)
        for index, levels in zip(given, levels_of(fitter, given), strict=True):
            test, estimate = held_out.get(outputs[index].name), estimates[index]
            section = _section(fitter, index, estimate, levels, sensitivities[index], test)
            if section.levels and not has_goal:
                section.verdicts[GOING_ON] = [verdicts.going_on(estimate, forecasts.get(index))]
            sections[index] = section
    return sections


def _sensitivity(fitter: Fitter, output: int) -> Sensitivity | None:
    if what_ties_inputs(fitter.ledger):
        return None
    return sensitivity_of(fitter, output, seed=0, with_bands=False)


def _forecasts(fitter: Fitter, estimates: dict[int, ErrorEstimate]) -> dict[int, Forecast]:
    known = {at: now for at, now in estimates.items() if verdicts.RESOLVED < now.nrmse < np.inf}
    with suppress(InputError):  # The strategy is the user's own, and the folder lacks it.
        found = forecasts_for_budget(fitter, known, twice_the_spend(fitter)) if known else []
        return dict(zip(known, found, strict=True))
    return {}


def _overview(sections: list[Section], goal: Section | None) -> Section:
    """What the first screen says of the whole study, below its table of the outputs."""
    rows = {section.row.weighted_nrmse: section for section in reversed(sections) if section.row}
    if not rows:
        return sections[0]._replace(verdicts={ACCURATE: sections[0].verdicts[ACCURATE]})
    worst, several = rows[max(rows)], len(sections) > 1
    said = {
        ACCURATE: [f"The least accurate is {worst.name}. " * several + worst.verdicts[ACCURATE][0]],
        SUSPECT: [text for each in sections for text in each.verdicts.get(SUSPECT, [])],
        CONVERGING: [text for each in sections for text in each.verdicts.get(CONVERGING, [])],
        GOING_ON: [
            f"For {worst.name}: " * several + text for text in worst.verdicts.get(GOING_ON, [])
        ],
    }
    if goal is not None:  # Its runs go where the answer is decided.
        del said[ACCURATE]
    return Section("", {question: texts for question, texts in said.items() if texts})


def _row(output: Output, estimate: ErrorEstimate, sensitivity: Sensitivity | None) -> Row:
    is_known, matters = np.isfinite(estimate.nrmse), ""
    if sensitivity is not None and sensitivity.total.any():
        order = np.argsort(-sensitivity.total, kind="stable")[:MOST_IN_A_ROW]
        names = list(sensitivity.inputs)
        matters = ", ".join(names[at] for at in order if sensitivity.total[at] >= verdicts.MATTERS)
    return Row(
        error=quantity(estimate.error, output.unit, 2) if is_known else "too early to say",
        share=verdicts.percent(estimate.nrmse) if is_known else "",
        matters=matters,
        weighted_nrmse=output.weight and output.weight * estimate.nrmse,
    )


def _advice(sections: list[Section]) -> Section | None:
    """What holds for a study of several outputs as a whole."""
    judged = [section for section in sections if section.levels]
    if len(sections) == 1 or not judged:
        return None
    said = {WORTH: verdicts.levels({section.name: section.levels for section in judged})}
    if found := [section.sensitivity for section in judged if section.sensitivity]:
        said["Which inputs could be fixed?"] = [verdicts.idle_inputs(found)]
    if advice := [f"{at.name}. {text}" for at in judged for text in at.verdicts.get(GOING_ON, [])]:
        said[GOING_ON] = advice
    return Section("", said)


def _section(
    fitter: Fitter,
    index: int,
    estimate: ErrorEstimate,
    levels: list[LevelWorth],
    coming: Future[Sensitivity | None],
    held_out: Validation | None,
) -> Section:
    ledger, output = fitter.ledger, fitter.ledger.outputs[index]
    loo, is_only = _left_out(fitter, index, None), len(ledger.outputs) == 1
    if not is_only and loo is not None and np.all(loo.y == loo.y[0]):
        coming.cancel()
        return Section(output.name, {ACCURATE: [verdicts.constant(loo)]})
    by_level = [_left_out(fitter, index, at) for at in range(ledger.levels) if ledger.levels > 1]
    tie, sensitivity = what_ties_inputs(ledger), coming.result()
    spread, suspects, modes = [], [], 0
    if output.shape:
        with fitter.computing():
            modes = len(fitter.emulators().channels(index))
    else:
        suspects = outliers_of(ledger.space, ledger.runs, by_level or [loo], output.name)
        if ledger.space.has_distributions:
            spread = [propagation_of(fitter, index, seed=0).in_words()]
    said = {
        "How uncertain is the output?": spread,
        SUSPECT: [verdicts.outlier(found, output) for found in suspects],
        ACCURATE: [verdicts.accuracy(estimate, loo, held_out, output.unit)],
        "Which inputs matter?": [
            verdicts.inputs(sensitivity, estimate.nrmse, is_only)
            if sensitivity
            else f"Sobol indices cannot say, since {tie} ties the inputs together."
        ],
        CONVERGING: list(filter(None, [verdicts.convergence(levels, estimate, output.unit)])),
        WORTH: [level.reason for level in reversed(levels) if is_only],
    }
    tests = {"Held-out runs": held_out, "Top-level prediction, leave-one-out": loo}
    for level, test in enumerate(by_level, start=1):
        tests[f"Level {level} alone, leave-one-out"] = test
    is_shared = sensitivity is not None and modes and (sensitivity.total > 0).sum() > 1
    figures = {
        "slices": maps.slices(ledger, output, slices_of(fitter, index, most_inputs=2)),
        "held_out": held_out and charts.validation(held_out),
        "loo": loo and charts.validation(loo),
        "effects": sensitivity and not modes and charts.effects(sensitivity),
        "by_element": sensitivity and is_shared and arrays.by_element(sensitivity),
    }
    return Section(
        name=output.name,
        verdicts={question: answers for question, answers in said.items() if answers},
        pictures=_encoded({name: f for name, f in figures.items() if isinstance(f, Figure)}),
        validations={name: test for name, test in tests.items() if test is not None},
        levels=levels,
        sensitivity=sensitivity,
        modes=modes,
        row=_row(output, estimate, sensitivity),
    )


def _left_out(fitter: Fitter, output: int, level: int | None) -> Validation | None:
    with suppress(InputError):  # The level has fewer than two points with this output.
        return leave_one_out(fitter, output, level)
    return None


def _encoded(figures: Mapping[str, Figure]) -> dict[str, str]:
    def png(figure: Figure) -> bytes:
        figure.savefig(file := io.BytesIO(), format="png", dpi=DOTS_PER_INCH)
        return file.getvalue()

    return {name: base64.b64encode(png(figure)).decode() for name, figure in figures.items()}
