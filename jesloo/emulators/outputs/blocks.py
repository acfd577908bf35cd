"""Work on a wide table a block of columns at a time, so that a large field is never copied."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

WIDTH = 2048

Columns = Callable[[Array], Array]
"""Takes one block's columns from any table of the full width."""


def summed(function: Callable[[Columns], Array], size: int) -> Array:
    """The sum of a function over the blocks of `size` columns."""
    starts, last = _split(function, size)
    if not len(starts):
        return last
    return jax.lax.scan(lambda total, start: (total + _at(function, start), None), last, starts)[0]


def side_by_side(function: Callable[[Columns], Array], size: int) -> Array:
    """The table of `size` columns whose blocks a function gives."""
    starts, last = _split(function, size)
    if not len(starts):
        return last
    blocks = jax.lax.map(partial(_at, function), starts)
    return jnp.hstack([jnp.moveaxis(blocks, 0, 1).reshape(len(last), -1), last])


def _split(function: Callable[[Columns], Array], size: int) -> tuple[Array, Array]:
    """Where the full blocks start, and the result of the last one, which may be narrower."""
    full = (size - 1) // WIDTH
    last = _at(function, full * WIDTH, size - full * WIDTH)
    return WIDTH * jnp.arange(full, dtype=jnp.int32), last


def _at(function: Callable[[Columns], Array], start: Array | int, width: int = WIDTH) -> Array:
    return function(lambda table: jax.lax.dynamic_slice_in_dim(table, start, width, axis=1))
