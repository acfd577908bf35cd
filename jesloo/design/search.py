"""Maximise a criterion on the unit cube: screen candidates, then climb from the best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jesloo.gp.sequence import kronecker

CANDIDATES = 512
# The best candidate of each of this many slabs is a start, so that starts are not all on one hill.
STARTS = 16
# Candidates reach this far past each face and are clipped back, because maxima often lie on one.
OVERHANG = 0.03
# Adam's steps shrink from about the gap between candidates to well under any useful precision.
ITERATIONS = 24
FIRST_STEP = 0.04
LAST_STEP = 0.001


def candidates(shift: Float[Array, " d"]) -> Float[Array, "m d"]:
    """A lattice moved by `shift`, in the order of its first input."""
    dimension = len(shift)
    lattice = np.column_stack(
        [np.arange(CANDIDATES) / CANDIDATES, kronecker(CANDIDATES, max(dimension - 1, 1))]
    )
    moved = (jnp.asarray(lattice[:, :dimension], shift.dtype) + shift[None, :]) % 1
    return jnp.clip(moved * (1 + 2 * OVERHANG) - OVERHANG, 0, 1)


def maximise(
    criterion: Callable[[Float[Array, "m d"]], Float[Array, " m"]], shift: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The best point found, and its value. `criterion` scores each row on its own."""
    points = candidates(shift).reshape(STARTS, -1, len(shift))
    scores = criterion(points.reshape(CANDIDATES, -1)).reshape(STARTS, -1)
    starts = points[jnp.arange(STARTS), jnp.argmax(scores, axis=1)]
    # Short memories, since there are few iterations and no noise to average away.
    optimiser = optax.scale_by_adam(b1=0.5, b2=0.8)

    def climb(carry: tuple, step: Array) -> tuple[tuple, tuple[Array, Array]]:
        at, state = carry
        values, pull_back = jax.vjp(criterion, at)
        direction, state = optimiser.update(pull_back(jnp.ones_like(values))[0], state)
        moved = optax.projections.projection_box(at + step * direction, 0, 1)
        return (moved, state), (at, values)

    steps = jnp.asarray(np.geomspace(FIRST_STEP, LAST_STEP, ITERATIONS), shift.dtype)
    _, (visited, values) = jax.lax.scan(climb, (starts, optimiser.init(starts)), steps)
    values = jnp.where(jnp.isnan(values), -jnp.inf, values).ravel()
    best = jnp.argmax(values)
    return visited.reshape(-1, len(shift))[best], values[best]
