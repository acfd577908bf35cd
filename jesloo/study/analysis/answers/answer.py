"""The answer to a study's goal, of whichever kind, and whether it is precise enough to stop."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jesloo._support.errors import InputError
from jesloo.design.goals.goal import Goal
from jesloo.design.goals.match import Match
from jesloo.design.goals.optimum import Optimum
from jesloo.design.goals.threshold import Threshold
from jesloo.study.analysis.answers import matching, optimum, threshold
from jesloo.study.analysis.answers.best import Best
from jesloo.study.analysis.answers.matching import Matching
from jesloo.study.analysis.answers.threshold import Probability
from jesloo.study.planning.fitter import Fitter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Answer = Probability | Matching | Best
"""Each has a `precision`, `is_rough`, a `question()` and `in_words()`."""


class Answering(Protocol):
    """The module that answers one kind of goal."""

    def answer(self, fitter: Fitter, goal: Any, seed: int, /) -> Answer: ...

    def is_precise(self, fitter: Fitter, answer: Any, accuracy: float, /) -> bool: ...

    def picture(self, fitter: Fitter, answer: Any, /) -> "Figure": ...


ANSWERING: dict[str, Answering] = {
    Threshold.kind: threshold,
    Match.kind: matching,
    Optimum.kind: optimum,
}


def answer_of(fitter: Fitter, seed: int = 0) -> Answer:
    """The answer to the study's goal."""
    if (goal := fitter.store.goal) is None:
        raise InputError("this study has no goal; set one, or ask for probability or propagate")
    return ANSWERING[goal.kind].answer(fitter, goal, seed)


def pictured_answer(fitter: Fitter) -> tuple[Answer, "Figure"] | None:
    """The answer with its picture; None without a goal, or before its outputs have been given."""
    if (goal := fitter.store.goal) is None or not _has_answer(fitter, goal):
        return None
    answer = answer_of(fitter)
    return answer, ANSWERING[goal.kind].picture(fitter, answer)


def _has_answer(fitter: Fitter, goal: Goal) -> bool:
    """Whether the top level has given the goal's outputs."""
    return all(fitter.emulators().gives(at)[-1] for at in goal.aim(fitter.ledger.outputs).outputs)


def is_precise(fitter: Fitter, accuracy: float) -> bool:
    """Whether the goal's answer is precise enough; or with no goal, each output's emulator.

    An answer does not count before leave-one-out can test the emulators that gave it.
    """
    if (goal := fitter.store.goal) is None:
        return fitter.is_accurate(accuracy)
    if not _has_answer(fitter, goal):
        return False
    errors = map(fitter.estimated_nrmse, goal.aim(fitter.ledger.outputs).outputs)
    if not any(map(np.isfinite, errors)):
        return False
    return ANSWERING[goal.kind].is_precise(fitter, answer_of(fitter), accuracy)
