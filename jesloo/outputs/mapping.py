"""Map a function of one channel over all of them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

Tree = TypeVar("Tree")


def over_channels(
    function: Callable[..., Tree],
    wanted: Bool[Array, " channels"],
    *arguments: object,
    otherwise: Tree | None = None,
) -> Tree:
    """Like `vmap(function)(*arguments)`. A channel that is not wanted gets `otherwise`, or zeros.

    On a CPU the channels take turns in one compiled loop. That is faster there: under `vmap` each
    would wait for the fit that converges last, and none could be skipped.
    """
    if len(wanted) == 1:  # An only channel is always wanted, and a loop would only be compiled.
        return jax.tree.map(lambda part: part[None], function(*channel(arguments, 0)))
    function = jax.jit(function)  # So that it is traced once.

    def one(row: tuple[Array, tuple[Any, ...], Tree | None]) -> Tree:
        is_wanted, own, fallback = row
        if fallback is None:
            fallback = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *own))
        return jax.lax.cond(is_wanted, lambda: function(*own), lambda: fallback)

    rows = (wanted, arguments, otherwise)
    return jax.lax.map(one, rows) if takes_turns() else jax.vmap(one)(rows)


def takes_turns() -> bool:
    """Whether channels are mapped one after another."""
    return jax.default_backend() == "cpu"


def channel(tree: Tree, index: Array | int | slice) -> Tree:
    """One channel's part of a stacked pytree."""
    return jax.tree.map(lambda part: part[index], tree)


def repeated(tree: Tree, count: int) -> Tree:
    """The same pytree of NumPy's arrays for each of `count` channels."""
    return jax.tree.map(lambda part: np.repeat(np.asarray(part)[None], count, axis=0), tree)
