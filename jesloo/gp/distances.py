"""Euclidean distances between two sets of points, with a gradient that is finite at zero."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from jesloo.gp.linalg import dot

# A distance of this many machine epsilons may be rounding alone, and is given no derivative.
ROUNDING = 1e3


@jax.custom_jvp
def distances(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Float[Array, "m n"]:
    """Euclidean distances, from differences: expanding the square loses close pairs."""
    # A sum over inputs fuses into one vectorised loop, and never stores an (m, n, d) array.
    shape = (a.shape[0], b.shape[0])  # Not `len`, as `jax.export` may leave a size free.
    squares = (
        lax.square(
            lax.sub(lax.broadcast_in_dim(u, shape, [0]), lax.broadcast_in_dim(v, shape, [1]))
        )
        for u, v in zip(jnp.unstack(a, axis=1), jnp.unstack(b, axis=1), strict=True)
    )
    return lax.sqrt(reduce(lax.add, squares))


@partial(distances.defjvp, symbolic_zeros=True)
def _distances_jvp(points: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    distance = distances(*points)
    return distance, along_gaps(points, moves) * reciprocal(distance)


def along_gaps(points: tuple[Array, Array], moves: tuple[Array, Array]) -> Float[Array, "m n"]:
    """`(a - b) . (da - db)`, as matrix products, which compile and run faster."""
    (a, b), terms = points, []
    if not isinstance(moves[0], SymbolicZero):
        terms.append(jnp.sum(moves[0] * a, axis=1, keepdims=True) - dot(moves[0], b.T))
    if not isinstance(moves[1], SymbolicZero):
        terms.append(jnp.sum(moves[1] * b, axis=1)[None, :] - dot(a, moves[1].T))
    return reduce(lax.add, terms)


def reciprocal(distance: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """`1 / distance`, and zero between a point and its copy."""
    return 1 / jnp.where(distance > ROUNDING * jnp.finfo(distance.dtype).eps, distance, jnp.inf)


def coincide(a: Float[Array, "m d"], b: Float[Array, "n d"]) -> Bool[Array, "m n"]:
    """Which points are the same, but for rounding."""
    return distances(a, b) <= jnp.finfo(a.dtype).eps ** 0.5
