"""Maximise a criterion on the unit cube: screen candidates, then climb from the best."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jesloo.gp.sequence import kronecker

# Candidates reach this far past each face and are clipped back, because maxima often lie on one.
OVERHANG = 0.03
# In many inputs the candidates are further apart than the hills are wide.
LONGEST_STEP = 0.15


Climb = tuple[Array, optax.OptState]


class Search(NamedTuple):
    """How hard to look."""

    candidates: int
    starts: int
    """The best candidate in each of this many slabs is a start, so they are not all on one hill."""
    iterations: int
    shrinkage: float
    """Adam's last step over its first, which is the gap between candidates."""


def lattice(count: int, shift: Float[Array, " d"]) -> Float[Array, "m d"]:
    """Evenly spread points, moved by `shift`, in the cyclic order of their first input."""
    dimension = len(shift)
    points = np.column_stack([np.arange(count) / count, kronecker(count, max(dimension - 1, 1))])
    return (jnp.asarray(points[:, :dimension], shift.dtype) + shift[None, :]) % 1


def best_of(
    criterion: Callable[[Float[Array, "m d"]], Float[Array, " m"]], points: Float[Array, "m d"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """`maximise`, over these points alone."""
    return _best(points, criterion(points))


def maximise(
    criterion: Callable[[Float[Array, "m d"]], Float[Array, " m"]],
    shift: Float[Array, " d"],
    search: Search,
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The best point found, and its value. `criterion` scores each row on its own."""
    points = jnp.clip(lattice(search.candidates, shift) * (1 + 2 * OVERHANG) - OVERHANG, 0, 1)
    leaders = jnp.argmax(criterion(points).reshape(search.starts, -1), axis=1)
    starts = points.reshape(search.starts, -1, len(shift))[jnp.arange(search.starts), leaders]
    # Short memories, since there are few iterations and no noise to average away.
    optimiser = optax.scale_by_adam(b1=0.5, b2=0.8)

    def climb(carry: Climb, step: Array) -> tuple[Climb, tuple[Array, Array]]:
        at, state = carry
        values, pull_back = jax.vjp(criterion, at)
        direction, state = optimiser.update(pull_back(jnp.ones_like(values))[0], state)
        moved = optax.projections.projection_box(at + step * direction, 0, 1)
        return (moved, state), (at, values)

    gap = min(search.candidates ** (-1 / len(shift)), LONGEST_STEP)
    steps = jnp.asarray(gap * np.geomspace(1, search.shrinkage, search.iterations), shift.dtype)
    path: tuple[Array, Array] = jax.lax.scan(climb, (starts, optimiser.init(starts)), steps)[1]
    visited, values = path
    return _best(visited.reshape(-1, len(shift)), values.ravel())


def _best(points: Float[Array, "m d"], values: Float[Array, " m"]) -> tuple[Array, Array]:
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    best = jnp.argmax(values)
    return points[best], values[best]
