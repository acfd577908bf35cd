"""Exact matrix products, and Cholesky factors of masked matrices with the jitter that they need."""

from collections.abc import Callable
from functools import partial, wraps
from itertools import pairwise, starmap
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jesloo.gp.derivatives import with_derivatives_of

Result = TypeVar("Result")

# Added to a correlation matrix's diagonal. Each is well above the rounding error in the smallest
# eigenvalue of a thousand-point matrix, and small enough that predictions still interpolate.
JITTER_FLOAT64 = 1e-10
JITTER_FLOAT32 = 1e-5
LEAST_JITTER_FLOAT64 = 1e-13
JITTER_GROWTH = 10.0  # A failed factorisation is tried again with this many times the jitter.
# Working in blocks skips the zeros of a triangular matrix. Up to this many rows, that would cost
# more to compile than it saves.
FEW_ROWS = 256
SMALLEST_BLOCK = 128
INVERSE_BLOCKS = 4


def jitter(dtype: DTypeLike) -> float:
    """The smallest variance, relative to a level's own, that this dtype can resolve."""
    return JITTER_FLOAT64 if jnp.dtype(dtype).itemsize == 8 else JITTER_FLOAT32


def least_jitter(rows: Array) -> Array:
    """The jitter for co-kriging, whose smooth kernels gain from every digit that they can keep.

    It grows with the rounding error of a factorisation of so many `rows`.
    """
    floor = LEAST_JITTER_FLOAT64 if rows.dtype.itemsize == 8 else JITTER_FLOAT32
    return jnp.maximum(floor, 2 * rows * jnp.finfo(rows.dtype).eps)


ROUNDINGS = 100  # Values that differ by no more than this many roundings count as equal.


def dot(a: Array, b: Array) -> Array:
    """A matrix product in full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def _in_turn_on_a_cpu(function: Callable[..., Result]) -> Callable[..., Result]:
    """Under `vmap` on a CPU, give LAPACK one matrix at a time.

    jaxlib shares a batch among XLA's threads, and blocks one of them until that is done. With as
    many such calls at once as there are threads, the process hangs for good. JAX's own derivatives
    would make such calls, so those that are needed are given below, as products.
    """
    mappable = jax.custom_batching.custom_vmap(function)

    @mappable.def_vmap
    def mapped(size: int, is_batched: list[bool], stack: Array) -> tuple[Result, object]:
        found = jax.lax.platform_dependent(
            stack, cpu=partial(jax.lax.map, mappable), default=jax.vmap(function)
        )
        return found, jax.tree.map(lambda _: True, found)

    return wraps(function)(lambda matrix: mappable(matrix))


def padded(
    matrix: Float[Array, "n n"], mask: Bool[Array, " n"], extra: float | Array
) -> Float[Array, "n n"]:
    """Add `extra` to the diagonal, and make padded rows the identity's, which is exact."""
    matrix = jnp.where(mask[:, None] & mask[None, :], matrix, 0)
    identity = jnp.eye(len(mask), dtype=bool)
    return matrix + jnp.where(identity, jnp.where(mask, extra, 1)[None, :], 0)


@jax.custom_jvp
@_in_turn_on_a_cpu
def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor, which is NaN if there is none."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def _factors_slope(change: Array, factor: Array, matrix: Array) -> Array:
    whitened = dot(dot(whitener := inverse(factor), change), whitener.T)
    return dot(factor, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)


cholesky.defjvps(_factors_slope)
general_inverse = jax.custom_jvp(_in_turn_on_a_cpu(jnp.linalg.inv))
general_inverse.defjvps(lambda change, found, _: -dot(dot(found, change), found))


def eigh(matrix: Float[Array, "n n"]) -> tuple[Array, Array]:
    """A symmetric matrix's eigenvalues, the least first, and its eigenvectors as columns."""
    found = _in_turn_on_a_cpu(lambda each: jnp.linalg.eigh(each))(jax.lax.stop_gradient(matrix))
    return with_derivatives_of(jnp.linalg.eigh, (matrix,), found)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal as a strided slice, which fuses with its neighbours as a gather does not."""
    return jax.lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


@jax.custom_jvp
@_in_turn_on_a_cpu
def inverse(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix. Each block of rows needs only those up to it."""
    size = len(factor)

    def rows(start: int, end: int) -> Array:
        identity = jnp.eye(end - start, end, start, dtype=factor.dtype)
        solved = jax.lax.linalg.triangular_solve(
            factor[:end, :end], identity, left_side=False, lower=True
        )
        return jnp.pad(solved, ((0, 0), (0, size - end)))

    return jnp.vstack(list(starmap(rows, blocks(size, INVERSE_BLOCKS))))


inverse.defjvps(lambda change, found, _: -dot(dot(found, jnp.tril(change)), found))


def blocks(size: int, count: int) -> list[tuple[int, int]]:
    """The start and the end of up to `count` blocks of a matrix's rows. A small one has one."""
    count = 1 if size <= FEW_ROWS else min(count, size // SMALLEST_BLOCK)
    return list(pairwise(size * index // count for index in range(count + 1)))


def jittered_cholesky(
    matrix: Float[Array, "n n"],
    mask: Bool[Array, " n"],
    least: float | Array,
    most: float | None = None,
) -> Float[Array, "n n"]:
    """The factor with the least jitter, on a ladder up from `least`, that gives one; or else NaN.

    By default the ladder ends at what rounding can explain, with a diagonal of about 1. A matrix
    that needs more is not a covariance.
    """
    constant = jax.lax.stop_gradient(matrix)
    top = jnp.maximum(most or float(jnp.finfo(matrix.dtype).eps) ** (1 / 3), least)

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        extra = state[0] * JITTER_GROWTH
        return extra, _cholesky_with(constant, mask, extra)

    least = jnp.maximum(least, jnp.finfo(matrix.dtype).eps)  # From zero it would climb for ever.
    extra, factor = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < top),
        climb,
        (jnp.asarray(least / JITTER_GROWTH, matrix.dtype), jnp.full_like(constant, jnp.nan)),
    )
    return with_derivatives_of(_cholesky_with, (matrix, mask, extra), factor)


def inverse_cholesky(
    matrix: Float[Array, "n n"], mask: Bool[Array, " n"], least: float | Array
) -> Float[Array, "n n"]:
    """The inverse Cholesky factor of the rows that `mask` keeps, and zero elsewhere."""
    return jnp.where(mask[None, :], inverse(jittered_cholesky(matrix, mask, least)), 0)


def draw(
    mean: Float[Array, " m"], covariance: Float[Array, "m m"], normals: Float[Array, "count m"]
) -> Float[Array, "count m"]:
    """`mean + chol(covariance) normals`. The first points depend on the first normals alone."""
    scale = jnp.maximum(jnp.max(diagonal(covariance)), jnp.finfo(mean.dtype).tiny)
    # Near the runs, a posterior's covariance may be no larger than its own rounding error.
    everywhere, most = jnp.ones(len(mean), bool), float(len(mean))
    factor = jittered_cholesky(covariance / scale, everywhere, jitter(mean.dtype), most)
    return mean[None, :] + jnp.sqrt(scale) * dot(normals, factor.T)


def _cholesky_with(matrix: Array, mask: Array, extra: Array) -> Array:
    return cholesky(padded(matrix, mask, extra))
