"""Let the sampler choose runs that are not made, and see how much variance they would remove.

A Gaussian process's variance needs no results, so the runs stay pending in a copy of the study.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jesloo._support.arrays import Floats
from jesloo.design.constraints import open_batch
from jesloo.study.planning.fitter import FIRST_CAPACITY, Fitter
from jesloo.study.planning.limits import Limits
from jesloo.study.planning.planner import Planner

# A pick takes about a tenth of a second, so the trend of these stands for any later ones.
ROUNDS, PICKS_A_ROUND = 12, 8


class Ahead(NamedTuple):
    """The present, and then a row for each round of picks."""

    spend: Floats
    runs: Floats
    """`(rows, levels)`: how many more there are."""
    shares: Floats
    """`(rows, outputs)`: how much of the emulator's deviation is left."""
    is_whole: bool
    """Whether the sampler had nothing more to choose."""


def look_ahead(
    fitter: Fitter,
    outputs: Sequence[int],
    budget: float | None,
    is_enough: Callable[[Floats], bool] = lambda _: False,
) -> Ahead:
    """Choose runs up to a total `budget`, or until the outputs' shares are enough."""
    limits = Limits.of(budget, None)
    copy = _copy_with_room(fitter, limits)
    ledger, planner = copy.ledger, Planner(copy)
    batch = open_batch("free", PICKS_A_ROUND, ledger.levels)
    planner.initial.fit_to(limits)
    spend, runs, shares = [float(ledger.spent)], [[0] * ledger.levels], [np.ones(len(outputs))]
    is_whole = False
    while len(spend) <= ROUNDS and not (is_whole or is_enough(shares[-1])):
        asked = planner.ask(PICKS_A_ROUND, batch, limits, eager=True)
        is_whole = sum(not run.partner for run in asked) < PICKS_A_ROUND
        if float(ledger.committed) > spend[-1]:
            with copy.computing():
                emulators = copy.emulators_for(design := copy.design())
                shares.append(np.array([emulators.share_left(at, design) for at in outputs]))
            spend.append(float(ledger.committed))
            runs.append(ledger.counts("pending"))
    return Ahead(np.array(spend), np.array(runs), np.minimum.accumulate(shares), is_whole)


def _copy_with_room(fitter: Fitter, limits: Limits) -> Fitter:
    """Each capacity compiles anew, so a small study's copy has room for all of its picks."""
    store = fitter.store.copy()
    if not fitter.pooled or fitter.emulators().capacity >= FIRST_CAPACITY:
        return Fitter(store)
    more = float(limits.budget - store.ledger.spent) / min(store.cost_model.least())
    return Fitter(store, len(store.ledger.runs) + int(min(more, (ROUNDS + 2) * PICKS_A_ROUND)))
