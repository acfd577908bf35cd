"""What holds for every model, from its own `predict` and `covariance`."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import nonlinear
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import DENSE, Dense, awaiting, compilations, dense_predict, dense_prior, random_points
from scipy import stats

import jesloo
from jesloo import criteria, emulators, gp
from jesloo.emulators import Cokriging, Differences, Priors, Runs

KEY = jax.random.key(0)
SIZES = [9, 5, 4]
NOISE = 0.04
NOISY = emulators.model(partial(Dense.fit, noise=NOISE))
ONE_MEMBER = Priors(warp=1.0, likeness=0.5, tilt=1.0, trend=1.0, inherits=1.0, nugget=(-20.0, 0.0))
MODELS = {
    "own": DENSE,
    "nonlinear": nonlinear.model,
    "differences": Differences().assuming(3, rho=0.8),
    "one member": Cokriging(priors=ONE_MEMBER).assuming(3, transform="none"),
    "cokriging": Cokriging(),
}
seeds, levels = st.integers(0, 2**16), st.integers(1, 3)


def rough(x, level):
    return np.sin(7 * x[:, 0] + level * x[:, 1]) + level * np.abs(x[:, 1] - 0.5)


def runs_of(seed, nested=False):
    xs = random_points(seed, SIZES)
    xs = [xs[0][:size] for size in SIZES] if nested else xs
    return jax.device_get(Runs.of(xs, [rough(x, level) for level, x in enumerate(xs, 1)]))


def joint(covariance, xs, on):
    """The matrix of some points, each on its own level."""
    blocks = np.array([[covariance(xs, xs, (a, b)) for b in (1, 2, 3)] for a in (1, 2, 3)])
    rows = np.arange(len(xs))
    return blocks[on[:, None] - 1, on[None, :] - 1, rows[:, None], rows[None, :]]


def conditioned(matrix, seen, noise=0.0):
    gain = np.linalg.solve(matrix[seen][:, seen] + noise * np.eye(len(seen)), matrix[seen])
    return matrix - matrix[:, seen] @ gain


@pytest.mark.parametrize(("model", "noise"), [(DENSE, 0.0), (NOISY, NOISE)])
@given(seed=seeds, waiting=st.sets(st.integers(0, 17), max_size=6), ours=levels, theirs=levels)
def test_pending_runs_are_dense_conditioning_of_the_prior(
    model, noise, seed, waiting, ours, theirs
):
    runs, (a, b) = awaiting(runs_of(seed), list(waiting)), random_points(seed + 1, [4, 3])
    now = model.fit(KEY, runs)
    ahead = jax.jit(type(now).with_pending)(now, runs)
    x, on = np.vstack([runs.x, a, b]), np.r_[runs.level, [ours] * 4, [theirs] * 3]
    prior = np.array(dense_prior(x, x, on[:, None], on[None, :]))
    wanted = conditioned(prior, np.arange(18), noise)[18:, 18:]
    assert_allclose(ahead.covariance(a, b, (ours, theirs)), wanted[:4, 4:], atol=1e-6)
    assert_allclose(ahead.predict(a, ours), [now.mean(a, ours), np.diag(wanted)[:4]], atol=1e-6)


@given(seed=seeds, waiting=st.sets(st.integers(0, 17), max_size=4), level=levels)
def test_a_gain_is_the_variance_that_the_run_then_removes(seed, waiting, level):
    runs, (x, reference) = awaiting(runs_of(seed), list(waiting)), random_points(seed + 1, [1, 6])
    gain = jax.jit(
        lambda runs, *at: criteria.log_gain(NOISY.fit(KEY, runs).outlook(runs, at[0], 0.5), *at[1:])
    )(runs, reference, x, level)
    points, on = np.vstack([runs.x, x, reference]), np.r_[runs.level, level, [3] * 6]
    prior = np.array(dense_prior(points, points, on[:, None], on[None, :]))
    before, after = (np.diag(conditioned(prior, np.arange(n), NOISE))[19:] for n in (18, 19))
    assert_allclose(np.exp(gain), np.mean(before - after), rtol=1e-5)


@given(seed=seeds, level=levels, value=st.floats(-2, 2))
def test_quantiles_chances_and_draws_are_those_of_the_normal(seed, level, value):
    emulator, (points,) = DENSE.fit(KEY, runs_of(seed)), random_points(seed + 1, [5])
    (mean, variance), top = emulator.own.predict(points, level), emulator.own.predict(points, 3)
    chances = np.array([0.01, 0.5, 0.9])
    wanted = stats.norm.ppf(chances[:, None], np.array(mean), np.sqrt(variance))
    assert_allclose(emulator.quantiles(points, chances, level), wanted, atol=1e-8)
    normal = stats.norm(np.array(top[0]), np.sqrt(top[1]))
    tails = emulator.log_cdf_and_sf(jnp.asarray(points), jnp.asarray(value))
    assert_allclose(tails, [normal.logcdf(value), normal.logsf(value)], rtol=1e-6, atol=1e-9)
    root = emulator.sample(points, np.eye(5), np.zeros(5), level) - mean[None]
    assert_allclose(root.T @ root, emulator.own.covariance(points, points, (level,) * 2), atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@given(seed=seeds, level=levels)
def test_each_covariance_is_one_and_has_the_variance_on_its_diagonal(name, seed, level):
    emulator, (points,) = MODELS[name].fit(KEY, runs_of(seed)), random_points(seed + 1, [12])
    matrix = joint(emulator.covariance, points, on := (np.arange(12) + level) % 3 + 1)
    variances = np.array([emulator.predict(points, at)[1] for at in (1, 2, 3)])
    # The default's variance is exact on a curved scale, and its covariance is of first order.
    tolerance = 0.25 if name == "cokriging" else 1e-4
    assert_allclose(np.diag(matrix), variances[on - 1, np.arange(12)], tolerance, 1e-7)
    assert_allclose(matrix, matrix.T, atol=1e-9)
    assert np.linalg.eigvalsh(matrix).min() > -1e-7 * matrix.max()


@pytest.mark.parametrize("name", ["nonlinear", "differences", "one member"])
@given(seed=seeds, level=levels)
def test_each_model_takes_in_pending_runs_as_its_covariance_says(name, seed, level):
    """The last point of the cheapest level, and one that is new on all three."""
    runs, (x, points) = runs_of(seed, nested=True).resized(21, 21), random_points(seed + 1, [1, 6])
    for at in (1, 2, 3):
        runs = jax.jit(Runs.with_run)(runs, x[0], jnp.int32(at), False, True)
    runs = awaiting(jax.device_get(runs), [8])
    now = MODELS[name].fit(KEY, runs)
    ahead, rows = jax.jit(type(now).with_pending)(now, runs), np.flatnonzero(runs.pending)
    matrix = joint(
        now.covariance, np.vstack([runs.x[rows], points]), np.r_[1, 1, 2, 3, [level] * 6]
    )
    wanted, size = conditioned(matrix, np.arange(4))[4:, 4:], matrix[4:, 4:].max()
    assert_allclose(ahead.covariance(points, points, (level, level)), wanted, atol=1e-3 * size)
    assert_allclose(ahead.mean(points, level), now.mean(points, level), atol=1e-3 * size**0.5)


def test_what_an_emulator_says_itself_replaces_each_default():
    class Skewed(Dense):
        def quantiles(self, points, probabilities, level):
            return level + jnp.outer(probabilities, points[:, 0])

        def loo(self):
            return 2 * self.runs.x[:, 0], 1 + self.runs.x[:, 1]

    runs, points = runs_of(0), np.array([[0.5, 0.1]])
    emulator = emulators.model(Skewed.fit).fit(KEY, runs)
    assert_allclose(emulator.quantiles(points, np.array([0.2]), 2), [[2.1]])
    assert_allclose(emulator.loo().error[emulator.masks], 2 * runs.x[:, 0])
    assert np.ptp(criteria.surprise(emulator, runs.x)) > 0.1
    plain = DENSE.fit(KEY, runs)
    assert np.all(criteria.surprise(plain, runs.x) == 1)
    with pytest.raises(jesloo.InputError, match="has no loo"):
        plain.loo()


def test_given_hyperparameters_are_not_fitted():
    params = [gp.Hyperparameters([0.3, 0.5], 2.0), gp.Hyperparameters([0.7, 0.2], 0.1)]
    x, points = random_points(0, [10, 5])
    runs = Runs.of([x, x[:5]], [rough(x, 1), rough(x[:5], 2)])
    low = dense_predict(x, rough(x, 1), points, [0.3, 0.5], 2.0)
    high = dense_predict(x[:5], rough(x[:5], 2) - rough(x[:5], 1), points, [0.7, 0.2], 0.1)
    found = Differences(params=params).fit(KEY, runs).predict(points)
    assert_allclose(found, np.add(low, high), atol=1e-6)


def test_a_prior_of_ones_own_moves_the_papers_model():
    def near_a_fifth(params):
        return -1e4 * jnp.sum(jnp.log(5 * params.lengthscales) ** 2)

    emulator = Differences(log_prior=near_a_fifth).fit(KEY, runs_of(0, nested=True))
    assert_allclose(emulator.hyperparameters.lengthscales, 0.2, rtol=0.01)


def test_the_defaults_priors_are_leaves_that_move_its_fit():
    def lengths(log_length):
        priors = ONE_MEMBER._replace(common_length=(log_length, 0.0), own_length=(0.0, 0.0))
        model = replace(MODELS["one member"], priors=priors)
        return np.array(model.fit(KEY, runs).hyperparameters.lengthscales)[0]

    runs = runs_of(0)
    short = lengths(-1.0)
    with compilations() as seen:
        assert_allclose(lengths(1.0), np.e**2 * short)
    assert seen == []


def test_known_errors_say_which_runs_to_trust():
    x = np.linspace(0, 1, 15)[:, None]
    y, se = np.sin(3 * x[:, 0]) + (np.arange(15) == 7), np.where(np.arange(15) == 7, 1, 0.01)
    for model in (Cokriging(), Differences()):
        mean = model.fit(KEY, Runs.of([x], [y], se=[se])).mean(x[7:8])
        assert_allclose(mean, np.sin(1.5), atol=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: emulators.model(3), "give a function"),
        (lambda: Cokriging(priors=Priors(nugget=1.0)), "nugget has the shape"),
        (lambda: Cokriging(priors=Priors(warp=(1.0, 2.0))), "one number, or 3"),
        (lambda: Differences(params=[gp.Hyperparameters([1.0], 1.0)]).assuming(2), "list of 2"),
        (lambda: DENSE.assuming(2, kernel="matern32"), "put it in your own fit"),
        (lambda: DENSE.fit(KEY, [1, 2]), "Runs.of"),
        (lambda: Runs.of([[[0.5]]], [[1.0], [2.0]]), "xs has 1 levels"),
        (lambda: Runs.of([[[0.5]]], [[1.0]], se=[-1.0]), "zero or more"),
    ],
)
def test_a_bad_model_is_told_why(make, message):
    with pytest.raises(jesloo.InputError, match=message):
        make()
