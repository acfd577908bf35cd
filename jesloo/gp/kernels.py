"""Stationary tinygp kernels, on the Euclidean distance of `x / lengthscales`."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int
from tinygp.kernels import ExpSquared, Matern52, Stationary

from jesloo.errors import InputError

KERNELS = {"matern52": Matern52(scale=1.0), "squared_exponential": ExpSquared(scale=1.0)}

# Stands in for a squared distance of zero, where the square root has no derivative. Its root is
# lost in rounding beside 1, and it is still a normal number in float32.
NO_DISTANCE = 1e-34


def as_kernel(kernel: str | Stationary) -> Stationary:
    """A named or given tinygp kernel, made hashable so that it can be a static argument."""
    if isinstance(kernel, Stationary):
        return jax.tree.map(float, kernel)
    if isinstance(kernel, str) and kernel in KERNELS:
        return KERNELS[kernel]
    names = " or ".join(f'"{name}"' for name in KERNELS)
    raise InputError(f"kernel is {kernel!r}; use {names}, or a stationary tinygp kernel")


def distances(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
    """Euclidean distances, from differences: expanding the square loses close pairs."""
    # A sum over inputs fuses into one vectorised loop, and never stores an (m, n, d) array.
    squared = sum(jax.lax.square(u[:, None] - v[None, :]) for u, v in zip(a.T, b.T, strict=True))
    return jnp.sqrt(squared + NO_DISTANCE)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlation:
    """A correlation function with a length scale per input.

    The kernel is `kernels[choice]`. As `choice` is data, levels with different kernels stack
    into one array and share one compiled program.
    """

    lengthscales: Float[Array, "*levels d"]
    choice: Int[ArrayLike, "*levels"]
    kernels: tuple[Stationary, ...] = field(metadata={"static": True})

    def __call__(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        scales = self.lengthscales[None, :]
        return self.at(distances(a / scales, b / scales))

    def at(self, distance: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """The correlation at each scaled distance.

        tinygp sees only a scalar distance, so its default L1 metric, which is not positive
        definite in two or more inputs, never applies.
        """
        origin = jnp.zeros((), distance.dtype)
        profiles = [lambda r, kernel=kernel: _profile(kernel, r, origin) for kernel in self.kernels]
        return jax.lax.switch(self.choice, profiles, distance)


def _profile(kernel: Stationary, distance: Array, origin: Array) -> Array:
    # tinygp holds float64 constants, which would promote float32 when 64-bit types are on.
    with jax.numpy_dtype_promotion("standard"):
        values = jax.vmap(jax.vmap(lambda r: kernel.evaluate(r, origin)))(distance)
    return values.astype(distance.dtype)
