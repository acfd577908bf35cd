"""Results that look like slips: far from the rest of their level, and not as its trend suggests."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo.space.space import Space
from jesloo.study.analysis.validation import Validation
from jesloo.study.records.runs import Run

FEWEST_OTHERS = 5  # With fewer on its own level, a result is compared with those of all levels.
MOST_SUSPECTS = 3  # On a level. More than that, or than a fifth of its results, are a feature.
# A result is far if it is this many of the others' ranges beyond them. A wild value bends the
# fit to itself, so this needs no emulator.
FAR = 4.0
# Others that span more than this factor are on a log scale, where such gaps are usual.
WIDE_RANGING = 1e3
# Or if leave-one-out misses it by this many deviations, and by more than the others' range.
DEVIATIONS = 3.0


class Outlier(NamedTuple):
    """A result, and the range of those that it was compared with."""

    run: Run
    """The run, with the output in question for its `y`."""
    low: float
    high: float


def outliers_of(
    space: Space, runs: list[Run], loo: Sequence[Validation | None], output: str
) -> list[Outlier]:
    """A number's outliers. `loo` is each level's leave-one-out, as far as there is one."""
    found = []
    finished = [replace(run, y=float(run.outputs[output])) for run in runs if output in run.outputs]
    for level in sorted({run.level for run in finished}):
        own, test = [run for run in finished if run.level == level], loo[level - 1]
        compared = own if len(own) > FEWEST_OTHERS else finished
        suspects = _far(compared) or ([] if test is None else _missed(space, own, test))
        others = [run.y for run in compared if run not in suspects]
        found += [Outlier(run, min(others), max(others)) for run in suspects if run.level == level]
    return [each for each in found if not _is_borne_out(each, finished)]


def _is_borne_out(found: Outlier, runs: list[Run]) -> bool:
    """Whether another level gave much the same at that point. A slip would not happen twice."""
    run = found.run
    gap = max(run.y - found.high, found.low - run.y)
    twins = (each for each in runs if each.level != run.level and np.array_equal(each.x, run.x))
    return any(abs(twin.y - run.y) < gap / FAR for twin in twins)


def _far(runs: list[Run]) -> list[Run]:
    y = np.array([run.y for run in runs])
    order = np.argsort(-np.abs(y - np.median(y)))
    for count in range(min(MOST_SUSPECTS, len(y) // FEWEST_OTHERS), 0, -1):
        suspects, others = y[order[:count]], y[order[count:]]
        gaps = np.maximum(suspects - others.max(), others.min() - suspects)
        if _is_a_yardstick(others) and gaps.min() > FAR * np.ptp(others):
            return [runs[index] for index in sorted(order[:count])]
    return []


def _missed(space: Space, runs: list[Run], loo: Validation) -> list[Run]:
    worst = np.abs(loo.standardised).argmax()
    others = np.delete(loo.y, worst)
    if len(others) < FEWEST_OTHERS or not _is_a_yardstick(others):
        return []
    if abs(loo.standardised[worst]) < DEVIATIONS or abs(loo.error[worst]) < np.ptp(others):
        return []
    points = space.to_unit(np.array([run.x for run in runs]))
    gaps = np.linalg.norm(points - space.to_unit(loo.x[worst]), axis=1)
    there = [runs[index] for index in np.flatnonzero(gaps == gaps.min())]
    return [max(there, key=lambda run: abs(run.y - loo.mean[worst]))]


def _is_a_yardstick(y: NDArray[np.float64]) -> bool:
    """Results that are all equal say nothing of how large a feature may be."""
    return bool(np.ptp(y) > 0 and not 0 < WIDE_RANGING * y.min() < y.max())
