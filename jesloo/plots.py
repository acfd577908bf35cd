"""The report's pictures. Each function returns a Matplotlib figure, and needs no display.

`design` and `slices` take a study. The others take what one of its methods returns.
"""

from matplotlib.figure import Figure

from jesloo.analysis.slices import slices_of
from jesloo.records.space import Space
from jesloo.report import maps
from jesloo.report.charts import effects, history, levels, sensitivity, validation
from jesloo.report.maps import criterion
from jesloo.study import Study

__all__ = [
    "criterion",
    "design",
    "effects",
    "history",
    "levels",
    "sensitivity",
    "slices",
    "validation",
]


def design(study: Study) -> Figure:
    """Where each level was run, and the order in which the levels were bought."""
    return maps.design(Space(study.inputs), study.runs)


def slices(study: Study) -> Figure:
    """The top level's mean and deviation with the design, over the inputs that move it most."""
    space = Space(study.inputs)
    return maps.slices(space, study.runs, slices_of(space, study.predict, study.interval))
