import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jesloo.problems.catalogue import PROBLEMS


@pytest.mark.peer
@pytest.mark.parametrize("name", ["currin", "branin", "park91a", "hartmann6", "borehole"])
def test_values_match_mf2(name):
    import mf2

    peer, problem = getattr(mf2, name), PROBLEMS[name]
    unit = np.random.default_rng(0).uniform(-0.1, 1.1, (200, problem.dimension)).clip(0, 1)
    x = peer.l_bound + unit * (peer.u_bound - peer.l_bound)
    for ours, theirs in zip(problem.simulators, (peer.low, peer.high), strict=True):
        assert_allclose(jax.jit(jax.vmap(ours))(unit), theirs(x), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_level_is_finite_to_the_boundary_and_keeps_float32(name):
    problem = PROBLEMS[name]
    unit = np.random.default_rng(0).uniform(-1, 2, (200, problem.dimension)).clip(0, 1)
    outputs = jax.jit(jax.vmap(lambda u: [level(u) for level in problem.simulators]))
    for values in outputs(unit.astype(np.float32)):
        assert values.dtype == np.float32
        assert np.isfinite(values).all()
