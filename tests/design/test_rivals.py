"""The rivals against their single-level formulas, by dense algebra, and inside whole studies."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, SEVERAL, SQUARE, WING, dense_predict, nrmse, points_of, sample
from scipy.spatial.distance import cdist, pdist

import jesloo
from jesloo import design, emulators
from jesloo.design import rivals

KEY = jax.random.key(0)
X, Y = sample(0, 12)
POINTS = sample(1, 8)[0]
NEAREST = cdist(POINTS, X).argmin(axis=1)


@pytest.fixture(scope="module")
def emulator():
    return emulators.fit_differences([X], [Y])


def worth(score, prepared, points=POINTS):
    return np.exp(jax.jit(jax.vmap(score, (None, 0, None)))(prepared, points, 1))


def dense(emulator, x, y, points):
    params = emulator.hyperparameters[0]
    return dense_predict(x, y, points, params.lengthscales, params.variance, mean=params.mean)


def test_eigf_is_the_variance_and_the_squared_step_from_the_nearest_run(emulator):
    mean, variance = dense(emulator, X, Y, POINTS)
    assert_allclose(worth(rivals.eigf, emulator), variance + (mean - Y[NEAREST]) ** 2, rtol=1e-3)


def test_the_loo_variance_grows_by_the_nearest_runs_surprise(emulator):
    refits = [dense(emulator, np.delete(X, i, 0), np.delete(Y, i), X[[i]]) for i in NEAREST]
    mean, variance = np.array(refits)[:, :, 0].T
    expected = dense(emulator, X, Y, POINTS)[1] * (1 + (mean - Y[NEAREST]) ** 2 / variance)
    found = worth(rivals.loo_variance, rivals.with_loo(emulator, KEY))
    assert_allclose(found, expected, rtol=1e-3)


def test_mice_divides_by_the_variance_given_the_other_candidates(emulator):
    prepared = rivals.with_candidates(emulator, KEY)
    correlation, others = emulator.hyperparameters[0].correlation, prepared[1].x[0]
    with_each = (np.vstack([x, others]) for x in POINTS)
    precisions = [np.linalg.inv(correlation(x, x) + np.eye(len(x)))[0, 0] for x in with_each]
    expected = dense(emulator, X, Y, POINTS)[1] * np.array(precisions)
    assert_allclose(worth(rivals.mice, prepared), expected, rtol=1e-3)


def test_space_filling_is_the_squared_gap_and_shuns_the_faces(emulator):
    inside, on_face = 0.25 + POINTS / 2, np.array([[0.0, 0.5]])
    assert_allclose(worth(rivals.space_filling, emulator, inside), cdist(inside, X).min(1) ** 2)
    assert worth(rivals.space_filling, emulator, on_face) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("name", rivals.RIVALS)
def test_a_stored_study_goes_on_with_it_and_its_batches_spread(name, tmp_path):
    study = jesloo.Study(SQUARE, [1, 2], strategy=name, path=tmp_path / "study")
    study.run(PAPER, steps=0)
    before, study = nrmse(study), jesloo.Study.open(tmp_path / "study")
    study.run(PAPER, steps=24, batch_size=6)
    for level in (1, 2):
        batch = [run for run in study.runs if 0 < run.step <= 6 and run.level == level]
        assert len(batch) < 2 or pdist(points_of(batch)).min() > 0.01
    assert nrmse(study) < before


@pytest.mark.slow
@pytest.mark.parametrize("name", rivals.RIVALS)
def test_it_works_with_several_outputs_and_noise(name):
    study = jesloo.Study(SQUARE, [1, 8], outputs=SEVERAL, noise="constant", strategy=name)
    study.run(WING, steps=4, batch_size=2)
    assert np.isfinite(study.explain().scores).all()


def test_a_goal_is_refused_by_the_strategys_name():
    with pytest.raises(jesloo.InputError, match='"mice" cannot follow a goal'):
        jesloo.Study(SQUARE, [1, 8], strategy="mice", goal=jesloo.Threshold(0))


def test_a_users_function_of_the_same_name_is_not_stored_as_the_built_in_one(tmp_path):
    def eigf(emulator, x, level):
        return x[0]

    jesloo.Study(SQUARE, [1, 8], strategy=design.strategy(eigf), path=tmp_path / "study")
    with pytest.raises(jesloo.InputError, match="strategy"):
        jesloo.Study(SQUARE, [1, 8], strategy="eigf", path=tmp_path / "study")
