"""Factorisations under `vmap`."""

import re

import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

from jesloo import Hyperparameters, campaign, gp
from jesloo.gp.linalg import cholesky, general_inverse, inverse

ROOTS = np.random.default_rng(0).normal(size=(2, 3, 5, 5))
MATRICES = ROOTS @ ROOTS.swapaxes(-1, -2) + np.eye(5)[None, None]
whiten = jax.jit(jax.vmap(jax.vmap(lambda matrix: inverse(cholesky(matrix)))))


def curve_campaign(x):
    key, outputs = jax.random.key(0), {"y": {"shape": [40]}}
    simulators = [lambda u: jax.numpy.sin(u[0] * x[0, 0] * np.arange(40))]
    return campaign(key, simulators, 2, [1], outputs=outputs, steps=1).x


def lowered_for(platform):
    return jax.export.export(whiten, platforms=[platform])(MATRICES).mlir_module()


def test_lapack_is_never_given_a_batch_which_could_hang_the_cpus_threads():
    calls = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]*)f64>", lowered_for("cpu"))
    assert calls == ["5x5x", "5x5x"]
    assert_allclose(whiten(MATRICES), np.linalg.inv(np.linalg.cholesky(MATRICES)), atol=1e-12)


def test_the_derivatives_that_are_given_as_products_are_right():
    def both(root):
        matrix = root @ root.T + np.eye(5)
        return inverse(cholesky(matrix)), general_inverse(matrix + root)

    check_grads(both, [ROOTS[0, 0]], order=2)


def test_an_accelerator_still_takes_the_batch_at_once():
    assert "stablehlo.while" not in lowered_for("cuda")


@pytest.mark.parametrize(
    "function",
    [
        lambda x: gp.log_likelihood(x, x[:, 0], Hyperparameters([1.0, 1.0], 1.0)),
        jax.grad(lambda x: gp.fit(x, x[:, 0]).lengthscales[0]),
        pytest.param(curve_campaign, marks=pytest.mark.core),
    ],
    ids=["likelihood", "fit", "basis"],
)
def test_nor_is_it_by_a_public_function_that_is_mapped(function):
    text = jax.jit(jax.vmap(function)).lower(np.zeros((11, 5, 2))).as_text()
    shapes = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]*)f\d+>", text)
    assert shapes
    assert [shape for shape in shapes if shape.count("x") > 2] == []
