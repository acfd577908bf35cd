"""Points of the unit cube: which count as one, where integers are whole, and a spread-out few."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

# Points that differ by less than this in every input count as one.
SAME_POINT = 1e-9


class Grid(NamedTuple):
    """For each axis of the unit cube: whether it is an integer's, and how it maps to the user's."""

    integer: Bool[Array, " d"]
    log: Bool[Array, " d"]
    origin: Float[Array, " d"]
    width: Float[Array, " d"]
    low: Float[Array, " d"]
    high: Float[Array, " d"]


def snap(grid: Grid | None, points: Float[Array, "m d"]) -> Float[Array, "m d"]:
    """The nearest points that can be run. The gradient passes through, so a search can move."""
    if grid is None:
        return points
    integer, log, origin, width, low, high = (part[None, :] for part in grid)
    linear = origin + width * points
    whole = jnp.clip(jnp.round(jnp.where(log, jnp.exp(linear), linear)), low, high)
    unit = (jnp.where(log, jnp.log(whole), whole) - origin) / width
    return points + jax.lax.stop_gradient(jnp.where(integer, unit - points, 0))


@partial(jax.jit, static_argnames="count")
def farthest_first(
    x: Float[Array, "n d"], preferred: Bool[Array, " n"], count: int
) -> Int[Array, " count"]:
    """The rows of `count` points, each the farthest from those before it (Gonzalez, 1985).

    So any first few of them are evenly spread. The `preferred` points all come before the others.
    """
    bonus = jnp.where(preferred, x.shape[1] + 1, 0).astype(x.dtype)
    columns = x.T

    def take(gaps: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmax(gaps + bonus)
        squares = jnp.sum((columns - x[row][:, None]) ** 2, axis=0)
        return jnp.minimum(gaps, squares).at[row].set(-jnp.inf), row

    # No squared distance in the cube is greater than its dimension.
    return jax.lax.scan(take, jnp.full(len(x), x.shape[1], x.dtype), length=count)[1]
