"""One Gaussian process, conditioned on a padded design."""

from itertools import pairwise, starmap
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.gp.kernels import Correlation
from jesloo.gp.precision import dot, jitter

# A failed factorisation is tried again with this many times the jitter. Once that is past 1, it
# can only be failing on NaN.
JITTER_GROWTH = 10.0
MOST_JITTER = 1e3
# Working in blocks skips the zeros of a triangular matrix. Up to this many rows, that would cost
# more to compile than it saves.
FEW_ROWS = 256
SMALLEST_BLOCK = 128
INVERSE_BLOCKS = 4


class Prior(NamedTuple):
    """A GP's hyperparameters. The mean is `intercept + slopes . (x - 1/2)`."""

    correlation: Correlation
    variance: Float[Array, "*levels"]
    noise: Float[Array, "*levels"]
    intercept: Float[Array, "*levels"]
    slopes: Float[Array, "*levels d"]


class Process(NamedTuple):
    """A prior with its data. `K` is the covariance of the data over the prior variance."""

    prior: Prior
    x: Float[Array, "*levels n d"]
    mask: Bool[Array, "*levels n"]
    inverse_factor: Float[Array, "*levels n n"]
    """The inverse of the Cholesky factor of `K`."""
    weights: Float[Array, "*levels n"]
    """`inv(K) (y - mean)`."""


class LeaveOneOut(NamedTuple):
    """At each design point, the prediction from all the others minus `y`, and its variance."""

    error: Float[Array, "*levels n"]
    variance: Float[Array, "*levels n"]


def padded(
    matrix: Float[Array, "n n"], mask: Bool[Array, " n"], extra: float | Array
) -> Float[Array, "n n"]:
    """Add `extra` to the diagonal, and make padded rows the identity's, which is exact."""
    matrix = jnp.where(mask[:, None] & mask[None, :], matrix, 0)
    identity = jnp.eye(len(mask), dtype=bool)
    return matrix + jnp.where(identity, jnp.where(mask, extra, 1)[None, :], 0)


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower Cholesky factor, which is NaN if there is none."""
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The diagonal as a strided slice, which fuses with its neighbours as a gather does not."""
    return jax.lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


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


def blocks(size: int, count: int) -> list[tuple[int, int]]:
    """The start and the end of up to `count` blocks of a matrix's rows. A small one has one."""
    count = 1 if size <= FEW_ROWS else min(count, size // SMALLEST_BLOCK)
    return list(pairwise(size * index // count for index in range(count + 1)))


def whiten(matrix: Float[Array, "n n"], mask: Bool[Array, " n"], least: float | Array) -> Array:
    """The inverse Cholesky factor of the rows that `mask` keeps, and zero elsewhere."""
    return jnp.where(mask[None, :], inverse(_factorise(matrix, mask, least)[1]), 0)


def _factorise(matrix: Array, mask: Array, least: float | Array) -> tuple[Array, Array]:
    """The least jitter, on a ladder up from `least`, that gives a Cholesky factor; and that."""

    def climb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        extra = state[0] * JITTER_GROWTH
        return extra, cholesky(padded(matrix, mask, extra))

    least = jnp.maximum(least, jnp.finfo(matrix.dtype).eps)  # From zero it would climb for ever.
    return jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < MOST_JITTER),
        climb,
        (jnp.asarray(least / JITTER_GROWTH, matrix.dtype), jnp.full_like(matrix, jnp.nan)),
    )


def trend(prior: Prior, points: Float[Array, "*m d"]) -> Float[Array, "*m"]:
    """The prior mean."""
    return prior.intercept + dot(points - 0.5, prior.slopes)


def condition(
    prior: Prior, x: Float[Array, "n d"], y: Float[Array, " n"], mask: Bool[Array, " n"]
) -> Process:
    """Condition on the rows that `mask` keeps. A singular covariance gets more jitter."""
    matrix = padded(prior.correlation(x, x), mask, prior.noise / prior.variance)
    return from_inverse_factor(prior, x, y, mask, inverse(root(matrix, mask)))


def root(matrix: Float[Array, "n n"], mask: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The Cholesky factor with as much jitter as it needs, in a form that `grad` can follow."""
    extra, _ = _factorise(jax.lax.stop_gradient(matrix), mask, jitter(matrix.dtype))
    return cholesky(padded(matrix, mask, extra))


def draw(
    mean: Float[Array, " m"], covariance: Float[Array, "m m"], normals: Float[Array, "count m"]
) -> Float[Array, "count m"]:
    """`mean + chol(covariance) normals`. The first points depend on the first normals alone."""
    scale = jnp.maximum(jnp.max(diagonal(covariance)), jnp.finfo(mean.dtype).tiny)
    factor = root(covariance / scale, jnp.ones(len(mean), bool))
    return mean[None, :] + jnp.sqrt(scale) * dot(normals, factor.T)


def from_inverse_factor(
    prior: Prior, x: Array, y: Array, mask: Array, inverse_factor: Array
) -> Process:
    """Condition, with the covariance already factorised."""
    residual = jnp.where(mask, y - trend(prior, x), 0)
    weights = dot(dot(inverse_factor, residual), inverse_factor)
    return Process(prior=prior, x=x, mask=mask, inverse_factor=inverse_factor, weights=weights)


def update(
    process: Process, correlations: Float[Array, "m n"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """What the data add to the prior mean, `k inv(K) (y - mean)`, and the variance left.

    `correlations` are between the points to predict and the design. The variance is floored at
    the jitter, below which it is rounding error.
    """
    correlations = jnp.where(process.mask[None, :], correlations, 0)
    explained = jnp.sum(dot(correlations, process.inverse_factor.T) ** 2, axis=1)
    left = jnp.maximum(1 - explained, jitter(explained.dtype))
    return dot(correlations, process.weights), process.prior.variance * left


def predict(
    process: Process, points: Float[Array, "m d"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The posterior mean and variance (Rasmussen and Williams, 2006, section 2.2).

    With `k` the correlations with the design, they are `mean(x) + k inv(K) (y - mean)` and
    `variance (1 - k inv(K) k')`.
    """
    shift, variance = update(process, process.prior.correlation(points, process.x))
    return trend(process.prior, points) + shift, variance


def joint(process: Process, points: Array, sites: Array) -> tuple[Array, Array, Array]:
    """`predict`, and `k(x, s) - k_x inv(K) k_s'`: the covariance with `sites`, over the prior's."""
    correlation = process.prior.correlation
    ours, theirs = (
        jnp.where(process.mask[None, :], correlation(at, process.x), 0) for at in (points, sites)
    )
    shift, variance = update(process, ours)
    explained = dot(dot(ours, process.inverse_factor.T), dot(process.inverse_factor, theirs.T))
    covariance = correlation(points, sites) - explained
    return trend(process.prior, points) + shift, variance, covariance


def leave_one_out(process: Process) -> LeaveOneOut:
    """Leave-one-out in closed form (Dubrule, 1983).

    `error_i = -(inv(K) (y - mean))_i / inv(K)_ii`, and its variance is `variance / inv(K)_ii`.
    """
    precision = jnp.sum(process.inverse_factor**2, axis=0)
    return LeaveOneOut(-process.weights / precision, process.prior.variance / precision)
