"""A ledger as the padded arrays that the core sees."""

import math

import numpy as np
from numpy.typing import NDArray

from jesloo.arrays import on_host
from jesloo.errors import InputError
from jesloo.gp.data import MOST_ROWS, Design, Replicates, capacity_for
from jesloo.records.ledger import Ledger


def row_keys(ledger: Ledger, level: int) -> list[bytes]:
    """The points that have a row on this level. With noise anywhere, partners have one too."""
    return list((ledger.ids if any(ledger.noisy) else ledger.points)[level])


def design_of(ledger: Ledger, pooled: bool = False, at_least: int = 0) -> Design:
    """The design, with the capacity that the emulator needs, or `at_least` rows."""
    keys = [row_keys(ledger, level) for level in range(ledger.levels)]
    size = np.array(list(map(len, keys)), np.int32)
    x = np.zeros((ledger.levels, size.max(), ledger.space.dimension))
    y, partner = np.full((2, *x.shape[:2]), np.nan)
    paired, folded = np.zeros(y.shape, bool), np.zeros((4, *y.shape))
    noisy = any(ledger.noisy)
    for level, points in enumerate(ledger.points):
        for row, key in enumerate(keys[level]):
            x[level, row] = points[key] if key in points else _unit(ledger, level, key)
            if noisy:
                y[level, row], folded[:, level, row] = _fold(ledger, level, key)
                continue
            y[level, row] = _output(ledger, level, key)
            if level and key in ledger.ids[level - 1]:
                partner[level, row] = _output(ledger, level - 1, key)
                paired[level, row] = key not in ledger.points[level - 1]
    design = Design(
        x=on_host(x),
        y=on_host(y),
        partner=on_host(partner),
        paired=on_host(paired),
        size=on_host(size),
        replicates=Replicates._make(folded) if noisy else None,
    )
    rows = max(int(design.rows_needed(pooled)), at_least)
    if rows > MOST_ROWS:
        raise InputError(
            f"the emulator would hold {rows} points, and its limit is {MOST_ROWS}; the runs are"
            " safe, so export them and start a study from fewer"
        )
    return design.resized(capacity_for(rows))


def failures_of(ledger: Ledger, design: Design) -> NDArray[np.bool_] | None:
    """Which of the design's points have only failed runs; None if there are none."""
    failed = np.zeros(design.y.shape, bool)
    for level in range(ledger.levels):
        for row, key in enumerate(row_keys(ledger, level)):
            if np.isnan(design.y[level, row]):
                failed[level, row] = not ledger.at(level, key, "pending")
    return failed if failed.any() else None


def _output(ledger: Ledger, level: int, key: bytes) -> float:
    finished = ledger.at(level, key, "finished")
    return finished[0].y if finished else np.nan


def _unit(ledger: Ledger, level: int, key: bytes) -> NDArray[np.float64]:
    return ledger.space.site(ledger.run(ledger.ids[level][key][0]).x)


def _fold(ledger: Ledger, level: int, key: bytes) -> tuple[float, tuple[float, ...]]:
    """The mean at a point, and the fields of `Replicates`.

    Told errors count only if every run there has one. An error of zero marks an exact run.
    """
    runs = ledger.at(level, key, "finished")
    count = len(runs) + len(ledger.at(level, key, "pending"))
    if not runs:
        return math.nan, (max(count, 1), 0, 0, 0)
    if exact := [run.y for run in runs if run.se == 0]:
        return exact[0], (count, len(runs), 0, -1)
    if all(run.se for run in runs):
        precisions = [(run.se or 1) ** -2 for run in runs]
        total = sum(precisions)
        mean = sum(run.y * (share / total) for run, share in zip(runs, precisions, strict=True))
        return mean, (count, len(runs), 0, 1 / total)
    mean = math.fsum(run.y for run in runs) / len(runs)
    return mean, (count, len(runs), sum((run.y - mean) ** 2 for run in runs), 0)
