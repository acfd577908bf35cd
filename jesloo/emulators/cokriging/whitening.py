"""The inverse Cholesky factor of a covariance whose rows differ in scale, and quick uses of it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.gp.linalg import FEW_ROWS, blocks, diagonal, dot, inverse_cholesky

BLOCKS = 8  # A large matrix is worked on in this many blocks of rows.


def whiten(
    covariance: Float[Array, "n n"], mask: Bool[Array, " n"], jitter: float | Array
) -> Float[Array, "n n"]:
    """`inverse_cholesky`, with a jitter relative to each row's own variance."""
    return _whiten(covariance, diagonal(covariance), mask, jitter)


def extended(
    inverse_factor: Float[Array, "n n"],
    covariance: Float[Array, "n n"],
    known: Bool[Array, " n"],
    mask: Bool[Array, " n"],
    jitter: Array,
) -> Float[Array, "n n"]:
    """`whiten(covariance, mask, jitter)`, from the `inverse_factor` of the first rows, the `known`.

    The others must follow them. If they fit in one block, the work is quadratic: with `W` the
    factor, `A = K_21 W'`, and `V` that of `K_22 - A A'`, their rows are `[-V A W, V]`.
    """
    if len(mask) <= FEW_ROWS:
        return whiten(covariance, mask, jitter)
    size, new = len(mask) // BLOCKS, mask & ~known

    def bordered() -> Array:
        start = jnp.minimum(jnp.sum(known), len(mask) - size)

        def block(matrix: Array, axis: int = 0) -> Array:
            return jax.lax.dynamic_slice_in_dim(matrix, start, size, axis)

        across = dot(block(covariance), inverse_factor.T)
        among = block(block(covariance), axis=1)
        corner = _whiten(among - dot(across, across.T), diagonal(among), block(new), jitter)
        rows = -dot(dot(corner, across), inverse_factor)
        rows = jax.lax.dynamic_update_slice_in_dim(rows, block(rows, axis=1) + corner, start, 1)
        return jax.lax.dynamic_update_slice_in_dim(
            inverse_factor, block(inverse_factor) + rows, start, 0
        )

    is_quick = jnp.any(known) & (jnp.sum(new) <= size)
    return jax.lax.cond(is_quick, bordered, lambda: whiten(covariance, mask, jitter))


def whitened(
    covariance: Float[Array, "m n"], inverse_factor: Float[Array, "n n"]
) -> Float[Array, "m n"]:
    """`covariance inverse_factor'`. The factor is triangular, so half the work is skipped."""
    rows = blocks(len(inverse_factor), BLOCKS)
    parts = [dot(covariance[:, :end], inverse_factor[start:end, :end].T) for start, end in rows]
    return jnp.hstack(parts)


def _whiten(covariance: Array, variances: Array, mask: Array, jitter: float | Array) -> Array:
    scale = jax.lax.rsqrt(jnp.where(mask, variances, 1))
    correlations = covariance * scale[:, None] * scale[None, :]
    return inverse_cholesky(correlations, mask, jitter) * scale[None, :]
