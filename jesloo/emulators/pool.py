"""Every run of a design in one table, partners included."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.data import Design, Replicates


class PooledRuns(NamedTuple):
    """The finished runs, level by level; then those without a result, then padding.

    So a new pending run moves no finished one.
    """

    x: Float[Array, "n d"]
    level: Int[Array, " n"]
    y: Float[Array, " n"]
    finished: Bool[Array, " n"]
    taken: Bool[Array, " n"]
    replicates: Replicates | None


def pool(design: Design) -> PooledRuns:
    """The table has the design's capacity, which must be `rows_needed(pooled=True)` or more."""
    levels, capacity = design.y.shape
    partners = jnp.where(design.paired, design.partner, jnp.nan)
    y = jnp.concatenate([design.y, partners]).ravel()
    taken = jnp.concatenate([design.taken, design.paired]).ravel()
    own = np.repeat(np.arange(levels, dtype=np.int32), capacity)
    on_level = jnp.asarray(np.concatenate([own, np.maximum(own - 1, 0)]))
    place = jnp.where(taken, jnp.where(jnp.isnan(y), levels, on_level), levels + 1)
    rows = jnp.argsort(place, stable=True)[:capacity]
    point, level = rows % (levels * capacity), on_level[rows]
    x = design.x.reshape(levels * capacity, -1)[point]
    replicates = jax.tree.map(lambda part: part.ravel()[point], design.replicates)
    return PooledRuns(
        x=x,
        level=level,
        y=y[rows],
        finished=~jnp.isnan(y[rows]),
        taken=taken[rows],
        replicates=replicates,
    )
