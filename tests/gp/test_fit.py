from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import central_difference, correlations, design_of, fitted, sample
from scipy.optimize import minimize

from jesloo.gp.fit import negative_log_posterior, pose
from jesloo.gp.model import make_model
from jesloo.gp.newton import Quadratic, minimise


def objective(x, y, mean, kernel="matern52"):
    model = jax.tree.map(lambda entry: entry[0], make_model(1, kernel, mean))
    model, nugget = replace(model, kernel=0), 1e-10 * np.eye(len(y))
    problem = jax.jit(pose)(model, jnp.array(x), np.ones(len(y), bool), nugget, y, np.zeros_like(y))
    return jax.jit(lambda at: negative_log_posterior(model, *problem, at))


def dense_objective(x, y, basis, at):
    """The restricted likelihood as the plain likelihood of contrasts that the mean cannot reach."""
    contrasts = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    covariance = (
        contrasts.T @ (np.array(correlations(x, np.exp(at))) + 1e-10 * np.eye(len(x))) @ contrasts
    )
    z = contrasts.T @ y
    squares = z @ np.linalg.solve(covariance, z)
    prior = np.sum((at - np.log(np.sqrt(2) / 2)) ** 2) / 2.5**2
    return (np.linalg.slogdet(covariance)[1] + len(z) * np.log(squares) + prior) / 2


@pytest.mark.parametrize(("mean", "columns"), [("zero", 0), ("constant", 1), ("linear", 3)])
def test_the_objective_is_the_dense_restricted_likelihood(mean, columns):
    x, y = sample(0, 15)
    basis = np.column_stack([np.ones(15), x])[:, :columns]
    ours, a, b = objective(x, y, mean), np.log([0.3, 0.5]), np.log([0.8, 0.1])
    expected = dense_objective(x, y, basis, a) - dense_objective(x, y, basis, b)
    assert_allclose(ours(a).value - ours(b).value, expected, rtol=1e-7)


@pytest.mark.parametrize("kernel", ["matern52", "matern72", "squared_exponential"])
def test_the_analytic_gradient_matches_finite_differences(kernel):
    ours, at = objective(*sample(1, 15), "linear", kernel), np.log([0.3, 0.2])
    expected = central_difference(lambda at: ours(at).value, at)
    assert_allclose(ours(at).gradient, expected, rtol=1e-6)
    assert np.linalg.eigvalsh(ours(at).curvature).min() > 0


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_is_as_likely_as_scipys_best_of_many_starts(seed):
    x, y = sample(seed, 20)
    emulator = fitted(make_model(1), design_of([x], [lambda _: y]))

    def dense(at):
        return dense_objective(x, y, np.ones((20, 1)), at)

    starts = np.random.default_rng(0).uniform(-3, 1, (4, 2))
    best = min(minimize(dense, start, bounds=[(-4.6, 4.6)] * 2).fun for start in starts)
    assert dense(np.log(emulator.levels.prior.correlation.lengthscales[0])) < best + 0.01


def bowl(at):
    return Quadratic(
        jnp.sum((at - jnp.array([3.0, 0.5])) ** 2),
        2 * (at - jnp.array([3.0, 0.5])),
        2 * jnp.eye(2),
        at[0],
    )


def test_newton_stops_on_the_bound_that_hides_the_minimum():
    at, found = minimise(bowl, jnp.array([-1.0, -1.0]), jnp.array([-1.0, 1.0]), 30, 0.0)
    assert_allclose(at, [1.0, 0.5], atol=1e-6)
    assert found.extras == 1.0


def test_newton_retreats_from_a_failing_start_to_the_minimum():
    def failing_above(at):
        return bowl(jnp.where(at[0] > 4, jnp.nan, at))

    at, _ = minimise(failing_above, jnp.array([6.5, 6.5]), jnp.array([-9.0, 9.0]), 30, 0.0)
    assert_allclose(at, [3.0, 0.5], atol=0.1)


def test_newton_reports_an_objective_that_always_fails():
    def failing(at):
        return bowl(at * jnp.nan)

    _, found = minimise(failing, jnp.zeros(2), jnp.array([-1.0, 1.0]), 30, 7.0)
    assert (found.value, found.extras) == (np.inf, 7.0)
