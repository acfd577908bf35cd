"""The test problems by name."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jesloo.problems import analytic, paper


class Problem(NamedTuple):
    """Traceable levels on the unit cube, with the costs and the budget of the benchmark."""

    simulators: tuple[Callable[[Any], Any], ...]
    dimension: int
    budget: float | None = None
    costs: tuple[float, ...] | None = (1, 8)


PROBLEMS = {
    "paper": Problem((paper.coarse, paper.fine), 2, 194),
    "currin": Problem((analytic.currin_low, analytic.currin_high), 2, 194),
    "branin": Problem((analytic.branin_low, analytic.branin_high), 2, 194),
    "park91a": Problem((analytic.park91a_low, analytic.park91a_high), 4, 270),
    "hartmann6": Problem((analytic.hartmann6_low, analytic.hartmann6_high), 6, 396),
    "borehole": Problem((analytic.borehole_low, analytic.borehole_high), 8, 422),
    "gramacy_lee": Problem((analytic.gramacy_lee_low, analytic.gramacy_lee_high), 2, 194),
    "franke": Problem((analytic.franke_low, analytic.franke_high), 2, 194),
}
