"""Cases in which the runs so far suggest more accuracy than there is."""

import numpy as np
import pytest
from oracles import GRID, PAPER, SQUARE, nrmse, random_points

import jesloo
from jesloo.problems.paper import fine

POINTS = GRID[::7]


def corner(x):
    return 50 * np.maximum(0, x[0] + x[1] - 1.6)


CORNER = [lambda x: 30 * np.maximum(0, x[0] + x[1] - 1.62), corner]


def coverage(study, function, points):
    (low, high), y = study.interval(points), function(points.T)
    return np.mean((low <= y) & (y <= high))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_the_top_level_is_run_where_the_cheap_one_found_a_signal(seed):
    study = jesloo.Study(SQUARE, [1, 8], seed=seed)
    study.run(CORNER, budget=125)
    assert any(run.level == 2 and run.y > 0 for run in study.runs)
    assert study.estimated_nrmse() > nrmse(study, corner) / 3
    assert study.levels()[1].verdict != "redundant"


@pytest.mark.core
def test_until_then_the_interval_there_is_wide():
    study, (lower, upper) = jesloo.Study(SQUARE, [1, 8]), random_points(0, [16, 6])
    lower = np.vstack([lower, upper / 2, [[1, 1], [0.9, 0.95], [0.8, 1], [1, 0.8]]])
    study.add(1, lower, CORNER[0](lower.T))
    study.add(2, upper / 2, np.zeros(6))
    points = np.array([[1.0, 1.0], [0.9, 0.95]])
    (low, high), signal = study.interval(points), CORNER[0](points.T)
    assert np.all((low < signal / 2) & (high > 1.5 * signal))
    assert study.levels()[1].verdict == "unclear"


@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_equal_results_are_no_evidence_of_accuracy(strategy):
    study = jesloo.Study(SQUARE, [1, 8], strategy=strategy)
    assert study.run([lambda x: 0.0] * 2, accuracy=0.02, steps=3) == "steps"
    assert study.estimated_nrmse() == np.inf


def test_one_top_level_run_on_a_feature_is_no_evidence_but_two_are():
    study, (lower, upper) = jesloo.Study(SQUARE, [1, 8]), random_points(0, [16, 8])
    on_feature = np.array([[1, 0.67], [0.95, 0.95]])
    lower = np.vstack([lower, upper / 2, on_feature, [[1, 1], [0.8, 1], [1, 0.8]]])
    study.add(1, lower, CORNER[0](lower.T))
    study.add(2, upper / 2, np.zeros(8))
    study.add(2, on_feature[:1], corner(on_feature[:1].T))
    assert study.estimated_nrmse() == np.inf
    study.add(2, on_feature[1:], corner(on_feature[1:].T))
    assert nrmse(study, corner) / 3 < study.estimated_nrmse() < np.inf


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("seed", range(5))
def test_a_few_top_level_runs_give_a_cautious_estimate(seed, count):
    study = jesloo.Study(SQUARE, [1, 8])
    for level, (x, function) in enumerate(
        zip(random_points(seed, [50, count]), PAPER, strict=True)
    ):
        study.add(level + 1, x, function(x.T))
    assert study.estimated_nrmse() > nrmse(study) / 3


@pytest.mark.parametrize("seed", range(5))
def test_two_top_level_runs_leave_the_intervals_wide(seed):
    study = jesloo.Study(SQUARE, [1, 8])
    for level, (x, function) in enumerate(zip(random_points(seed, [50, 2]), PAPER, strict=True)):
        study.add(level + 1, x, function(x.T))
    assert coverage(study, fine, POINTS) > 0.6


@pytest.mark.slow
def test_the_intervals_hold_outside_a_region_where_runs_fail():
    simulators = [lambda x, f=f: f(x) if x.min() < 0.5 else None for f in PAPER]
    coverages = []
    for seed in range(15):
        study = jesloo.Study(SQUARE, [1, 8], seed=seed)
        study.run(simulators, budget=170)
        coverages.append(coverage(study, fine, POINTS[POINTS.min(axis=1) < 0.5]))
    assert np.median(coverages) > 0.9
    assert np.quantile(coverages, 0.25) > 0.8
