import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from oracles import PAPER, central_difference, dense_cokriging, design_of, random_points
from tinygp import kernels

from jesloo.emulators import Cokriging, Runs
from jesloo.emulators.cokriging.chains import Chain, advance
from jesloo.emulators.cokriging.member import condition
from jesloo.emulators.cokriging.observations import observed

SUM = kernels.ExpSquared(0.5) + 0.3 * kernels.RationalQuadratic(1.0, kernels.L2Distance(), 2.0)
THREE = [*PAPER, lambda x: PAPER[1](x) + np.sin(5 * x[1])]
log_posterior = jax.jit(Cokriging.log_posterior)
seeds = st.integers(0, 2**16)


def drawn(model, runs, seed):
    """Parameters that are rough enough to leave rounding errors small."""
    rng, zeros = np.random.default_rng(seed), model.zeros(runs)
    rough = {"nugget": 1.0, "closeness": 1.0}
    found = {k: 0.5 * rng.normal(size=u.shape) + rough.get(k, 0) for k, u in zeros.items()}
    return found | {"frame": found["frame"] / 20}  # So that every run stays on its scale.


@jax.jit
def member_at(params, runs):
    model, data = Cokriging().assuming(3)._observations(runs)
    return condition(model, data.points, observed(model, data, params))


@given(seeds)
def test_the_log_posterior_is_a_dense_gps_with_the_prior(seed):
    xs, model = random_points(seed, [9, 6, 4]), Cokriging()
    runs = design_of(xs, THREE, partners=False)
    made = [(level, x) for level, points in enumerate(xs) for x in points]

    def excess(params):
        member = jax.device_get(member_at(params, runs))
        dense = dense_cokriging(member, made, [THREE[at](x) for at, x in made], [])[2]
        return log_posterior(model, params, runs) - dense + np.sum(ravel_pytree(params)[0] ** 2) / 2

    assert_allclose(*(excess(drawn(model, runs, seed + at)) for at in (0, 1)), atol=1e-5)


@given(seeds, st.sampled_from([1e-9, 3.0, 1e12]))
def test_padding_row_order_and_the_outputs_units_change_no_log_posterior(seed, unit):
    xs, model = random_points(seed, [14, 8]), Cokriging()
    runs, scaled = design_of(xs, PAPER), [lambda x, f=f: unit * (f(x) - 50) for f in PAPER]
    other, params = design_of([x[::-1] for x in xs], scaled, 64), drawn(model, runs, seed)
    assert_allclose(log_posterior(model, params, other), log_posterior(model, params, runs), 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"noise": "varying"}, marks=pytest.mark.core),
        pytest.param({"kernel": SUM, "mean": [jax.numpy.sin, "linear"]}, marks=pytest.mark.core),
    ],
    ids=["plain", "noise", "a user's kernel and mean"],
)
def test_the_gradient_is_that_of_the_value(options):
    xs, model = random_points(0, [12, 6]), Cokriging().assuming(2, **options)
    xs = [np.vstack([x, x[:3]]) for x in xs] if "noise" in options else xs
    runs = Runs.of(
        xs, [f(x.T) + 0.01 * np.cos(range(len(x))) for f, x in zip(PAPER, xs, strict=True)]
    )
    flat, unravel = ravel_pytree(drawn(model, runs, 0))
    both = jax.jit(jax.value_and_grad(lambda at: model.log_posterior(unravel(at), runs)))
    expected = central_difference(lambda at: both(at)[0], np.array(flat), 1e-5)
    assert_allclose(both(flat)[1], expected, rtol=1e-4, atol=1e-4)


def test_a_chain_finds_a_badly_scaled_normal_from_far_away_and_has_its_spread():
    deviations = np.geomspace(0.02, 1, 60)

    def log_density(x):
        return -jax.numpy.sum(((x - 1) / deviations) ** 2) / 2

    cold, steps = Chain(np.zeros(60), np.full(60, 30.0), np.float64(1)), np.r_[200, [20] * 300]
    samples = jax.jit(advance, static_argnums=1)(jax.random.key(0), log_density, cold, steps)[1][0]
    scores = np.array(samples - 1) / deviations
    assert np.abs(scores.mean(axis=0)).max() < 0.3
    assert_allclose(scores.std(axis=0), 1, atol=0.3)


def test_a_stuck_chain_does_not_count_and_goes_on_from_the_other():
    model, key = Cokriging().assuming(2), jax.random.key(0)
    runs = design_of(random_points(0, [14, 8]), PAPER)
    memory = jax.device_get(model.fit(key, runs).memory)
    position = memory.chains.position + np.array([[40.0], [0.0]])
    stuck = memory._replace(chains=memory.chains._replace(position=position))
    found = jax.jit(Cokriging.refit)(model, key, runs, stuck)
    assert np.count_nonzero(found.shares) == 8
    assert np.isfinite(found.predict(runs.x)).all()
    assert_allclose(*found.memory.chains.position)
