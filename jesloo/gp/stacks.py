"""Pytrees whose leaves share a first axis, as `vmap` gives them."""

from collections.abc import Iterator
from typing import Self

import jax
import jax.numpy as jnp
from jaxtyping import Array


class Stackable:
    """A pytree that, once stacked, is also a sequence of its rows. An index may be traced."""

    def __getitem__(self, index: int | Array) -> Self:
        take = jnp.asarray if isinstance(index, jax.Array) else lambda leaf: leaf
        return jax.tree.map(lambda leaf: take(leaf)[index], self)

    def __len__(self) -> int:
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(self)}
        if len(lengths) != 1 or () in lengths:
            raise TypeError(f"this {type(self).__name__} is a single one, and not a stack")
        return lengths.pop()[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[index] for index in range(len(self)))

    def __bool__(self) -> bool:
        return True
