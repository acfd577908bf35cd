"""Points as the kernels see them: each number warped, and each choice as a learnt position.

A choice of `k` splits its axis into `k` equal cells, and has `k` features. Choice `i` lies at
`SPACING (e_i + W_i)`. With `W = 0` they are all equally far apart, so no order is assumed, and a
fit moves those that are alike together. It is a latent variable GP (Zhang et al., 2020).
"""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jesloo.emulators.cokriging.scale import exponential_warp
from jesloo.gp.linalg import dot

SPACING = 0.5  # Two choices start about as far apart as the ends of a number's middle 70%.


@dataclass(frozen=True)
class Features:
    """Which feature belongs to which input."""

    choices: tuple[int, ...]
    """How many choices each input has; zero for a number."""

    @cached_property
    def axis(self) -> NDArray[np.intp]:
        """The input of each feature."""
        return np.repeat(np.arange(len(self.choices)), np.maximum(self.choices, 1))

    @cached_property
    def moved(self) -> NDArray[np.intp]:
        """The feature that each parameter of a `Warp` moves."""
        own = (np.flatnonzero(self.axis == at) for at in range(len(self.choices)))
        return np.concatenate([np.tile(features, len(features)) for features in own])

    def by_feature(self, by_input: Array) -> Array:
        """Values on a last axis, repeated for each of an input's features."""
        return by_input[..., self.axis] if any(self.choices) else by_input

    def by_input(self, by_feature: Array) -> Array:
        """The inverse of `by_feature`."""
        first = np.searchsorted(self.axis, np.arange(len(self.choices)))
        return by_feature[..., first] if any(self.choices) else by_feature

    def centred(self, x: Float[Array, "m d"]) -> Float[Array, "m features"]:
        """What trends are made of. Each input's features have the variance 1/12 in all."""
        if not any(self.choices):
            return x - 0.5
        columns = zip(x.T, self.choices, strict=True)
        return jnp.column_stack(
            [(_one_hot(u, k) - 1 / k) * (12 - 12 / k) ** -0.5 if k else u - 0.5 for u, k in columns]
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Warp:
    """The curvature of each number's axis, and each choice's `W`, end to end."""

    values: Float[Array, "..."]
    features: Features = field(metadata={"static": True})

    def of(self, x: Float[Array, "m d"]) -> Float[Array, "m features"]:
        """The coordinates between which distances are taken."""
        if not any(self.features.choices):
            return exponential_warp(x, self.values[None, :])

        def of_input(u: Array, k: int, own: Array) -> Array:
            if not k:
                return exponential_warp(u, own[0])
            return SPACING * dot(_one_hot(u, k), jnp.eye(k, dtype=u.dtype) + own.reshape(k, k))

        return jnp.column_stack(list(map(of_input, x.T, self.features.choices, self._split())))

    def slopes(self, x: Float[Array, "m d"]) -> Float[Array, "m parameters"]:
        """The derivative by each parameter, of the one feature that it moves."""
        if not any(self.features.choices):
            return _curving(x, self.values[None, :])

        def of_input(u: Array, k: int, own: Array) -> Array:
            return SPACING * jnp.repeat(_one_hot(u, k), k, axis=1) if k else _curving(u, own[0])

        return jnp.column_stack(list(map(of_input, x.T, self.features.choices, self._split())))

    def _split(self) -> list[Array]:
        return jnp.split(self.values, np.cumsum(np.maximum(self.features.choices, 1) ** 2)[:-1])


def _curving(u: Array, curvature: Array) -> Array:
    each = jnp.broadcast_to(curvature, u.shape)
    return jax.jvp(lambda c: exponential_warp(u, c), (each,), (jnp.ones_like(each),))[1]


def _one_hot(u: Float[Array, " m"], count: int) -> Float[Array, "m count"]:
    cell = jnp.clip(jnp.floor(u * count), 0, count - 1).astype(jnp.int32)
    return (cell[:, None] == jnp.arange(count, dtype=cell.dtype)[None, :]).astype(u.dtype)
