import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from oracles import central_difference, correlations, sample
from scipy.optimize import minimize
from tinygp import kernels

from jesloo import InputError, gp
from jesloo.gp.kernels import as_kernel, parameter_count, rescaled
from jesloo.gp.newton import Quadratic, minimise
from jesloo.gp.reml import Regression, negative_log_likelihood

SUM = kernels.ExpSquared() + 0.5 * kernels.Matern32(0.3, kernels.L2Distance())


def dense_objective(x, y, basis, at):
    """The restricted likelihood as the plain likelihood of contrasts that the mean cannot reach."""
    contrasts = np.linalg.svd(basis)[0][:, basis.shape[1] :]
    covariance = (
        contrasts.T @ (np.array(correlations(x, np.exp(at))) + 1e-10 * np.eye(len(x))) @ contrasts
    )
    z = contrasts.T @ y
    squares = z @ np.linalg.solve(covariance, z)
    return (np.linalg.slogdet(covariance)[1] + len(z) * np.log(squares)) / 2


@pytest.mark.parametrize(("mean", "columns"), [("zero", 0), ("constant", 1), ("linear", 3)])
def test_the_restricted_likelihood_is_that_of_contrasts(mean, columns):
    x, y = sample(0, 15)
    basis = np.column_stack([np.ones(15), x])[:, :columns]

    def profiled(at):
        def of(log_variance):
            params = gp.Hyperparameters(np.exp(at), np.exp(log_variance[0]))
            return -gp.log_likelihood(x, y, params, restricted=mean)

        return minimize(of, [0.0]).fun

    a, b = np.log([0.3, 0.5]), np.log([0.8, 0.1])
    expected = dense_objective(x, y, basis, a) - dense_objective(x, y, basis, b)
    assert_allclose(profiled(a) - profiled(b), expected, rtol=1e-7)


@pytest.mark.parametrize("kernel", ["matern52", "matern72", "squared_exponential", SUM])
def test_newtons_value_and_gradient_are_those_of_the_plain_likelihood(kernel):
    (x, y), kernel = sample(1, 15), as_kernel(kernel)
    basis = np.column_stack([np.ones(15), x - 0.5])
    regression = Regression(x, y, np.ones(15, bool), basis, np.ones(3, bool), 12.0, 0.0)

    @jax.jit
    def both(at):
        def plain(at):
            given = (jnp.exp(at[:2]), ours.extras.variance)
            params = gp.Hyperparameters(*given, kernel=rescaled(kernel, at[2:]))
            return -gp.log_likelihood(x, y, params, restricted="linear")

        ours = negative_log_likelihood(regression, kernel, at[:2], at[2:])
        return ours, *jax.value_and_grad(plain)(at)

    ours, value, gradient = both(np.log([0.3, 0.2] + [1.2] * parameter_count(kernel)))
    assert_allclose(ours.value + 6 * (1 + np.log(2 * np.pi / 12)), value, rtol=1e-7)
    assert_allclose(ours.gradient, gradient, rtol=1e-6)
    assert np.linalg.eigvalsh(ours.curvature[:2, :2]).min() > 0


@jax.jit
@jax.value_and_grad
def loss(at, x, y):
    params = gp.Hyperparameters(jnp.exp(at[:2]), jnp.exp(at[2]))
    return -gp.log_likelihood(x, y, params, restricted="constant") - gp.log_prior(params)


@pytest.mark.parametrize("seed", range(4))
def test_the_fit_is_as_likely_as_scipys_best_of_many_starts(seed):
    x, y = sample(seed, 20)
    params, starts = gp.fit(x, y), np.random.default_rng(0).uniform(-3, 1, (4, 3))
    best = min(minimize(loss, start, (x, y), jac=True).fun for start in starts)
    assert loss(np.log([*params.lengthscales, params.variance]), x, y)[0] < best + 0.01


def test_bounds_hold_and_a_start_leads_to_the_same_optimum():
    x, y = sample(0, 20)
    free, bounded = gp.fit(x, y), gp.fit(x, y, bounds=(0.1, 0.3))
    assert free.lengthscales.min() > 0.4
    assert_allclose(bounded.lengthscales, 0.3)
    assert_allclose(gp.fit(x, y, start=bounded).lengthscales, free.lengthscales, rtol=0.1)


@pytest.mark.core
def test_a_kernels_own_parameters_are_learnt_and_grad_reaches_them():
    truth, given = (
        kernels.ExpSquared(0.3) + share * kernels.Matern32(scale)
        for share, scale in ((1e-3, 0.02), (0.3, 0.2))
    )
    x, found = np.linspace(0, 1, 120)[:, None], []
    for seed in range(5):
        y = np.random.default_rng(seed).multivariate_normal(np.zeros(120), truth(x, x))
        params, true = gp.fit(x, y, kernel=given), gp.Hyperparameters(1, 1.001, kernel=truth)
        assert gp.log_likelihood(x, y, params) > gp.log_likelihood(x, y, true) - 1
        small = params.kernel.kernel2
        found.append([small.kernel1.value, small.kernel2.scale * params.lengthscales[0]])
    assert np.all(np.abs(np.log(np.median(found, axis=0) / [1e-3, 0.02])) < np.log(3))
    slopes = jax.grad(gp.log_likelihood, 2)(x, y, params)
    assert np.all(np.abs(ravel_pytree(slopes.kernel)[0]) > 0)
    again = jax.jit(lambda start: gp.fit(x, y, kernel=given, start=start))(params)
    assert_allclose(ravel_pytree(again.kernel)[0], ravel_pytree(params.kernel)[0], rtol=0.1)


@pytest.mark.core
@pytest.mark.parametrize(
    "mean",
    [lambda x: [1.0, x[0] ** 2], lambda x: jnp.column_stack([jnp.ones(len(x)), x[:, 0] ** 2])],
    ids=["of a point", "of all points"],
)
def test_a_mean_from_regressors_finds_their_coefficients_and_extrapolates(mean):
    x = sample(0, 20)[0]
    y = 2 + 30 * x[:, 0] ** 2 + 0.01 * np.sin(9 * x[:, 1])
    params = gp.fit(x, y, mean=mean)
    assert_allclose(params.coefficients, [2, 30], atol=0.05)
    assert_allclose(gp.condition(x, y, params).predict([[5.0, 0.5]])[0], 752, atol=1)


@pytest.mark.core
def test_auto_takes_a_smooth_kernel_for_a_smooth_response_and_grad_takes_the_result():
    x, y = sample(0, 25)
    smooth, rough = (gp.fit(x, values, kernel="auto") for values in (y, np.abs(y - 0.3)))
    assert smooth.kernel.choice > rough.kernel.choice
    assert np.isfinite(jax.grad(gp.log_likelihood, 2)(x, y, smooth).lengthscales).all()


@pytest.mark.core
def test_a_period_is_found_from_a_guess():
    x, guess = np.random.default_rng(0).random((30, 1)), kernels.ExpSineSquared(0.2, gamma=1)
    params = gp.fit(x, np.sin(2 * np.pi * x[:, 0] / 0.21), kernel=guess, noise="constant")
    assert_allclose(params.lengthscales * params.kernel.scale, 0.21, atol=1e-3)


@pytest.mark.core
def test_the_variance_of_noise_is_recovered():
    x, y = sample(0, 150)
    noisy = y + 0.1 * np.random.default_rng(1).normal(size=150)
    assert gp.fit(x, noisy, noise="constant").noise == pytest.approx(0.01, rel=0.3)


@pytest.mark.core
def test_the_fits_gradient_is_that_of_the_exact_optimum():
    x, y = sample(2, 20)
    direction, found = np.sin(9 * x[:, 0]), gp.fit(x, y)

    def exact(step):
        start = np.log([*found.lengthscales, found.variance])
        return minimize(loss, start, (x, y + step * direction), jac=True, tol=1e-8).x[0]

    slope = jax.grad(lambda y: jnp.log(gp.fit(x, y).lengthscales[0]))(y) @ direction
    assert_allclose(slope, central_difference(exact, 0.0, 1e-3), rtol=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: gp.fit(x, y[:, None]), r"must be \(n, d\) and \(n,\)"),
        (lambda x, y: gp.fit(x, y, np.arange(10)), "give a boolean for each of the 10 rows"),
        (lambda x, y: gp.fit(x, y, y > 9), "keeps no row"),
        (lambda x, y: gp.fit(x, np.where(np.arange(10) == 3, np.nan, y)), "row 3 is not finite"),
        (lambda x, y: gp.fit(x, y, bounds=(2, 1)), "least length scale"),
        (lambda x, y: gp.fit(x, y, mean="cubic"), "regressors"),
        (lambda x, y: gp.fit(x, y, start=[0.3, 0.3]), "give a Hyperparameters"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(*sample(0, 10))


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
