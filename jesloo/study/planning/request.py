"""The terms of a study's next pick, from its record and its limits."""

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jesloo._support.arrays import on_host
from jesloo.design.constraints import Constraints, Focus
from jesloo.design.costs import point_costs
from jesloo.emulators.data import Design
from jesloo.study.planning.fitter import Fitter
from jesloo.study.planning.limits import Limits
from jesloo.study.planning.padding import failures_of
from jesloo.study.records.runs import exact
from jesloo.study.records.store import Store

ROUNDING = 1e-12  # A constant cost that passes through a log must still fit the budget exactly.


def constraints_of(
    fitter: Fitter,
    design: Design,
    focus: Focus | None,
    limits: Limits | None = None,
    has_quota: Array | bool = True,
) -> Constraints:
    """What limits a pick from the study's `design`, on the levels that its batch leaves open."""
    store, limits = fitter.store, limits or Limits()
    cost_function = store.cost_model.cost_function()
    left = np.float64(limits.budget - store.ledger.committed) * (1 + ROUNDING)
    return Constraints(
        is_open=on_host(affordable(store, limits) & has_quota),
        grid=store.space.grid(),
        failed=failures_of(store.ledger, fitter.pooled, design),
        cost_function=cost_function,
        left=None if cost_function is None else on_host(left),
        focus=focus,
        barred=_barred(store, design),
    )


def affordable(store: Store, limits: Limits) -> NDArray[np.bool_]:
    """For each level, in two rows: whether a run could be made alone, and with its partner."""
    ledger, least = store.ledger, np.array(list(map(exact, store.cost_model.least())))
    left = limits.budget - ledger.committed
    room = np.array([[not ledger.is_full(level) for level in range(ledger.levels)]])
    return np.array([least <= left, point_costs(least) <= left], bool) & room


def _barred(store: Store, design: Design) -> Array | None:
    """The points of a noisy design that are outside the region, and may not be run again."""
    if (region := store.region) is None or design.replicates is None:
        return None
    taken, barred = np.asarray(design.taken), np.zeros(design.y.shape, bool)
    points = store.space.from_unit(np.asarray(design.x)[taken])
    barred[taken] = [not region.allows(x) for x in points]
    return on_host(barred)
