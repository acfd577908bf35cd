from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jesloo._support.arrays import as_it_is
from jesloo.design.goals.population import populate
from jesloo.space.space import Space

SPACE = Space(dict.fromkeys("abc", stats.norm()))


@jax.tree_util.register_static
@dataclass(frozen=True)
class TwoEdges:
    """Thin sheets at a = 4 and a = -4.2."""

    def log_interest(self, emulators, points):
        a = 12 * points[:, 0] - 6
        return -((jnp.minimum(jnp.abs(a - 4), jnp.abs(a + 4.2)) / 0.01) ** 2) / 2


def in_python(function):
    return function


def drawn(compiler, contains=None):
    found = populate(SPACE.domain, TwoEdges(), (), jax.random.key(0), 2048, contains, compiler)
    return found.power, found.scores


def test_points_reach_thin_rare_edges_in_proportion_to_their_density():
    power, scores = map(np.asarray, drawn(in_python))
    assert power == 1
    assert np.abs(np.abs(scores[:, 0] + 0.1) - 4.1).max() < 0.05
    odds = stats.norm.pdf(4) / stats.norm.pdf(4.2)
    assert np.mean(scores[:, 0] > 0) == pytest.approx(odds / (1 + odds), abs=0.1)
    assert np.std(scores[:, 1:]) == pytest.approx(1, abs=0.15)


def test_the_traced_loop_gives_the_same_points():
    traced = jax.jit(lambda: drawn(as_it_is))()
    np.testing.assert_allclose(traced[1], drawn(in_python)[1], atol=1e-9)
