"""The public pure functions, against the authors' numbers and under JAX's transformations."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import central_difference, dense_predict, sample
from tinygp import kernels

import jesloo
from jesloo import Hyperparameters
from jesloo.criteria import log_repulsion, repellers

CASES = json.loads((Path(__file__).parent / "data" / "es_loo.json").read_text())["cases"]
each_case = pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
seeds = st.integers(0, 2**16)
PARAMS = Hyperparameters(np.array([0.3, 0.5]), 1.3, mean=0.2)
POINTS = sample(99, 6)[0]


def hyperparameters(entry):
    return Hyperparameters(entry["lengthscales"], entry["variance"])


@each_case
def test_loo_matches_the_authors(case):
    for level in case["levels"]:
        result = jesloo.loo(level["x"], level["y"], hyperparameters(level))
        assert_allclose(result.error, level["loo_error"], rtol=1e-6)
        assert_allclose(result.variance, level["loo_variance"], rtol=1e-6)


@each_case
def test_es_loo_matches_the_authors(case):
    levels = case["levels"]
    xs, ys = ([level[key] for level in levels] for key in "xy")
    found = jesloo.es_loo(xs, ys, [hyperparameters(level) for level in levels], case["rho"])
    for e, level in zip(found, levels, strict=True):
        assert_allclose(e, level["es_loo"], rtol=1e-6)


@each_case
def test_pei_and_its_repulsion_match_the_authors(case):
    params, points = hyperparameters(case["error_gp"]), jnp.array(case["candidates"])
    for level in case["levels"]:
        found = jesloo.log_pei(points, level["x"], level["es_loo"], params)
        assert_allclose(np.exp(found), np.multiply(level["ei"], level["repulsion"]), rtol=1e-6)
        repulsion = log_repulsion(points, repellers(level["x"]), params)
        assert_allclose(np.exp(repulsion), level["repulsion"], rtol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "kind"),
    [
        ("matern52", kernels.Matern52),
        ("squared_exponential", kernels.ExpSquared),
        (kernels.Matern32(), kernels.Matern32),
    ],
)
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_loo_equals_brute_force_refits(kernel, kind, noise):
    x, y = sample(0, 10)
    settings = (np.array([0.3, 0.5]), 1.3, noise, 0.2)
    result = jesloo.loo(x, y, Hyperparameters(*settings, kernel=kernel))
    for i in range(len(y)):
        rest = np.arange(len(y)) != i
        mean, variance = dense_predict(x[rest], y[rest], x[[i]], *settings, kind=kind)
        assert_allclose(result.error[i], mean[0] - y[i], rtol=1e-6)
        assert_allclose(result.variance[i], variance[0] + noise, rtol=1e-6)


def test_the_zero_reading_keeps_only_the_other_levels_variance():
    (x1, y1), (x2, y2) = sample(1, 10), sample(2, 6)
    e = jesloo.es_loo([x1, x2], [y1, y2], [PARAMS] * 2, [0.7], others="zero")[0]
    own = jesloo.loo(x1, y1, PARAMS)
    m = 0.7 * own.error
    v = 0.7**2 * own.variance + dense_predict(x2, y2, x1, [0.3, 0.5], 1.3)[1]
    assert_allclose(e, (v + m**2) / np.sqrt(2 * v**2 + 4 * v * m**2), rtol=1e-8)


def chain(x, y, params):
    """A number that passes through all three functions."""
    upper = sample(2, 6)
    e = jesloo.es_loo([x, upper[0]], [y, upper[1]], [params, params], [0.8])[0]
    total = jnp.sum(jesloo.log_pei(POINTS, x, e, params))
    return total + jnp.sum(jesloo.loo(x, y, params).error ** 2)


def test_gradients_match_finite_differences():
    x, y = sample(3, 10)

    def flat(v):
        params = Hyperparameters(v[:2], v[2], v[3], v[4])
        return chain(v[5:25].reshape(10, 2), v[25:], params)

    at = np.concatenate([[0.3, 0.5, 1.3, 0.01, 0.2], x.ravel(), y])
    expected = central_difference(jax.jit(flat), at, step=1e-6)
    assert_allclose(jax.jit(jax.grad(flat))(at), expected, rtol=1e-5, atol=1e-5)


def test_the_gradient_in_the_candidate_matches_finite_differences():
    x, e = sample(4, 10)

    def total(points):
        return jnp.sum(jesloo.log_pei(points, x, e, PARAMS))

    assert_allclose(jax.grad(total)(POINTS), central_difference(total, POINTS, 1e-6), rtol=1e-5)
    assert np.isfinite(jax.grad(total)(np.vstack([x[:5], [0, 0]]))).all()


def test_vmap_over_data_and_hyperparameters_equals_a_loop():
    x, y = map(np.stack, zip(sample(5, 10), sample(6, 10), strict=True))
    each = [PARAMS, Hyperparameters(np.array([0.6, 0.2]), 0.4)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    expected = [chain(x[i], y[i], each[i]) for i in range(2)]
    assert_allclose(jax.jit(jax.vmap(chain))(x, y, stacked), expected, rtol=1e-8)


def test_float32_inputs_stay_float32():
    x, y = sample(7, 10)
    narrow = chain(x.astype(np.float32), y.astype(np.float32), PARAMS)
    assert jesloo.loo(x.astype(np.float32), y.astype(np.float32), PARAMS).error.dtype == np.float32
    assert_allclose(narrow, chain(x, y, PARAMS), rtol=1e-2)


@given(seeds)
def test_row_order_only_permutes_the_result(seed):
    (x, y), (x2, y2) = sample(seed, 10), sample(seed + 1, 6)
    order = np.random.default_rng(seed).permutation(10)
    e = jesloo.es_loo([x, x2], [y, y2], [PARAMS] * 2, [0.8])
    shuffled = jesloo.es_loo([x[order], x2], [y[order], y2], [PARAMS] * 2, [0.8])
    assert_allclose(shuffled[0], e[0][order], rtol=1e-7)
    assert_allclose(shuffled[1], e[1], rtol=1e-7)
    assert_allclose(
        jesloo.log_pei(POINTS, x[order], shuffled[0], PARAMS),
        jesloo.log_pei(POINTS, x, e[0], PARAMS),
        rtol=1e-6,
    )


@given(seeds, st.integers(-30, 30), st.floats(-100, 100))
def test_the_scale_and_shift_of_y_change_no_e(seed, exponent, shift):
    (x, y), (x2, y2), scale = sample(seed, 10), sample(seed + 1, 6), 10.0**exponent
    moved = Hyperparameters(PARAMS.lengthscales, 1.3 * scale**2, mean=(0.2 + shift) * scale)
    found = jesloo.es_loo([x, x2], [(y + shift) * scale, (y2 + shift) * scale], [moved] * 2, [0.8])
    expected = jesloo.es_loo([x, x2], [y, y2], [PARAMS] * 2, [0.8])
    assert_allclose(np.concatenate(found), np.concatenate(expected), rtol=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: jesloo.loo(x, y[:-1], PARAMS), r"must be \(n, d\) and \(n,\)"),
        (lambda x, y: jesloo.loo(x, y, Hyperparameters([1, 1, 1], 1)), "lengthscales has shape"),
        (lambda x, y: jesloo.es_loo([x], [y], [PARAMS], [1.0]), "one fewer in rho"),
        (lambda x, y: jesloo.es_loo([x], [y], [PARAMS], others="none"), "others is 'none'"),
        (lambda x, y: jesloo.log_pei(x[0], x, y, PARAMS), "points has shape"),
        (lambda x, y: Hyperparameters([1], 1, kernel="rbf"), "squared_exponential"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(jesloo.InputError, match=message):
        call(*sample(0, 10))
