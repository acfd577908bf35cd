from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, PAPER, SQUARE, design_of, last_prior, random_points
from scipy.spatial.distance import cdist, pdist

import jesloo
from jesloo.emulators import Model
from jesloo.emulators.assumptions import assume
from jesloo.emulators.cokriging.conditioning import Member, condition
from jesloo.emulators.cokriging.observations import observations_of, observed
from jesloo.emulators.cokriging.priors import first_whitened
from jesloo.emulators.cokriging.subset import QUICK_ROWS, subsets_of
from jesloo.emulators.cokriging.whitening import extended, whitened
from jesloo.emulators.points import pooled
from jesloo.space.cube import farthest_first
from jesloo.study.planning import table

SIZE = 320
pool = partial(pooled, noisy=False)
(X,) = random_points(0, [SIZE])
SCALES = np.geomspace(0.1, 10, SIZE)
COVARIANCE = (np.exp(-cdist(X, X) / 0.3) + 1e-3 * np.eye(SIZE)) * np.outer(SCALES, SCALES)


def dense_inverse_factor(count):
    factor = np.linalg.cholesky(COVARIANCE[:count, :count])
    return np.pad(np.linalg.inv(factor), (0, SIZE - count))


@pytest.mark.parametrize(
    ("known", "count"), [(200, 230), (300, 320), (200, 200), (200, 241), (0, 300), (0, 10)]
)
def test_an_extended_inverse_factor_is_the_dense_one(known, count):
    masks = (np.arange(SIZE) < size for size in (known, count))
    found = jax.jit(extended)(dense_inverse_factor(known), COVARIANCE, *masks, 1e-15)
    assert_allclose(found, dense_inverse_factor(count), atol=1e-8)


def test_whitening_in_blocks_is_the_dense_product():
    inverse_factor = dense_inverse_factor(SIZE)
    assert_allclose(
        whitened(COVARIANCE[:7], inverse_factor), COVARIANCE[:7] @ inverse_factor.T, atol=1e-10
    )


@jax.jit
def conditioned(design):
    """With the hyperparameters at which a search starts."""
    model = jax.tree.map(jax.numpy.asarray, assume(2))
    model = replace(model, kernel=model.kernel.choosing(model.kernel.choice[:, 0]))
    data = observations_of(model, pool(design), None)
    draws = jax.numpy.asarray(first_whitened(model, 2))
    return condition(model, data, observed(model, last_prior(), data, draws))


@pytest.mark.parametrize("top_runs", [10, 60])  # Within one block of the rows, and past it.
def test_a_large_designs_prediction_is_the_diagonal_of_its_joint_posterior(top_runs):
    design = design_of(random_points(0, [240, top_runs]), PAPER, 384)
    fitted, points = conditioned(design), X[:5]
    for level in (0, 1):
        mean, covariance = jax.jit(Member.joint, static_argnums=2)(fitted, points, level)
        found = jax.jit(Member.predict, static_argnums=2)(fitted, points, level)
        assert_allclose(found, [mean, np.diag(covariance)], rtol=1e-5, atol=1e-9)


def test_a_search_sees_every_top_run_with_its_nearest_cheap_ones():
    cheap, top = random_points(0, [2 * QUICK_ROWS, 12])
    runs = pool(design_of([cheap, top], PAPER, 2 * QUICK_ROWS + 128))
    subsets = subsets_of(runs, runs.finished[None] & (runs.level[None] == np.arange(2)[:, None]))
    chosen = np.asarray(subsets.quick)
    assert subsets.incomplete.tolist() == [True, False]
    x, level = np.asarray(runs.x)[chosen], np.asarray(runs.level)[chosen]
    assert len(set(chosen)) == QUICK_ROWS
    assert np.asarray(runs.finished)[chosen].all()
    assert (level == 1).sum() == len(top)
    nearest = cheap[cdist(top, cheap).argmin(axis=1)]
    assert cdist(nearest, x[level == 0]).min(axis=1).max() == 0
    assert cdist(GRID, x).min(axis=1).max() < 0.2


@pytest.mark.parametrize(("capacity", "rows"), [(384, None), (512, 256), (1024, 384)])
def test_a_search_in_many_inputs_sees_more_rows_but_at_most_half(capacity, rows):
    design = design_of(random_points(0, [300, 12]), PAPER, capacity)
    runs = pool(design)._replace(x=np.tile(pool(design).x, 6))
    subsets = jax.eval_shape(subsets_of, runs, np.ones((2, capacity), bool))
    assert (subsets and len(subsets.quick)) == rows


def test_the_farthest_first_are_spread_better_than_the_first_and_the_preferred_lead():
    order = np.asarray(farthest_first(X, np.arange(SIZE) >= SIZE - 3, 40))
    assert sorted(order[:3]) == [SIZE - 3, SIZE - 2, SIZE - 1]
    assert pdist(X[order[3:]]).min() > 3 * pdist(X[:37]).min()


@pytest.fixture
def crowded(monkeypatch):
    """A study with five times the points that its emulator may hold."""
    monkeypatch.setattr(Model, "most_points", 128)
    monkeypatch.setattr(table, "THINNING_PERIOD", 8)

    def make(count=640, **options):
        study, (cheap, top) = jesloo.Study(SQUARE, [1, 2], **options), random_points(0, [640, 10])
        study.add(1, cheap[:count], [wavy(x) for x in cheap[:count]])
        study.add(2, top, [wavy(x) + x[0] for x in top])
        return study

    return make


def wavy(x):
    return np.sin(9 * x[0]) * np.cos(7 * x[1] * x[0])


def test_a_thinned_emulator_beats_one_of_as_many_runs_and_loses_none(crowded):
    truth = [wavy(x) + x[0] for x in GRID]
    thinned, few = crowded(), crowded(102)
    assert thinned.validate(GRID, truth).nrmse < few.validate(GRID, truth).nrmse
    assert len(thinned.validate().y) == 10
    assert len(thinned.runs) == 650


def test_steps_go_on_past_the_limit_and_a_reopened_study_takes_the_same(crowded, tmp_path):
    study = crowded(path=tmp_path)
    for _ in range(5):
        for run in study.ask(3, batch=[3, 0]):
            study.tell(run.id, wavy(run.x))
        assert len(study._fitter.table().held) <= 128
    chosen = np.array([run.x for run in study.runs if run.step])
    assert len(chosen) == 15
    assert pdist(chosen).min() > 1e-3
    assert_allclose(study.predict(chosen, level=1)[0], [wavy(x) for x in chosen], atol=1e-4)
    assert_allclose(jesloo.Study.open(tmp_path).predict(GRID)[0], study.predict(GRID)[0])


@pytest.mark.slow
def test_a_design_that_is_searched_on_a_subset_passes_through_all_its_runs():
    cheap, top = random_points(0, [2 * QUICK_ROWS, 15])
    study = jesloo.Study(SQUARE, [1, 8])
    study.add(1, cheap, [wavy(x) for x in cheap])
    study.add(2, top, [wavy(x) + x[0] for x in top])
    assert_allclose(study.predict(cheap, level=1)[0], [wavy(x) for x in cheap], atol=1e-4)
    assert study.validate(GRID, [wavy(x) + x[0] for x in GRID]).nrmse < 1e-4
    assert pdist([run.x for run in study.ask(3) if not run.partner]).min() > 1e-3
