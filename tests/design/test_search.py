import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jesloo import InputError, design

KEY = jax.random.key(0)


def hills(x, peak=(0.8, 0.3, 1.2)):
    """The higher hill is the narrower, and its top lies outside the cube."""
    narrow = jnp.exp(-jnp.sum((x - jnp.asarray(peak)) ** 2) / 0.1)
    return jnp.where(x[1] > 0.9, jnp.nan, jnp.maximum(2 * narrow, 1 - jnp.sum((x - 0.2) ** 2)))


@pytest.mark.parametrize("optimiser", [None, optax.sgd(0.02)], ids=["default", "sgd"])
def test_the_best_point_of_the_cube_is_found_past_nan_and_a_lower_hill(optimiser):
    x, value = design.maximise(KEY, hills, 3, optimiser)
    assert_allclose(x, [0.8, 0.3, 1], atol=1e-4)
    assert_allclose(value, 2 * np.exp(-0.4), rtol=1e-6)


def test_an_optimiser_with_a_line_search_works():
    x, _ = design.maximise(KEY, lambda x: -jnp.sum((x - 0.3) ** 2), 2, optax.lbfgs(), iterations=9)
    assert_allclose(x, 0.3, atol=1e-8)


def test_the_maximum_has_the_scores_gradient_under_vmap():
    def best(height):
        return design.maximise(KEY, lambda x: hills(x, (0.8, 0.3, height)), 3)[1]

    slopes = jax.vmap(jax.grad(best))(np.array([0.7, 1.2]))
    assert_allclose(slopes, [0, -8 * np.exp(-0.4)], atol=1e-2)


def test_a_score_that_is_not_one_number_is_refused():
    with pytest.raises(InputError, match="must give one number"):
        design.maximise(KEY, lambda x: x, 2)
