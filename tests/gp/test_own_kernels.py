"""A kernel is evaluated as it is written, and a fit that fails says so."""

from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc
from tinygp import kernels, transforms

import jesloo
from jesloo import Hyperparameters, InputError, gp

X = qmc.LatinHypercube(2, rng=1).random(30)
Y = np.sin(5 * X[:, 0]) + 0.5 * np.cos(3 * X[:, 1])
MATERN = kernels.Matern52(distance=kernels.L2Distance())


class WithANorm(kernels.Kernel):
    def evaluate(self, a, b):
        r = np.sqrt(5) * jnp.linalg.norm(a - b)
        return (1 + r + r**2 / 3) * jnp.exp(-r)


class Box(kernels.Kernel):
    def evaluate(self, a, b):
        return 1 / (1 + jnp.sum((a - b) ** 2) ** 4)


class Stretched(kernels.Distance):
    def distance(self, a, b):
        return jnp.sqrt(jnp.sum(((a - b) * jnp.array([1.0, 3.0])) ** 2))


def mean_of(kernel, lengthscales=(0.5, 0.8)):
    posterior = gp.condition(X, Y, Hyperparameters(list(lengthscales), 1.0, kernel=kernel))
    return lambda point: posterior.predict(point[None])[0][0]


@pytest.mark.parametrize(
    "kernel", [kernels.ExpSineSquared(scale=0.5, gamma=1.0), kernels.Cosine(scale=0.5), Box()]
)
def test_a_kernel_that_is_no_covariance_is_refused_or_under_jit_gives_nan(kernel):
    params = Hyperparameters([0.3, 0.3], 1.0, kernel=kernel)
    for call in (lambda: gp.fit(X, Y, kernel=kernel), lambda: gp.loo(X, Y, params)):
        with pytest.raises(InputError, match="not positive definite in 2 inputs"):
            call()
    with suppress(InputError):  # A kernel with no parameters is known while it is traced.
        assert np.isnan(jax.jit(gp.loo)(X, Y, params)[0]).all()
    with pytest.raises(InputError, match="not positive definite"):
        jesloo.Study({"a": (0, 1), "b": (0, 1)}, [1], kernel=kernel)


def test_a_kernel_with_a_norm_is_fitted_as_its_named_twin_is():
    own, named = (gp.fit(X, Y, kernel=kernel) for kernel in (WithANorm(), "matern52"))
    assert_allclose(own.lengthscales, named.lengthscales, rtol=0.02)


@pytest.mark.parametrize("kernel", [2.0 * MATERN, MATERN + MATERN, WithANorm()])
def test_second_derivatives_at_a_run_are_right(kernel):
    found, expected = (jax.jit(jax.hessian(mean_of(each)))(X[3]) for each in (kernel, "matern52"))
    assert_allclose(found, expected, atol=0.01)


def test_a_distance_of_ones_own_gets_the_points():
    point = jnp.array([0.3, 0.6])
    found = mean_of(kernels.Matern52(distance=Stretched()))(point)
    assert_allclose(found, mean_of("matern52", (0.5, 0.8 / 3))(point), rtol=1e-6)


def test_a_sum_over_subspaces_is_additive_and_needs_no_warning(recwarn):
    mean = mean_of(sum(transforms.Subspace(axis, kernels.Matern52()) for axis in (0, 1)))
    assert abs(jax.hessian(mean)(jnp.array([0.3, 0.6]))[0, 1]) < 1e-6
    assert not recwarn.list


def test_a_kernel_for_one_sorted_input_is_refused_by_name():
    with pytest.raises(InputError, match="Matern32"):
        gp.fit(X, Y, kernel=kernels.quasisep.Matern32(scale=1.0))


@pytest.mark.parametrize("x", [100 * X, X + 50])
def test_points_that_are_far_from_the_unit_cube_are_refused(x):
    with pytest.raises(InputError, match="unit cube"):
        gp.fit(x, Y)
    assert np.isnan(jax.jit(gp.fit)(x, Y).lengthscales).all()
