import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import central_difference, started

import jesloo

INPUTS = {"a": (-2, 3), "held": (7, 7), "k": {"low": 1e-3, "high": 10, "scale": "log"}}


def coarse(x):
    return np.sin(x[..., 0]) + 0.2 * np.log(x[..., 2])


def fine(x):
    return 2 * coarse(x) + np.cos(x[..., 0] * np.log10(x[..., 2]))


def points(count, seed):
    u = np.random.default_rng(seed).random((count, 2))
    return np.column_stack([5 * u[:, 0] - 2, np.full(count, 7), 10 ** (4 * u[:, 1] - 3)])


@pytest.fixture(scope="module", params=["loogain", "esloo"])
def study(request):
    study = jesloo.Study(INPUTS, [1, 8], strategy=request.param)
    study.add(1, points(20, 0), coarse(points(20, 0)))
    study.add(2, points(8, 0), fine(points(8, 0)))
    return study


def test_the_value_predicts_as_the_study_does_under_jit_and_vmap(study):
    emulator, x = study.emulator(), points(5, 1)
    assert_allclose(jax.jit(jax.vmap(emulator.predict))(x), study.predict(x), rtol=1e-5, atol=1e-9)
    assert_allclose(jax.jit(lambda value: value(x))(emulator), study.predict(x)[0], rtol=1e-6)


@pytest.mark.core
def test_it_exports_with_a_free_number_of_points(study):
    emulator = study.emulator()

    def answers(x):
        return *emulator.predict(x), *emulator.interval(x), emulator.covariance(x)[0]

    free = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 3"), np.float64)
    exported, x = jax.export.export(jax.jit(answers))(free), points(5, 1)
    assert_allclose(exported.call(x)[:2], study.predict(x), rtol=1e-5, atol=1e-9)


def test_each_levels_prediction_passes_through_its_own_runs(study):
    x = points(8, 0)
    assert_allclose(study.predict(x, level=1)[0], coarse(x), atol=1e-3)
    assert_allclose(study.predict(x, level=2)[0], fine(x), atol=1e-3)


def test_its_gradient_is_in_the_users_units(study):
    emulator, x = study.emulator(), np.array([0.4, 7, 0.5])
    assert_allclose(jax.grad(emulator)(x), central_difference(emulator, x, 1e-3), atol=1e-4)


def test_samples_have_the_posteriors_mean_and_covariance(study):
    emulator, x = study.emulator(), points(5, 1)
    x[1] = x[0] * [1.001, 1, 1]
    mean, variance = emulator.predict(x)
    covariance, sd = emulator.covariance(x), np.sqrt(variance)
    assert_allclose(np.diag(covariance), variance, rtol=1e-4)
    draws = (emulator.sample(jax.random.key(0), x, 20_000) - mean[None]) / sd[None]
    assert_allclose(draws.mean(axis=0), 0, atol=0.03)
    assert_allclose(np.cov(draws.T), covariance / np.outer(sd, sd), atol=0.04)
    assert np.corrcoef(draws.T)[0, 1] > 0.999


@pytest.mark.slow
def test_a_sample_has_a_gradient(study):
    emulator, x = study.emulator(), points(2, 1)

    def drawn(x):
        return emulator.sample(jax.random.key(0), x).sum()

    assert_allclose(jax.grad(drawn)(x), central_difference(drawn, x, 1e-5), rtol=0.01, atol=1e-3)


def test_mistakes_are_named(study):
    with pytest.raises(jesloo.InputError, match="a row for each point"):
        study.emulator()(jnp.zeros(2))
    with pytest.raises(jesloo.InputError, match="level is 3"):
        study.predict(points(1, 0), level=3)
    with jax.enable_x64(False), pytest.raises(jesloo.InputError, match="jax_enable_x64"):
        study.emulator()


@pytest.mark.slow
def test_a_float32_emulator_works_without_float64(study):
    x = points(50, 1)
    with jax.enable_x64(False):
        mean = jax.jit(study.emulator("float32"))(x)
    expected, variance = study.predict(x)
    assert mean.dtype == np.float32
    assert np.sqrt(np.mean((mean - expected) ** 2)) < np.sqrt(variance.mean())


@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_a_fitted_study_and_its_emulator_survive_pickling_with_float64_off(strategy):
    study, points = started(strategy=strategy), [[0.2, 0.7]]
    expected, pickled = study.predict(points), pickle.dumps((study, study.emulator()))
    with jax.enable_x64(False):
        copy, emulator = pickle.loads(pickled)
        assert_allclose(copy.predict(points), expected, rtol=1e-9)
        assert_allclose(copy.ask()[-1].x, study.ask()[-1].x)
    assert_allclose(emulator.predict(np.array(points)), expected, rtol=1e-9)
