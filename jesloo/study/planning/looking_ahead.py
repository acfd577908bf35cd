"""Let the sampler choose runs that are not made, and see how much variance they would remove.

A Gaussian process's variance needs no results, so the runs stay pending in a copy of the study.
"""

import math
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
    store, limits = fitter.store.copy(), Limits.of(budget, None)
    ledger, known = store.ledger, len(store.ledger.runs) - len(store.ledger.pending)
    ended = np.bincount(
        [run.level - 1 for run in ledger.runs if run.status != "pending"], minlength=ledger.levels
    )
    most = min(
        (float(limits.budget) - float(ledger.spent)) / min(store.cost_model.least()), FIRST_CAPACITY
    )
    # Each capacity compiles anew, so the small ones are passed over.
    copy = Fitter(store, min(known + math.ceil(most), FIRST_CAPACITY) * fitter.pooled)
    planner, batch = Planner(copy), open_batch("free", PICKS_A_ROUND, ledger.levels)
    planner.initial.fit_to(limits)
    spend, runs, shares = [float(ledger.spent)], [0 * ended], [np.ones(len(outputs))]
    is_whole = False
    while len(spend) <= ROUNDS and not (is_whole or is_enough(shares[-1])):
        picks = sum(
            not run.partner for run in planner.ask(PICKS_A_ROUND, batch, limits, eager=True)
        )
        is_whole = picks < PICKS_A_ROUND
        if float(ledger.committed) > spend[-1]:
            with copy.computing():
                design = copy.design()
                emulators = copy.emulators_for(design)
                shares.append(np.array([emulators.share_left(at, design) for at in outputs]))
            spend.append(float(ledger.committed))
            runs.append(
                np.bincount([run.level - 1 for run in ledger.runs], minlength=len(ended)) - ended
            )
    return Ahead(np.array(spend), np.array(runs), np.minimum.accumulate(shares), is_whole)
