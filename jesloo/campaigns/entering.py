"""Enter a campaign's picks and their outputs in its design."""

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jesloo.gp.data import Design, Replicates
from jesloo.outputs.channels import RunTable
from jesloo.outputs.declared import Outputs


def empty_design(
    levels: int, capacity: int, dimension: int, dtype: DTypeLike, noisy: bool
) -> Design:
    """A design with no points."""
    zero = jnp.zeros((levels, capacity), dtype)
    nothing = zero + jnp.nan
    return Design(
        x=jnp.zeros((levels, capacity, dimension), dtype),
        y=nothing,
        partner=nothing,
        paired=zero > 0,
        size=jnp.zeros(levels, jnp.int32),
        replicates=Replicates(runs=zero, finished=zero, squares=zero, told=zero) if noisy else None,
    )


def empty_runs(outputs: Outputs, points: int, dtype: DTypeLike) -> RunTable:
    """A table with room for the two runs of each of so many design points."""
    nowhere = jnp.full(2 * points, -1, jnp.int32)
    return RunTable(
        level=jnp.zeros_like(nowhere),
        row=nowhere,
        row_above=nowhere,
        values=tuple(jnp.full((2 * points, output.size), jnp.nan, dtype) for output in outputs),
        errors=jnp.full((len(outputs), 2 * points), jnp.nan, dtype),
    )


def reserve(
    design: Design, level: Array, x: Float[Array, " d"], wanted: Array, noisy: Array | None
) -> tuple[Design, Array]:
    """Enter a pending point. `wanted` says whether it and its partner are to be run.

    Gives the rows of those two runs, or -1. A level that is not `noisy` is run once at a point.
    """
    if design.replicates is None:
        row = design.size[level]
        design = design._replace(
            x=design.x.at[level, row].set(x, mode="drop"),
            paired=design.paired.at[level, row].set(wanted[1], mode="drop"),
            size=design.size.at[level].add(jnp.int32(wanted[0])),
        )
        return design, jnp.where(wanted, row, -1)

    rows, replicates = [], design.replicates
    for at, is_wanted in zip((level, jnp.maximum(level - 1, 0)), wanted, strict=True):
        same = design.taken[at] & jnp.all(design.x[at] == x[None], axis=1)
        known = jnp.any(same)
        row = jnp.where(known, jnp.argmax(same).astype(jnp.int32), design.size[at])
        made = is_wanted & (jnp.asarray(noisy)[at] | ~known)
        runs = replicates.runs.at[at, row].add(made.astype(x.dtype), mode="drop")
        replicates = replicates._replace(runs=runs)
        design = design._replace(
            x=design.x.at[at, row].set(x, mode="drop"),
            size=design.size.at[at].add(jnp.int32(made & ~known)),
            replicates=replicates,
        )
        rows.append(jnp.where(made, row, -1))
    return design, jnp.stack(rows)


def record(
    design: Design,
    runs: RunTable,
    number: Array,
    level: Array,
    rows: Array,
    values: tuple[Float[Array, "2 size"], ...],
) -> tuple[Design, RunTable]:
    """Enter the outputs of the runs that `reserve` gave design point `number` rows for.

    An output that a run lacks is NaN, and a run with none has failed.
    """
    finished = (rows >= 0) & jnp.any(~jnp.isnan(jnp.stack([part[:, 0] for part in values])), axis=0)
    # A place past the end is dropped.
    places = jnp.where(finished, 2 * number + jnp.arange(2, dtype=number.dtype), len(runs.row))
    levels, at = (
        jnp.stack([level, jnp.maximum(level - 1, 0)]),
        jnp.where(finished, rows, design.y.shape[1]),
    )
    is_partner = jnp.array([False, design.replicates is None])
    runs = runs._replace(
        level=runs.level.at[places].set(levels, mode="drop"),
        row=runs.row.at[places].set(jnp.where(is_partner, -1, rows), mode="drop"),
        row_above=runs.row_above.at[places].set(jnp.where(is_partner, rows, -1), mode="drop"),
        values=tuple(
            table.at[places].set(part, mode="drop")
            for table, part in zip(runs.values, values, strict=True)
        ),
    )
    if design.replicates is None:
        y = design.y.at[level, at[0]].set(0, mode="drop")
        return design._replace(
            y=y, partner=design.partner.at[level, at[1]].set(0, mode="drop")
        ), runs
    count = design.replicates.finished.at[levels, at].add(1, mode="drop")
    y = design.y.at[levels, at].set(0, mode="drop")
    return design._replace(y=y, replicates=design.replicates._replace(finished=count)), runs
