import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, SQUARE, points_of

import jesloo
from jesloo import plots


def smooth(x):
    return np.sin(2 * x[0]) + np.cos(x[0] + x[1])


def levels():
    return [lambda x: 0.9 * smooth(x) + 0.1 * x[1], smooth]


def test_a_run_at_a_rounded_bound_is_kept_as_it_is_with_a_note(caplog):
    study = jesloo.Study({"angle": (0, math.pi / 2)}, [1])
    study.add(1, [0.5, 1.5708], [1, 2])
    assert study.runs[1].x == [1.5708]
    assert "1 of these runs lies outside" in caplog.text


@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_runs_of_a_wider_study_inform_the_fit_and_new_points_stay_inside(strategy):
    wide = np.random.default_rng(0).uniform(-0.5, 1.5, (18, 2))
    wide = wide[np.abs(wide - 0.5).max(axis=1) > 0.5]
    errors = []
    for existing in (wide[:0], wide):
        study = jesloo.Study(SQUARE, [1, 8], initial=[3, 2], strategy=strategy, seed=1)
        study.add(1, existing, levels()[0](existing.T))
        study.run(levels(), steps=0)
        assert len(study.runs) == len(existing) + 7
        errors.append(study.validate(GRID, levels()[0](GRID.T), level=1).nrmse)
    assert errors[1] < errors[0] / 2
    assert_allclose(study.validate(level=1).x[: len(wide)], wide)
    study.run(levels(), steps=4)
    assert np.abs(points_of(study.runs[len(wide) :]) - 0.5).max() <= 0.5
    assert f"{len(wide)} more outside" in plots.design(study).axes[0].get_title()


def test_runs_outside_do_not_exhaust_an_integer_grid():
    study = jesloo.Study({"n": {"low": 1, "high": 3, "integer": True}}, [1])
    study.add(1, [4, 5, 6], [4, 5, 6])
    assert study.run([lambda x: x[0]], steps=9) == "exhausted"
    assert sorted(run.y for run in study.runs) == [1, 2, 3, 4, 5, 6]


@pytest.mark.slow
def test_a_noisy_run_outside_is_never_repeated():
    def noisy(x, seed):
        return x[0] + np.random.default_rng(seed).normal()

    study = jesloo.Study({"x": (0, 1)}, [1], noise="constant")
    study.add(1, [-0.001, 1.001], [0, 1])
    study.run([noisy], steps=12)
    assert all(0 <= run.x[0] <= 1 for run in study.runs[2:])


def test_another_value_of_a_fixed_input_is_refused():
    with pytest.raises(jesloo.InputError, match="it is fixed at 4"):
        jesloo.Study({"x": (0, 1), "held": (4, 4)}, [1]).add(1, [[0.5, 5]], [1])
