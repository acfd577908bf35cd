"""Fit one level's hyperparameters: multistart restricted likelihood, under weak priors."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jesloo.gp.data import Design
from jesloo.gp.kernels import Correlation
from jesloo.gp.likelihood import Estimate, Regression, negative_log_likelihood
from jesloo.gp.model import MEANS, Model
from jesloo.gp.newton import Quadratic, minimise
from jesloo.gp.precision import dot, jitter
from jesloo.gp.process import Prior, Process, cholesky, diagonal, from_whitener, padded
from jesloo.gp.sequence import kronecker

# A first fit has this many starts. A later one starts from the last optimum, and from one new
# place each time that the data have grown by about this factor, as little changes before that.
COLD_STARTS = 6
RESTART_GROWTH = 1.1
START_SEQUENCE = 64
START_SPAN = 3.0  # In log length scales, about the prior's centre.
MAX_EVALUATIONS = 30

# Log length scales are normal about half the cube's diagonal, with this standard deviation. It
# settles what the data leave open, such as the length scale of an idle input.
PRIOR_WIDTH = 1.5
# With fewer degrees of freedom than this, a variance cannot be estimated. Imaginary residuals of
# the outputs' own size make up the number, and each tightens the length scales' prior.
FEWEST_FREEDOM = 3
PRECISION_PER_IMAGINARY_RESIDUAL = 3.0
RANGE_IN_DEVIATIONS = 4.0
# A column of the mean's basis is dropped if less than this share of it is new.
COLLINEAR = 1e-4


class WarmStart(NamedTuple):
    """All that one fit passes to the next."""

    log_lengthscales: Float[Array, "*levels d"]
    results: Int[Array, "*levels"]
    """How many results they were fitted to; zero before the first fit."""
    stale: Bool[Array, "*levels"]
    """Whether the data have changed, even if their number has not."""


def prior_centre(dimension: int) -> float:
    """The most probable log length scale."""
    return math.log(math.sqrt(dimension) / 2)


def fit_level(
    model: Model, level: Design, below: Float[Array, " n"], spread: Array, warm: WarmStart
) -> tuple[Process, Float[Array, ""], WarmStart]:
    """Fit the GP of `y - rho * below`, and `rho` if the model asks. All arguments are one level's.

    `spread` is the range of the outputs: the fit works in that unit, so theirs cannot matter.
    """
    mask = level.finished
    columns = jnp.stack([level.y - model.rho * below, below, mask, ~jnp.isnan(level.partner)])
    totals = jnp.sum(jnp.where(mask[None], columns, 0), axis=1)
    centres = jnp.where(
        model.mean == MEANS.index("zero"), 0, totals[:2] / jnp.maximum(totals[2], 1)
    )
    target, regressor = jnp.where(mask[None], columns[:2] - centres[:, None], 0) / spread
    regression, imaginary = pose(model, level.x, mask, target, regressor)

    results = (totals[2] + totals[3]).astype(jnp.int32)
    log_lengthscales, (coefficients, variance, whitener) = _multistart(
        model, regression, imaginary, warm, results
    )
    extra_rho = coefficients[1]
    prior = Prior(
        correlation=Correlation(jnp.exp(log_lengthscales), model.kernel, model.kernels),
        variance=variance * spread**2,
        noise=jnp.zeros_like(variance),
        intercept=centres[0] - extra_rho * centres[1] + coefficients[0] * spread,
        slopes=coefficients[2:] * spread,
    )
    rho = model.rho + extra_rho
    fitted = from_whitener(prior, level.x, level.y - rho * below, mask, whitener)
    return fitted, rho, WarmStart(log_lengthscales, results, jnp.zeros_like(warm.stale))


def pose(
    model: Model, x: Array, mask: Bool[Array, " n"], target: Array, regressor: Array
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
    return Regression(x, target, mask, basis, used, freedom + imaginary, squares), imaginary


def negative_log_posterior(
    model: Model, regression: Regression, imaginary: Array, log_lengthscales: Float[Array, " d"]
) -> Quadratic:
    """What the fit minimises."""
    correlation = Correlation(jnp.exp(log_lengthscales), model.kernel, model.kernels)
    found = negative_log_likelihood(regression, correlation)
    precision = PRIOR_WIDTH**-2 + PRECISION_PER_IMAGINARY_RESIDUAL * imaginary
    offset = log_lengthscales - prior_centre(len(log_lengthscales))
    return found._replace(
        value=found.value + precision * jnp.sum(offset**2) / 2,
        gradient=found.gradient + precision * offset,
        curvature=found.curvature + precision * jnp.eye(len(offset), dtype=offset.dtype),
    )


def _multistart(
    model: Model, regression: Regression, imaginary: Array, warm: WarmStart, results: Array
) -> tuple[Array, Estimate]:
    """The best of several local minima. A level with no new result keeps its length scales."""
    dtype, dimension = regression.x.dtype, regression.x.shape[1]
    spread = START_SPAN * (kronecker(START_SEQUENCE, dimension) - 0.5)
    starts = jnp.asarray(prior_centre(dimension) + spread, dtype)
    fallback = Estimate(
        jnp.zeros(dimension + 2, dtype),
        jnp.asarray(RANGE_IN_DEVIATIONS**-2, dtype),
        jnp.zeros((len(regression.x),) * 2, dtype),
    )
    unchanged = (results == warm.results) & ~warm.stale
    now, then = (
        jnp.floor(jnp.log1p(n.astype(dtype)) / math.log(RESTART_GROWTH))
        for n in (results, warm.results)
    )

    def improve(index: Array, best: tuple) -> tuple:
        new = starts[(results + index) % START_SEQUENCE]
        at, found = minimise(
            lambda at: negative_log_posterior(model, regression, imaginary, at),
            jnp.where(index == 0, warm.log_lengthscales, new),
            jnp.log(model.bounds),
            jnp.where(unchanged, 1, MAX_EVALUATIONS),
            fallback,
        )
        better = found.value < best[0]
        return jax.tree.map(
            lambda a, b: jnp.where(better, a, b), (found.value, at, found.extras), best
        )

    count = jnp.where(now == then, 1, jnp.where(warm.results == 0, COLD_STARTS, 2))
    nothing = (jnp.full((), jnp.inf, dtype), warm.log_lengthscales, fallback)
    return jax.lax.fori_loop(jnp.int32(0), count.astype(jnp.int32), improve, nothing)[1:]
