"""Enter a campaign's picks and their outputs in its design."""

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jesloo.gp.data import Design, Replicates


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


def record(design: Design, level: Array, rows: Array, outputs: Float[Array, "2"]) -> Design:
    """Enter the outputs of the runs that `reserve` gave rows for. NaN is a failure."""
    outputs = jnp.where(rows >= 0, outputs, jnp.nan)
    rows = jnp.where(jnp.isnan(outputs), design.y.shape[1], rows)  # Past the end, so dropped.
    if design.replicates is None:
        return design._replace(
            y=design.y.at[level, rows[0]].set(outputs[0], mode="drop"),
            partner=design.partner.at[level, rows[1]].set(outputs[1], mode="drop"),
        )

    at, replicates = (jnp.stack([level, level - 1]), rows), design.replicates
    count = replicates.finished[at] + 1
    before = jnp.where(count > 1, design.y[at], outputs)
    mean = before + (outputs - before) / count  # Welford's update.
    squares = replicates.squares.at[at].add((outputs - before) * (outputs - mean), mode="drop")
    finished = replicates.finished.at[at].set(count, mode="drop")
    return design._replace(
        y=design.y.at[at].set(mean, mode="drop"),
        replicates=replicates._replace(finished=finished, squares=squares),
    )
