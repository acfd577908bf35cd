"""The runs on which a large design's hyperparameters are searched.

A search from the prior factorises the covariance a hundred times. On a few hundred runs it gets
near enough to the optimum that a few steps on the rest finish it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jesloo.emulators.points import Points
from jesloo.gp.distances import distances

# A quick search sees this many rows, or so many for each input, but never over half of the design.
QUICK_ROWS = 256
ROWS_PER_INPUT = 32
THOROUGH_ROWS = 2048  # A search holds some twenty square matrices.
GOLDEN = (5**0.5 - 1) / 2

Rows = Int[Array, " m"] | None
"""None for all of them."""


class Subsets(NamedTuple):
    """Rows of the pooled runs."""

    quick: Rows
    thorough: Rows
    incomplete: Bool[Array, " levels"]
    """Whether the quick search lacks any of a level's runs."""


def subsets_of(runs: Points, members: Bool[Array, "levels n"]) -> Subsets | None:
    """None for a small design, all of whose searches see every run."""
    capacity, dimension = runs.x.shape
    count = min(max(QUICK_ROWS, ROWS_PER_INPUT * dimension), THOROUGH_ROWS, capacity // 2)
    if count < QUICK_ROWS:
        return None
    order = jnp.argsort(_turns(runs), stable=True)
    return Subsets(
        quick=order[:count],
        thorough=None if capacity <= THOROUGH_ROWS else order[:THOROUGH_ROWS],
        incomplete=jnp.any(members[:, order[count:]], axis=1),
    )


def _turns(runs: Points) -> Int[Array, " n"]:
    """The levels give their runs in turn, so one with few runs gives them all.

    At each turn a level gives one from an even spread, and the next nearest to a run of a level
    above. Those tell the difference between the levels from the error of the lower one.
    """
    capacity = len(runs.x)
    above = runs.finished[None, :] & (runs.level[None, :] > runs.level[:, None])
    gaps = jnp.min(jnp.where(above, distances(runs.x, runs.x), jnp.inf), axis=1)
    evenly = jnp.asarray(np.arange(capacity) * GOLDEN % 1, gaps.dtype)
    nearness = jnp.where(jnp.isfinite(gaps), gaps, evenly)
    peers = runs.finished[None, :] & (runs.level[None, :] == runs.level[:, None])

    def rank(values: Array) -> Array:
        # Equal values take turns too, as the partners do, which are all at no distance.
        earlier = (values[None, :] < values[:, None]) | (
            (values[None, :] == values[:, None]) & (evenly[None, :] < evenly[:, None])
        )
        return jnp.sum(peers & earlier, axis=1)

    return jnp.where(runs.finished, jnp.minimum(rank(nearness), rank(evenly)), capacity)
