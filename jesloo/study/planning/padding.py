"""A ledger as the padded arrays that the core sees."""

import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jesloo._support.arrays import on_host
from jesloo._support.errors import InputError
from jesloo.emulators.data import MOST_ROWS, Design, Replicates, capacity_for
from jesloo.emulators.outputs.channels import RunTable
from jesloo.study.planning.rows import row_keys, site_of, thinned_up_to
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.runs import Run

ALIGNMENT = 64  # Bytes. On a CPU, JAX uses an array that starts at a multiple of this in place.


def design_of(ledger: Ledger, pooled: bool, at_least: int = 0) -> Design:
    """The design, with the capacity that the emulator needs, or `at_least` rows.

    All outputs share it, so it holds zero for every result. `run_table_of` has the values.
    """
    keys = row_keys(ledger, pooled)
    size = np.array(list(map(len, keys)), np.int32)
    x = np.zeros((ledger.levels, size.max(), ledger.space.dimension))
    y, partner = np.full((2, *x.shape[:2]), np.nan)
    paired, folded = np.zeros(y.shape, bool), np.zeros((4, *y.shape))
    noisy = any(ledger.noisy)
    for level, own in enumerate(keys):
        below = set(keys[level - 1])
        for row, key in enumerate(own):
            x[level, row] = site_of(ledger, level, key)
            y[level, row] = _mark(ledger, level, key)
            if noisy:
                runs = len(ledger.at(level, key, "finished", "pending"))
                folded[:2, level, row] = max(runs, 1), len(ledger.at(level, key, "finished"))
            elif level and key in ledger.ids[level - 1]:
                partner[level, row] = _mark(ledger, level - 1, key)
                paired[level, row] = key not in below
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
            f"ES-LOO would hold {rows} points, and its limit is {MOST_ROWS}; the runs are safe, so"
            " export them and tell a study with the default strategy and initial design"
        )
    return design.resized(capacity_for(rows))


def run_table_of(ledger: Ledger, pooled: bool, at_least: int) -> tuple[RunTable, list[Run]]:
    """The finished runs' values, at the rows of `design_of`; and those runs, in order."""
    noisy, entries = any(ledger.noisy), []
    rows = [{key: row for row, key in enumerate(own)} for own in row_keys(ledger, pooled)]
    is_thinned = thinned_up_to(ledger, pooled)
    for level, ids in enumerate(ledger.ids):
        above = {} if noisy or level + 1 == ledger.levels else rows[level + 1]
        for key in ids:
            places = (level, rows[level].get(key, -1), above.get(key, -1))
            if is_thinned and places[1:] == (-1, -1):
                continue
            entries += [
                (run, places) for run in ledger.at(level, key, "finished")[: None if noisy else 1]
            ]
    entries.sort(key=lambda entry: entry[0].id)
    capacity = capacity_for(max(len(entries), at_least))
    levels, own, partnered = places_of_all = np.tile(
        np.array([[0], [-1], [-1]], np.int32), capacity
    )
    values = [_blank(capacity, output.size) for output in ledger.outputs]
    errors = np.full((len(values), capacity), np.nan)
    for index, (run, places) in enumerate(entries):
        places_of_all[:, index] = places
        for column, output in enumerate(ledger.outputs):
            values[column][index] = np.ravel(run.outputs.get(output.name, np.nan))
            errors[column, index] = run.errors.get(output.name, np.nan)
    table = RunTable(
        level=on_host(levels),
        row=on_host(own),
        row_above=on_host(partnered),
        values=tuple(map(on_host, values)),
        errors=on_host(errors),
    )
    return table, [run for run, _ in entries]


def failures_of(ledger: Ledger, pooled: bool, design: Design) -> Array | None:
    """Which of the design's points have only failed runs; None if there are none."""
    failed = np.zeros(design.y.shape, bool)
    for level, own in enumerate(row_keys(ledger, pooled)):
        for row, key in enumerate(own):
            if np.isnan(design.y[level, row]):
                failed[level, row] = not ledger.at(level, key, "pending")
    return on_host(failed) if failed.any() else None


def _blank(rows: int, size: int) -> NDArray[np.float64]:
    """Rows that start with NaN. Those never written take no memory, and JAX copies none."""
    memory = np.zeros(rows * size + ALIGNMENT // 8)
    start = -memory.ctypes.data % ALIGNMENT // 8
    table = memory[start : start + rows * size].reshape(rows, size)
    table[:, 0] = np.nan
    return table


def _mark(ledger: Ledger, level: int, key: bytes) -> float:
    return 0.0 if ledger.at(level, key, "finished") else np.nan
