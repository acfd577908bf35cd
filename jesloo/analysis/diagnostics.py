"""All that the report says of a fitted emulator, as one value."""

from contextlib import suppress
from functools import partial
from typing import NamedTuple

from jesloo.analysis.explanation import Explanation, explanation_of
from jesloo.analysis.history import History, history_of
from jesloo.analysis.levels import LevelWorth, levels_of
from jesloo.analysis.outliers import Outlier, outliers_of
from jesloo.analysis.prediction import interval, predict
from jesloo.analysis.sensitivity import Sensitivity, sensitivity_of
from jesloo.analysis.slices import Slices, slices_of
from jesloo.analysis.validation import Validation, leave_one_out
from jesloo.design.settings import Settings
from jesloo.errors import InputError
from jesloo.planning.fitter import Fitter
from jesloo.records.store import Store


class Diagnostics(NamedTuple):
    """What cannot be worked out yet is None, or empty."""

    history: History
    levels: list[LevelWorth]
    sensitivity: Sensitivity
    slices: Slices
    loo: Validation | None
    """Of the top-level prediction."""
    loo_by_level: list[Validation]
    """Of what each level adds to the one below, if there are several."""
    outliers: list[Outlier]
    explanation: Explanation | None
    """Of the last step."""


def diagnostics_of(store: Store, settings: Settings, fitter: Fitter) -> Diagnostics:
    """Every level must have a result."""
    ledger = store.current()
    top = ledger.levels - 1
    loo, loo_by_level, explanation = None, [], None
    with suppress(InputError):  # A level has a single point.
        loo = leave_one_out(fitter, None)
        for level in range(ledger.levels) if top else ():
            loo_by_level.append(leave_one_out(fitter, level))
    if ledger.steps:
        with suppress(InputError):  # The step had no criterion.
            explanation = explanation_of(store, settings, ledger.steps)
    return Diagnostics(
        history=history_of(store, fitter),
        levels=levels_of(ledger, fitter),
        sensitivity=sensitivity_of(fitter, seed=0),
        slices=slices_of(
            store.space, partial(predict, fitter, level=top), partial(interval, fitter, level=top)
        ),
        loo=loo,
        loo_by_level=loo_by_level,
        outliers=outliers_of(
            store.space, ledger.runs, loo_by_level if top or loo is None else [loo]
        ),
        explanation=explanation,
    )
