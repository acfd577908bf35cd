import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import (
    central_difference,
    cokriged,
    dense_cokriging,
    dense_gp,
    fitted,
    one_model,
    sample,
)

from jesloo.emulators import Runs
from jesloo.emulators.assumptions import assume
from jesloo.gp.kernels import KERNELS
from jesloo.gp.reml import Regression, Scatter, negative_log_likelihood

RNG = np.random.default_rng(0)
X, SIGNAL = sample(0, 20)
COUNTS, SHAPE = RNG.integers(1, 6, 20), np.exp(3 * X[:, 0] - 2)
OWNER = np.repeat(np.arange(20), COUNTS)
Y = SIGNAL[OWNER] + 0.2 * np.sqrt(SHAPE[OWNER]) * RNG.normal(size=len(OWNER))
MEANS = np.bincount(OWNER, Y) / COUNTS
SQUARES = np.bincount(OWNER, (Y - MEANS[OWNER]) ** 2)
DESIGN = Runs.of([X[OWNER]], [Y]).resized(128, 32)
MODEL = assume(1, noise="varying")


@jax.jit
def folded(at):
    scatter = Scatter(SHAPE / COUNTS, len(Y) - 20.0, np.sum(SQUARES / SHAPE))
    no_mean = (np.zeros((20, 1)), np.zeros(1, bool))
    regression = Regression(X, MEANS, np.ones(20, bool), *no_mean, 20.0, 0.0, scatter)
    return negative_log_likelihood(regression, KERNELS["matern52"], at[:2], at[:0], at[2])


@jax.jit
def dense(at, variance):
    noise = variance * jax.numpy.exp(at[2]) * SHAPE[OWNER]
    return -dense_gp(X[OWNER], jax.numpy.exp(at[:2]), variance, noise).log_probability(Y)


def test_the_folded_likelihood_is_that_of_a_dense_gp_of_all_the_replicates():
    points = np.array([[-1, -0.5, -3], [0.3, -1.2, -1], [-0.2, 0.4, -5.0]])
    gaps = [dense(at, folded(at).extras.variance) - folded(at).value for at in points]
    # What the folded one leaves out depends on no parameter.
    constant = (len(Y) * (1 + np.log(2 * np.pi / len(Y))) + np.log(COUNTS).sum()) / 2
    assert_allclose(gaps, constant + np.sum((COUNTS - 1) * np.log(SHAPE)) / 2, atol=1e-4)
    expected = central_difference(lambda at: folded(at).value, points[0], 1e-5)
    assert_allclose(folded(points[0]).gradient, expected, rtol=1e-5)


@pytest.mark.slow
def test_predictions_and_whole_point_loo_match_a_dense_gp_of_all_the_replicates():
    emulator = fitted(MODEL, DESIGN)
    level = emulator.posteriors[0]
    prior, each = level.params, (np.array(emulator.site_noise)[0, :20] * COUNTS)[OWNER]

    def posterior(keep, points):
        settings = (prior.lengthscales, prior.variance, each[keep], prior.mean)
        return dense_gp(X[OWNER][keep], *settings).condition(Y[keep], points, diag=0.0).gp

    points = sample(1, 50)[0]
    whole, without = posterior(OWNER >= 0, points), posterior(OWNER != 3, X[3:4])
    assert_allclose(emulator.predict(points), [whole.loc, whole.variance], atol=1e-6)
    error = level.loo().error[3]
    assert_allclose(error, without.loc[0] - MEANS[3], atol=1e-6)


@pytest.mark.slow
def test_cokriging_matches_a_dense_gp_of_all_the_replicates():
    model, points = one_model(cokriged(MODEL, DESIGN)), sample(1, 50)[0]
    each = (model.noise[:20] * COUNTS)[OWNER]
    runs, targets = ([(0, point) for point in x] for x in (X[OWNER], points))
    mean, covariance = dense_cokriging(model, runs, Y, targets, each)
    assert_allclose(model.predict(points, 0), [mean, np.diag(covariance)], atol=1e-6)
