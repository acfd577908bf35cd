"""Fit one level's hyperparameters by restricted likelihood, under weak priors."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jesloo.gp.hierarchy import value_range
from jesloo.gp.kernels import Correlation
from jesloo.gp.model import MEANS, Model
from jesloo.gp.multistart import WarmStart, multistart, prior_centre
from jesloo.gp.newton import Quadratic
from jesloo.gp.precision import dot, jitter
from jesloo.gp.process import LeaveOneOut, Prior, cholesky, diagonal, padded
from jesloo.gp.reml import Estimate, Regression, Scatter, negative_log_likelihood

# Log length scales are normal about half the cube's diagonal, with this standard deviation. It
# settles what the data leave open, such as the length scale of an idle input.
PRIOR_WIDTH = 2.5
# With fewer degrees of freedom than this, a variance cannot be estimated. Imaginary residuals of
# the outputs' own size make up the number, and each tightens the length scales' prior.
FEWEST_FREEDOM = 3
PRECISION_PER_IMAGINARY_RESIDUAL = 3.0
RANGE_IN_DEVIATIONS = 4.0
# A column of the mean's basis is dropped if less than this share of it is new.
COLLINEAR = 1e-4
# The noise's ratio to the GP's variance is searched as this over the square of one more length
# scale. So it shares their bounds, starts and prior: it lies from 1e-8 to 100.
NOISE_RATIO = 0.01


class LevelData(NamedTuple):
    """One level's training data."""

    x: Float[Array, "n d"]
    y: Float[Array, " n"]
    mask: Bool[Array, " n"]
    below: Float[Array, " n"]
    """The level below at the same points, as run or as emulated."""
    spread: Float[Array, ""]
    """The size of the outputs. The fit works in this unit, so that theirs cannot matter."""
    scatter: Scatter | None = None


class Fit(NamedTuple):
    """One level's estimates."""

    prior: Prior
    rho: Float[Array, "*levels"]
    rho_variance: Float[Array, "*levels"]
    inverse_factor: Float[Array, "*levels n n"]
    loo: LeaveOneOut
    """With the mean and `rho` estimated afresh for each point left out."""
    noise: Float[Array, "*levels n"] | None
    """The noise's variance in each point's mean."""


def output_spread(model: Model, y: Array, mask: Array, lower_spread: Array) -> Float[Array, ""]:
    """A level's `spread`. The level below has a say, as a few outputs may happen to be alike."""
    own = value_range(y, mask, from_zero=model.mean == MEANS.index("zero"))
    return jnp.maximum(own, jnp.abs(model.rho) * lower_spread)


def fit_level(
    model: Model,
    data: LevelData,
    nugget: Float[Array, "n n"],
    warm: WarmStart,
) -> tuple[Fit, WarmStart]:
    """Fit the GP of `y - rho * below`, and `rho` if asked. All arguments are one level's.

        y = rho below + intercept + slopes . (x - 1/2) + Z(x),    Z ~ GP(0, variance k)

    This is Kennedy and O'Hagan's (2000) model, one level at a time. The length scales minimise
    `negative_log_posterior`. Given them, `rho` and the mean follow by generalised least squares,
    and the variance is the residuals' sum of squares over their degrees of freedom.
    """
    mask, spread = data.mask, jnp.where(data.spread > 0, data.spread, 1)
    columns = jnp.stack([data.y - model.rho * data.below, data.below, mask])
    totals = jnp.sum(jnp.where(mask[None], columns, 0), axis=1)
    means = totals[:2] / jnp.maximum(totals[2], 1)
    centres = jnp.where(model.mean == MEANS.index("zero"), 0, means)
    target, regressor = jnp.where(mask[None], columns[:2] - centres[:, None], 0) / spread
    regression, imaginary = pose(model, data.x, mask, nugget, target, regressor)
    regression = regression._replace(scatter=data.scatter)
    if data.scatter is not None:  # A replicate changes the likelihood, but not the count of points.
        warm = warm._replace(stale=jnp.ones_like(warm.stale))

    def objective(kernel: Array, at: Array) -> Quadratic[Estimate]:
        chosen = replace(model, kernel=model.kernel[kernel])
        return negative_log_posterior(chosen, regression, imaginary, at)

    results, bounds = totals[2].astype(jnp.int32), jnp.log(model.bounds)
    warm, found = multistart(objective, bounds, warm, results, _no_estimate(regression))
    extra_rho = found.coefficients[1]
    lengthscales, log_ratio = _split(regression, warm.log_lengthscales[warm.kernel])
    prior = Prior(
        correlation=Correlation(lengthscales, model.kernel[warm.kernel], model.kernels),
        variance=found.variance * spread**2,
        noise=jnp.zeros_like(spread),
        intercept=centres[0] - extra_rho * centres[1] + found.coefficients[0] * spread,
        slopes=found.coefficients[2:] * spread,
    )
    noise = None
    if data.scatter is not None and log_ratio is not None:
        noise = prior.variance * jnp.exp(log_ratio) * data.scatter.shape
    fit = Fit(
        prior=prior,
        rho=model.rho + extra_rho,
        rho_variance=found.variance * found.estimator_variances[1],
        inverse_factor=found.inverse_factor,
        loo=LeaveOneOut(found.errors * spread, prior.variance / found.precisions),
        noise=noise,
    )
    return fit, warm


def pose(
    model: Model, x: Array, mask: Bool[Array, " n"], nugget: Array, target: Array, regressor: Array
) -> tuple[Regression, Float[Array, ""]]:
    """The regression on 1, the level below and the inputs, less what the data cannot support.

    Also gives the number of imaginary residuals that the variance needs.
    """
    dimension = x.shape[1]
    basis = jnp.concatenate([jnp.ones_like(x[:, :1]), regressor[:, None], x - 0.5], axis=1)
    basis = jnp.where(mask[:, None], basis, 0)
    gram = dot(basis.T, basis)
    count, column = gram[0, 0], np.arange(dimension + 2)
    wanted = jnp.where(
        column == 1,
        model.estimate_rho & (count >= FEWEST_FREEDOM),
        jnp.where(
            column == 0,
            model.mean != MEANS.index("zero"),
            (model.mean == MEANS.index("linear")) & (count >= dimension + 1 + FEWEST_FREEDOM),
        ),
    )
    size = diagonal(gram) + count * COLLINEAR**2
    novelty = diagonal(cholesky(padded(gram, wanted, size * COLLINEAR / 10))) ** 2
    used = wanted & (novelty > size * COLLINEAR)

    freedom = count - jnp.sum(used, dtype=x.dtype)
    imaginary = jnp.maximum(FEWEST_FREEDOM - freedom, 0)
    # The second term keeps the variance above zero when the mean explains everything.
    squares = imaginary / RANGE_IN_DEVIATIONS**2 + count * jitter(x.dtype) ** 2
    basis = jnp.where(used[None, :], basis, 0)
    regression = Regression(
        x=x,
        y=target,
        mask=mask,
        nugget=nugget,
        basis=basis,
        used=used,
        freedom=freedom + imaginary,
        prior_squares=squares,
    )
    return regression, imaginary


def negative_log_posterior(
    model: Model,
    regression: Regression,
    imaginary: Array,
    log_lengthscales: Float[Array, " d"],
) -> Quadratic[Estimate]:
    """What the fit minimises: `-log likelihood + precision |log lengthscales - centre|^2 / 2`."""
    lengthscales, log_ratio = _split(regression, log_lengthscales)
    correlation = Correlation(lengthscales, model.kernel, model.kernels)
    found = negative_log_likelihood(regression, correlation, log_ratio)
    if log_ratio is not None:
        chain = np.append(np.ones(len(lengthscales)), -2).astype(lengthscales.dtype)
        curvature = found.curvature * np.outer(chain, chain)
        found = found._replace(gradient=found.gradient * chain, curvature=curvature)
    count, dimension = len(log_lengthscales), regression.basis.shape[1] - 2
    tightness = PRIOR_WIDTH**-2 + PRECISION_PER_IMAGINARY_RESIDUAL * imaginary
    precision = tightness * np.eye(count, dtype=log_lengthscales.dtype)
    offset = log_lengthscales - prior_centre(dimension)
    penalty = tightness * dot(offset, offset)
    return found._replace(
        value=found.value + penalty / 2,
        gradient=found.gradient + dot(precision, offset),
        curvature=found.curvature + precision,
    )


def _split(regression: Regression, at: Array) -> tuple[Array, Array | None]:
    """The length scales, and the log of the noise's ratio if there is one."""
    if regression.scatter is None:
        return jnp.exp(at), None
    return jnp.exp(at[:-1]), math.log(NOISE_RATIO) - 2 * at[-1]


def _no_estimate(regression: Regression) -> Estimate:
    """What stands in if no length scales give a factorisation: a GP that ignores the data."""
    nothing = jnp.zeros_like(regression.basis[0])
    return Estimate(
        coefficients=nothing,
        variance=jnp.asarray(RANGE_IN_DEVIATIONS**-2, nothing.dtype),
        inverse_factor=jnp.zeros_like(regression.nugget),
        estimator_variances=nothing,
        errors=jnp.zeros_like(regression.y),
        precisions=jnp.ones_like(regression.y),
    )
