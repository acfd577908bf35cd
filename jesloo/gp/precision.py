"""What the working precision allows: exact matrix products, and the jitter."""

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array

# Added to a correlation matrix's diagonal. Each is well above the rounding error in the smallest
# eigenvalue of a thousand-point matrix, and small enough that predictions still interpolate.
JITTER_FLOAT64 = 1e-10
JITTER_FLOAT32 = 1e-5
LEAST_JITTER_FLOAT64 = 1e-13


def jitter(dtype: DTypeLike) -> float:
    """The smallest variance, relative to a level's own, that this dtype can resolve."""
    return JITTER_FLOAT64 if jnp.dtype(dtype).itemsize == 8 else JITTER_FLOAT32


def least_jitter(rows: Array) -> Array:
    """The jitter for co-kriging, whose smooth kernels gain from every digit that they can keep.

    It grows with the rounding error of a factorisation of so many `rows`.
    """
    floor = LEAST_JITTER_FLOAT64 if rows.dtype.itemsize == 8 else JITTER_FLOAT32
    return jnp.maximum(floor, 2 * rows * jnp.finfo(rows.dtype).eps)


def dot(a: Array, b: Array) -> Array:
    """A matrix product in full precision: accelerators round float32 operands by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)
