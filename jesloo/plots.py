"""A study's pictures. Each function returns a Matplotlib figure, and needs no display.

`design`, `slices`, `event` and `answer` take a study, and `comparison` what `jesloo.compare`
returns. The others take what one of a study's methods returns.
"""

from matplotlib.figure import Figure

from jesloo._support.errors import InputError
from jesloo.design.goals.threshold import Threshold
from jesloo.study import Study
from jesloo.study.analysis.answers.answer import pictured_answer
from jesloo.study.analysis.pictures import maps
from jesloo.study.analysis.pictures.arrays import by_element
from jesloo.study.analysis.pictures.charts import effects, history, levels, sensitivity, validation
from jesloo.study.analysis.pictures.maps import criterion
from jesloo.study.analysis.slices import slices_of
from jesloo.sweeps.picture import comparison

__all__ = [
    "answer",
    "by_element",
    "comparison",
    "criterion",
    "design",
    "effects",
    "event",
    "history",
    "levels",
    "sensitivity",
    "slices",
    "validation",
]


def design(study: Study) -> Figure:
    """Where each level was run, and the order in which the levels were run."""
    return maps.design(study._store.current())


def slices(study: Study, *, output: str | None = None) -> Figure:
    """The top level's mean and deviation with the design, over the inputs that move it most.

    An array is shown at the centre of the space, and at both ends of the input that moves it most.
    """
    store, index = study._store, study._output(output)
    found = slices_of(study._fitter, index)
    return maps.slices(store.ledger, store.outputs[index], found)


def answer(study: Study) -> Figure:
    """The picture of the answer to a study's goal, of whichever kind."""
    if (found := pictured_answer(study._fitter)) is None:
        raise InputError("this study has no goal, or the top level has not yet given its outputs")
    return found[1]


def event(study: Study) -> Figure:
    """Where the event of a study's `Threshold` happens, and where that is uncertain."""
    found = isinstance(study.goal, Threshold) and pictured_answer(study._fitter)
    if not found:
        raise InputError("this study has no Threshold for its goal, so it has no event to draw")
    return found[1]
