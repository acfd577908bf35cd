"""All that the report says of a fitted emulator, as one value."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from jesloo._support.errors import InputError
from jesloo.space.outputs import names_of
from jesloo.study.analysis.explanation import Explanation, explanation_of
from jesloo.study.analysis.history import History, histories_of
from jesloo.study.analysis.levels import LevelWorth, levels_of
from jesloo.study.analysis.outliers import Outlier, outliers_of
from jesloo.study.analysis.prediction import interval, predict
from jesloo.study.analysis.sensitivity import Sensitivity, sensitivity_of
from jesloo.study.analysis.slices import Slices, slices_of
from jesloo.study.analysis.validation import Validation, leave_one_out
from jesloo.study.planning.fitter import Fitter
from jesloo.study.records.store import Store


class OutputDiagnostics(NamedTuple):
    """What cannot be worked out yet is None, or empty."""

    history: History
    levels: list[LevelWorth]
    sensitivity: Sensitivity | None
    """None in a feasible region."""
    slices: Slices
    loo: Validation | None
    """Leave-one-out validation of the top-level prediction."""
    loo_by_level: list[Validation | None]
    """Leave-one-out validation of what each level adds to the one below, if there are several."""
    outliers: list[Outlier]
    modes: int
    """How many of an array's have an emulator. A number has none."""


class Diagnostics(NamedTuple):
    """A whole study's."""

    outputs: dict[str, OutputDiagnostics | None]
    """None for one that the top level has not given."""
    explanation: Explanation | None
    """The explanation of the last step."""


def diagnostics_of(store: Store, fitter: Fitter) -> Diagnostics:
    """Every level must have a result."""
    ledger, explanation = store.current(), None
    given = [index for index in range(len(store.outputs)) if fitter.emulators().gives(index)[-1]]
    if ledger.steps:
        with suppress(InputError):  # The step had no criterion.
            explanation = explanation_of(store, ledger.steps)
    outputs: dict[str, OutputDiagnostics | None] = dict.fromkeys(names_of(store.outputs))
    shared = zip(histories_of(store, fitter, given), levels_of(ledger, fitter, given), strict=True)
    for index, (history, levels) in zip(given, shared, strict=True):
        outputs[store.outputs[index].name] = _of_output(store, fitter, index, history, levels)
    return Diagnostics(outputs=outputs, explanation=explanation)


def _of_output(
    store: Store, fitter: Fitter, index: int, history: History, levels: list[LevelWorth]
) -> OutputDiagnostics:
    output, top = store.outputs[index], store.ledger.levels - 1

    def left_out(level: int | None) -> Validation | None:
        with suppress(InputError):  # The level has fewer than two points with this output.
            return leave_one_out(fitter, index, level)
        return None

    loo, by_level = left_out(None), list(map(left_out, range(store.ledger.levels) if top else ()))
    outliers, modes = [], 0
    if output.shape:
        with fitter.computing():
            modes = len(fitter.emulators().channels(index))
    else:
        outliers = outliers_of(store.space, store.ledger.runs, by_level or [loo], output.name)
    moments, ends = (partial(answer, fitter, index, level=top) for answer in (predict, interval))
    return OutputDiagnostics(
        history=history,
        levels=levels,
        sensitivity=None if fitter.ledger.region else sensitivity_of(fitter, index, seed=0),
        slices=slices_of(store.space, output, moments, ends, store.is_feasible),
        loo=loo,
        loo_by_level=by_level,
        outliers=outliers,
        modes=modes,
    )
