"""Derivatives that `jax.grad` alone does not give: through a loop, and of a whole matrix."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Value = TypeVar("Value")
Point = TypeVar("Point")
Arguments = tuple[object, ...]


def with_contraction(
    matrix_at: Callable[[Point], Float[Array, "n n"]], point: Point, directions: Point
) -> tuple[Float[Array, "n n"], Callable[[Array], Array]]:
    """A matrix `K`, and the function that takes another, `B`, to `sum_j B_ij dK_ij`.

    That has a column for each of the `directions`, which are stacked on their last axis. They take
    turns, so that only one derivative of `K` is held at a time.
    """
    matrix, slope_along = jax.linearize(matrix_at, point)
    each = jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), directions)

    def contracted(other: Array) -> Array:
        return jax.lax.map(lambda one: jnp.sum(slope_along(one) * other, axis=1), each).T

    return matrix, contracted


def with_derivatives_of(
    function: Callable[..., Value], arguments: Arguments, value: Value
) -> Value:
    """`value`, with the derivatives of `function(*arguments)`, which it must equal.

    It is for a value that came out of a `while_loop`, which has no reverse derivative.
    The function is traced only under differentiation, so it costs nothing otherwise. It must not
    close over a traced value.
    """
    return _standing_for(function, arguments, value)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _standing_for(function: Callable[..., Value], arguments: Arguments, value: Value) -> Value:
    return value


@_standing_for.defjvp
def _standing_for_jvp(
    function: Callable[..., Value],
    primals: tuple[Arguments, Value],
    tangents: tuple[Arguments, Value],
) -> tuple[Value, Value]:
    return _standing_for(function, *primals), jax.jvp(function, primals[0], tangents[0])[1]
