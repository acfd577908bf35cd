"""Stationary tinygp kernels, on the Euclidean distance of `x / lengthscales`."""

import math
from dataclasses import dataclass, field
from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from tinygp.kernels import ExpSquared, Matern52, Stationary

from jesloo.errors import InputError
from jesloo.gp.precision import dot


class Matern72(Stationary):
    """The Matérn kernel between tinygp's 5/2 and its squared exponential.

    `(1 + r + 2 r^2 / 5 + r^3 / 15) exp(-r)`, with `r = sqrt(7) distance` (Rasmussen and Williams,
    2006, section 4.2).
    """

    def evaluate(self, a: Array, b: Array) -> Array:
        r = math.sqrt(7) * self.distance.distance(a, b) / self.scale
        return (1 + r * (1 + r * (2 / 5 + r / 15))) * jnp.exp(-r)


KERNELS = {
    "matern52": Matern52(scale=1.0),
    "matern72": Matern72(scale=1.0),
    "squared_exponential": ExpSquared(scale=1.0),
}

# Each is `(1 + p1 r + p2 r^2 + p3 r^3) exp(-p1 r - q r^2)`, with these `p1, p2, p3, q`.
COEFFICIENTS = {
    KERNELS["matern52"]: (math.sqrt(5), 5 / 3, 0, 0),
    KERNELS["matern72"]: (math.sqrt(7), 14 / 5, 7 * math.sqrt(7) / 15, 0),
    KERNELS["squared_exponential"]: (0, 0, 0, 1 / 2),
}

# A distance of this many machine epsilons may be rounding alone, and is given no derivative.
ROUNDING = 1e3


def as_kernel(kernel: str | Stationary) -> Stationary:
    """A named or given tinygp kernel, made hashable so that it can be a static argument."""
    if isinstance(kernel, Stationary):
        return jax.tree.map(float, kernel)
    if isinstance(kernel, str) and kernel in KERNELS:
        return KERNELS[kernel]
    names = ", ".join(f'"{name}"' for name in KERNELS)
    raise InputError(f"kernel is {kernel!r}; use {names}, or a stationary tinygp kernel")


@jax.custom_jvp
def distances(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
    """Euclidean distances, from differences: expanding the square loses close pairs."""
    # A sum over inputs fuses into one vectorised loop, and never stores an (m, n, d) array.
    shape = (len(a), len(b))
    squares = (
        lax.square(
            lax.sub(lax.broadcast_in_dim(u, shape, [0]), lax.broadcast_in_dim(v, shape, [1]))
        )
        for u, v in zip(jnp.unstack(a, axis=1), jnp.unstack(b, axis=1), strict=True)
    )
    return lax.sqrt(reduce(lax.add, squares))


@partial(distances.defjvp, symbolic_zeros=True)
def _distances_jvp(points: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    """`(a - b) . (da - db) / distance`, as matrix products, which compile and run faster."""
    (a, b), distance = points, distances(*points)
    terms = []
    if not isinstance(moves[0], SymbolicZero):
        terms.append(jnp.sum(moves[0] * a, axis=1, keepdims=True) - dot(moves[0], b.T))
    if not isinstance(moves[1], SymbolicZero):
        terms.append(jnp.sum(moves[1] * b, axis=1)[None, :] - dot(a, moves[1].T))
    return distance, reduce(lax.add, terms) * reciprocal(distance)


def reciprocal(distance: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """`1 / distance`, and zero between a point and its copy."""
    return 1 / jnp.where(distance > ROUNDING * jnp.finfo(distance.dtype).eps, distance, jnp.inf)


def coincide(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Bool[Array, "m n"]:
    """Which points are the same, but for rounding."""
    return distances(a, b) <= jnp.finfo(a.dtype).eps ** 0.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Profile:
    """The correlation as a function of the scaled distance.

    The kernel is `kernels[choice]`. As `choice` is data, levels with different kernels stack
    into one array and share one compiled program. tinygp sees only a scalar distance, so its
    default L1 metric, which is not positive definite in two or more inputs, never applies.
    """

    choice: Int[ArrayLike, "*levels"]
    kernels: tuple[Stationary, ...] = field(metadata={"static": True})

    def __call__(self, distance: Float[Array, "m n"]) -> Float[Array, "m n"]:
        if len(self.kernels) > 1 and all(kernel in COEFFICIENTS for kernel in self.kernels):
            # One formula compiles and runs faster than a branch for each kernel.
            table = jnp.asarray([COEFFICIENTS[kernel] for kernel in self.kernels], distance.dtype)
            # Not `table[choice]`: XLA 0.12 can give that slice another's name, and fail to compile.
            (p1, p2, p3, q), r = jnp.unstack(lax.select_n(self.choice, *table)), distance
            return (1 + r * (p1 + r * (p2 + r * p3))) * jnp.exp(-r * (p1 + q * r))
        origin = jnp.zeros((), distance.dtype)
        profiles = [lambda r, kernel=kernel: _profile(kernel, r, origin) for kernel in self.kernels]
        return jax.lax.switch(self.choice, profiles, distance)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Correlation:
    """A `Profile` with a length scale per input."""

    lengthscales: Float[Array, "*levels d"]
    choice: Int[ArrayLike, "*levels"]
    kernels: tuple[Stationary, ...] = field(metadata={"static": True})

    def __call__(self, a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
        scales = self.lengthscales[None, :]
        return self.at(distances(a / scales, b / scales))

    def at(self, distance: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """The correlation at each scaled distance."""
        return Profile(self.choice, self.kernels)(distance)


def _profile(kernel: Stationary, distance: Array, origin: Array) -> Array:
    # tinygp holds float64 constants, which would promote float32 when 64-bit types are on.
    with jax.numpy_dtype_promotion("standard"):
        values = jax.vmap(jax.vmap(lambda r: kernel.evaluate(r, origin)))(distance)
    return values.astype(distance.dtype)
