"""The restricted likelihood of a GP's length scales, with its mean and variance solved for."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.gp.kernels import Correlation, distances
from jesloo.gp.newton import Quadratic
from jesloo.gp.precision import dot, jitter
from jesloo.gp.process import cholesky, inverse, padded


class Regression(NamedTuple):
    """Outputs `y = basis . coefficients + GP(x)`. Padded rows and unused columns are zero."""

    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    mask: Bool[Array, " n"]
    basis: Float[Array, "n p"]
    used: Bool[Array, " p"]
    freedom: Float[Array, ""]
    """The degrees of freedom of the variance: the data's, and the prior's."""
    prior_squares: Float[Array, ""]
    """What the prior on the variance adds to the sum of squared residuals."""


class Solution(NamedTuple):
    """The generalised least-squares fit at given length scales."""

    deviance: Float[Array, ""]
    """Minus twice the restricted log likelihood, up to a constant."""
    coefficients: Float[Array, " p"]
    squares: Float[Array, ""]
    """The variance times its degrees of freedom."""
    residual: Float[Array, " n"]
    """`whitener . y`."""
    whitener: Float[Array, "n n"]
    """Whitens outputs and projects the basis out of them."""


def solve(regression: Regression, correlations: Float[Array, "n n"]) -> Solution:
    """Solve for the mean's coefficients and the variance, in closed form."""
    factor = cholesky(padded(correlations, regression.mask, jitter(correlations.dtype)))
    whitener = inverse(factor)
    basis = dot(whitener, regression.basis)
    basis_factor = cholesky(padded(dot(basis.T, basis), regression.used, 0.0))
    basis_whitener = inverse(basis_factor)
    estimator = dot(dot(basis_whitener.T, basis_whitener), dot(basis.T, whitener))
    whitener = whitener - dot(basis, estimator)
    residual = dot(whitener, regression.y)
    squares = dot(residual, residual) + regression.prior_squares
    diagonals = jnp.concatenate([jnp.diag(factor), jnp.diag(basis_factor)])
    deviance = 2 * jnp.sum(jnp.log(diagonals)) + regression.freedom * jnp.log(squares)
    return Solution(deviance, dot(estimator, regression.y), squares, residual, whitener)


def negative_log_likelihood(regression: Regression, correlation: Correlation) -> Quadratic:
    """The value, with its gradient and curvature in the log length scales.

    With `P` the projected precision, `a = P y` and `K_k` the derivative of the correlations,
    the gradient is `(trace(P K_k) - a' K_k a / variance) / 2`. The curvature is the average
    information (Gilmour, Thompson and Cullis, 1995), which needs only the vectors `K_k a`.
    The extras are the mean's coefficients and the variance.
    """
    z = (regression.x - 0.5) / correlation.lengthscales[None, :]
    distance = distances(z, z)
    correlations, slope = jax.jvp(correlation.at, (distance,), (jnp.ones_like(distance),))
    solution = solve(regression, correlations)

    # K_k = decay * (z_ik - z_jk)^2. Between a point and its copy that is zero, whatever the decay.
    apart = regression.mask[:, None] & regression.mask[None, :] & (correlations < 1)
    decay = jnp.where(apart, -slope / distance, 0)
    precision = dot(solution.whitener.T, solution.whitener)
    weights = dot(solution.residual, solution.whitener)
    traces = jnp.sum(_spread(decay * precision, z), axis=0)
    scores = dot(solution.whitener, _spread(decay * weights[None, :], z))
    overlap = dot(solution.residual, scores)
    variance = solution.squares / regression.freedom
    information = dot(scores.T, scores) - jnp.outer(overlap, overlap) / solution.squares
    return Quadratic(
        value=solution.deviance / 2,
        gradient=(traces - overlap / variance) / 2,
        curvature=information / variance / 2,
        extras=(solution.coefficients, variance),
    )


def _spread(matrix: Float[Array, "n n"], z: Float[Array, "n d"]) -> Float[Array, "n d"]:
    """`sum_j matrix_ij (z_ik - z_jk)^2`, as one matrix product."""
    moments = dot(matrix, jnp.concatenate([jnp.ones_like(z), z, z**2], axis=1))
    zeroth, first, second = jnp.split(moments, 3, axis=1)
    return z**2 * zeroth - 2 * z * first + second
