"""A study's diagnostics and pictures on one self-contained page."""

import base64
import io
import warnings
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from jesloo.analysis.validation import Validation
from jesloo.errors import InputError
from jesloo.files.writing import write_whole
from jesloo.records.ledger import Ledger
from jesloo.report import charts, maps, verdicts
from jesloo.report.html import render
from jesloo.study import Study

DOTS_PER_INCH = 110
MOST_FAILURES = 100
ACCURATE = "How accurate is it?"


def write_report(study: Study, ledger: Ledger, path: Path, held_out: Validation | None) -> None:
    """A study with no emulator yet gets its design and its failures."""
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} to write {path.name} in")
    values: dict[str, Any] = dict.fromkeys(("levels", "sensitivity", "explanation"), ())
    figures = {"design": maps.design(study)} if ledger.runs else {}
    if lacking := [str(at + 1) for at in range(ledger.levels) if not ledger.has_results(at)]:
        which = f"level{'s' * (len(lacking) > 1)} {verdicts.listed(lacking)}"
        text = f"There is no emulator yet: it needs a finished point on {which}."
        values |= {"verdicts": {ACCURATE: [text]}, "validations": {}}
    else:
        values |= _diagnose(study, held_out, figures)
    page = render(
        "report.html",
        title=study.path.name if study.path else "Study",
        summary=study._repr_html_(),
        pictures={name: _encoded(figure) for name, figure in figures.items()},
        names=ledger.space.names,
        failed=[run for run in ledger.runs if run.status == "failed"],
        most_failures=MOST_FAILURES,
        version=version("jesloo"),
        **values,
    )
    write_whole(path, [page.encode(errors="backslashreplace")])


def _diagnose(study: Study, held_out: Validation | None, figures: dict[str, Figure]) -> dict:
    """The page's values. The pictures are added to `figures`."""
    history, levels, sensitivity = study.history(), study.levels(), study.sensitivity()
    estimate, loo, explanation = history.nrmse[-1], None, None
    validations = {"Held-out runs": held_out} if held_out else {}
    with suppress(InputError):  # A level has a single point.
        loo = validations["Top-level prediction, leave-one-out"] = study.validate()
        for level in range(1, len(levels) + 1) if len(levels) > 1 else ():
            validations[f"Level {level}'s own part, leave-one-out"] = study.validate(level=level)
    with suppress(InputError):  # No step has had a criterion.
        explanation = study.explain()

    figures["slices"] = maps.slices(study)
    wanted: list[tuple[str, Any, Any]] = [
        ("history", charts.history, len(history.cost) > 1 and history),
        ("held_out", charts.validation, held_out),
        ("loo", charts.validation, loo),
        ("levels", charts.levels, len(levels) > 1 and levels),
        ("sensitivity", charts.sensitivity, (sensitivity.total > 0).sum() > 1 and sensitivity),
        ("effects", charts.effects, sensitivity),
        ("criterion", maps.criterion, explanation),
    ]
    figures |= {name: picture(data) for name, picture, data in wanted if data}
    answers = {
        ACCURATE: [verdicts.accuracy(estimate, loo, held_out)],
        "Which inputs matter?": [verdicts.inputs(sensitivity, estimate)],
        "Was each level worth its cost?": [level.reason for level in reversed(levels)],
        "Should I go on?": [verdicts.going_on(history)],
    }
    return {
        "verdicts": answers,
        "validations": validations,
        "levels": levels,
        "sensitivity": sensitivity,
        "explanation": explanation,
    }


def _encoded(figure: Figure) -> str:
    file = io.BytesIO()
    with warnings.catch_warnings():  # The page's tables show any name that the font cannot.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH)
    return base64.b64encode(file.getvalue()).decode()
