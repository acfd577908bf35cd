from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, PAPER, SQUARE, design_of, random_points
from scipy.spatial.distance import cdist, pdist

import jesloo
from jesloo.emulators import Model
from jesloo.emulators.cokriging.density import ROWS, subset_of
from jesloo.emulators.points import pooled
from jesloo.space.cube import farthest_first
from jesloo.study.planning import table

SIZE = 320
pool = partial(pooled, noisy=False)
(X,) = random_points(0, [SIZE])


def test_the_chains_see_every_top_run_with_its_nearest_cheap_ones():
    cheap, top = random_points(0, [2 * ROWS, 12])
    runs = pool(design_of([cheap, top], PAPER, 2 * ROWS + 128))
    chosen, level, _ = jax.device_get(subset_of(runs, 2))
    x = np.asarray(runs.x)[chosen]
    assert len(set(chosen)) == ROWS
    assert np.asarray(runs.finished)[chosen].all()
    assert level.tolist() == [0] * (ROWS - len(top)) + [1] * len(top)
    nearest = cheap[cdist(top, cheap).argmin(axis=1)]
    assert cdist(nearest, x[level == 0]).min(axis=1).max() == 0
    assert cdist(GRID, x).min(axis=1).max() < 0.2


def test_upper_runs_past_half_of_the_rows_are_left_to_the_conditioning():
    runs = pool(design_of(random_points(0, [20, 100]), PAPER, 128, partners=False))
    subset = subset_of(runs, 2)
    assert subset.level.tolist() == [-1] * 44 + [0] * 20 + [1] * subset.upper


@pytest.mark.parametrize(("capacity", "inputs", "rows"), [(384, 2, 256), (1024, 24, 384)])
def test_the_chains_see_more_rows_in_many_inputs(capacity, inputs, rows):
    runs = pool(design_of(random_points(0, [300, 12]), PAPER, capacity))
    runs = runs._replace(x=np.tile(runs.x, inputs // 2))
    assert len(jax.eval_shape(lambda: subset_of(runs, 2).rows)) == rows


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
    def error(study):
        return np.std(study.predict(GRID, level=1)[0] - wavy(GRID.T))

    thinned, few = crowded(), crowded(102)
    assert error(thinned) < error(few)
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
def test_a_design_that_is_sampled_on_a_subset_passes_through_all_its_runs():
    cheap, top = random_points(0, [2 * ROWS, 15])
    study = jesloo.Study(SQUARE, [1, 8])
    study.add(1, cheap, [wavy(x) for x in cheap])
    study.add(2, top, [wavy(x) + x[0] for x in top])
    assert_allclose(study.predict(cheap, level=1)[0], [wavy(x) for x in cheap], atol=1e-4)
    assert study.validate(GRID, [wavy(x) + x[0] for x in GRID]).nrmse < 1e-4
    assert pdist([run.x for run in study.ask(3) if not run.partner]).min() > 1e-3
