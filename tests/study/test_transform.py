import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import GRID, PAPER, SQUARE, random_points

import jesloo

POINTS = GRID[::13]


def decades(x):
    return 10 ** (6 * x[0] + 3 * np.sin(2 * x[1] * (1 + x[0] / 2)) - 7)


WIDE = [lambda x: decades(x) * (2 + x[1]), decades]


def with_runs(functions, **options):
    study, (x,) = jesloo.Study(SQUARE, [1, 8], **options), random_points(0, [20])
    for level, (function, count) in enumerate(zip(functions, [20, 8], strict=True), start=1):
        study.add(level, x[:count], function(x[:count].T))
    return study


def relative_error(study, function):
    return np.median(np.abs(study.predict(POINTS)[0] / function(POINTS.T) - 1))


@pytest.mark.core
@pytest.mark.parametrize("transform", ["auto", "log"])
def test_nine_decades_are_predicted_positive_and_to_a_few_percent(transform):
    study = jesloo.Study(SQUARE, [1, 8], transform=transform)
    study.run(WIDE, steps=8)
    low, high = study.interval(POINTS)
    assert 0 < low.min() <= study.predict(POINTS)[0].min()
    assert relative_error(study, decades) < 0.05
    assert np.mean((low <= decades(POINTS.T)) & (decades(POINTS.T) <= high)) > 0.85


@pytest.mark.core
def test_the_design_removes_error_in_the_users_units_and_not_in_the_log():
    study = jesloo.Study(SQUARE, [1, 8])
    study.run(WIDE, steps=8)
    chosen = [run.y for run in study.runs if run.step]
    assert np.median(chosen) > np.quantile(decades(POINTS.T), 0.8)


@pytest.mark.core
def test_a_scale_that_is_neither_linear_nor_the_log_is_found():
    def saturating(x):
        return 5 - np.exp(3 * np.sin(3 * x[0]) * np.cos(2 * x[1]))

    auto, none = (with_runs([saturating] * 2, transform=name) for name in ("auto", "none"))
    assert relative_error(auto, saturating) < relative_error(none, saturating) / 3


@pytest.mark.core
@pytest.mark.parametrize("options", [{"rho": 1.0}, {"strategy": "esloo"}])
def test_a_given_rho_and_the_published_method_leave_the_scale_alone(options):
    auto, none = (with_runs(WIDE, transform=name, **options) for name in ("auto", "none"))
    assert_array_equal(auto.predict(POINTS), none.predict(POINTS))


@pytest.mark.core
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_an_interval_holds_its_share_of_the_samples(strategy):
    study = with_runs([lambda x, f=f: np.exp(f(x)) for f in PAPER], strategy=strategy)
    emulator, x = study.emulator(), POINTS[100::150]
    draws = emulator.sample(jax.random.key(0), x, 20_000)
    low, high = study.interval(x, 0.8)
    assert_allclose([np.mean(draws < low[None], 0), np.mean(draws > high[None], 0)], 0.1, atol=0.01)
    assert_allclose(emulator.interval(x, 0.8), [low, high], rtol=1e-6)


@pytest.mark.core
def test_the_log_of_a_negative_result_is_refused_and_the_run_is_kept():
    study = with_runs(PAPER, transform="log")
    with pytest.raises(jesloo.InputError, match=r"run \d+ gave -\S+, which is not positive"):
        study.ask()
    assert len(study.runs) == 28


@pytest.mark.core
def test_the_transform_is_stored_with_the_study(tmp_path):
    study = with_runs(WIDE, transform="none", path=tmp_path)
    assert_array_equal(jesloo.Study.open(tmp_path).predict(POINTS), study.predict(POINTS))
    with pytest.raises(jesloo.InputError, match="transform is 'auto', but the study"):
        jesloo.Study(SQUARE, [1, 8], path=tmp_path)


def test_mistakes_are_named():
    with pytest.raises(jesloo.InputError, match="transform is 'sqrt'; use \"auto\""):
        jesloo.Study(SQUARE, [1, 8], transform="sqrt")
    with pytest.raises(jesloo.InputError, match="as they stand"):
        jesloo.Study(SQUARE, [1, 8], transform="log", strategy="esloo")
    with pytest.raises(jesloo.InputError, match="probability is 95"):
        with_runs(PAPER).interval(POINTS, 95)
