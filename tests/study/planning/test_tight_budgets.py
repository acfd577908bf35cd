"""A handful of top-level runs: how they start, and what they say of the error."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import qmc
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app
from jesloo.design.sizes import cost_of, sizes_within, usual_sizes
from jesloo.problems.analytic import currin_high, currin_low

SQUARE = {"x1": (0, 1), "x2": (0, 1)}
SIX = {f"x{index}": (0, 1) for index in range(6)}
CURRIN = [currin_low, currin_high]
X = qmc.LatinHypercube(2, optimization="random-cd", rng=0).random(28)
TESTS = qmc.Sobol(2, rng=1).random(256)


def counts(runs):
    return np.bincount([run.level for run in runs], minlength=3)[1:].tolist()


def on(function, x):
    return np.array([float(function(point)) for point in x])


@settings(max_examples=300)
@given(st.lists(st.floats(1, 9), min_size=1, max_size=4), st.integers(1, 20), st.floats(2, 60))
def test_a_budget_of_two_top_level_runs_or_more_always_fits(ratios, dimension, top_runs):
    costs, levels = np.cumprod(ratios).tolist(), len(ratios)
    budget, most = top_runs * costs[-1], usual_sizes(levels, dimension)
    sizes = sizes_within(budget, costs, most, [False] * levels, is_thrifty=True, may_skip=True)
    assert cost_of(sizes, costs) <= budget * (1 + 1e-9)
    assert sizes.points[-1] >= 2


@pytest.mark.core
@pytest.mark.parametrize(
    ("budget", "runs"),
    [(None, [32, 8]), (2000, [32, 8]), (160, [28, 4]), (80, [27, 3]), (20, [0, 2])],
)
def test_the_initial_design_suits_the_budget_however_it_is_asked_for(budget, runs):
    at_once, in_turn = (jesloo.Study(SIX, [1, 10]) for _ in range(2))
    assert counts(at_once.ask(99, budget=budget)) == runs
    while in_turn.ask(1, budget=budget):
        pass
    assert_allclose([run.x for run in in_turn.runs], [run.x for run in at_once.runs])


def test_only_a_budget_below_two_top_level_runs_or_a_given_design_is_refused():
    with pytest.raises(jesloo.InputError, match=r"19, but 20 is needed.*must be run twice"):
        jesloo.Study(SIX, [1, 10]).ask(budget=19)
    with pytest.raises(jesloo.InputError, match=r"80, but 112 is needed.*lower initial"):
        jesloo.Study(SIX, [1, 10], initial=[24, 8]).ask(budget=80)
    assert counts(jesloo.Study(SIX, [1, 10], initial=[None, 5]).ask(99, budget=80))[1] == 5


@pytest.mark.slow
def test_two_top_level_runs_alone_give_an_emulator_and_a_larger_budget_goes_on():
    study = jesloo.Study(SQUARE, [1, 8])
    assert study.run(CURRIN, budget=16) == "budget"
    assert counts(study.runs) == [0, 2]
    assert_allclose(study.predict([study.runs[0].x])[0], study.runs[0].y)
    study.run(CURRIN, budget=60)
    assert study.spent == 60
    assert study.validate(TESTS, on(currin_high, TESTS)).nrmse < 0.05


def test_a_raised_budget_does_not_go_back_to_the_initial_design():
    study = jesloo.Study(SQUARE, [1, 8])
    study.run(CURRIN, budget=45)
    known = len(study.runs)
    study.run(CURRIN, budget=400, steps=study.runs[-1].step + 2)
    assert all(run.step for run in study.runs[known:])


@pytest.mark.parametrize(("level", "rows", "runs"), [(1, 12, [0, 4]), (2, 5, [8, 0])])
def test_existing_runs_count_and_are_the_partners(level, rows, runs):
    study = jesloo.Study(SQUARE, [1, 8])
    study.add(level, X[:rows], on(CURRIN[level - 1], X[:rows]))
    asked = study.ask(sum(runs))
    assert counts(asked) == runs
    assert len({tuple(run.x) for run in asked} & set(map(tuple, X[:rows]))) == min(rows, sum(runs))


@pytest.mark.core
@pytest.mark.parametrize("top_runs", [2, 3, 5])
def test_a_few_top_level_runs_do_about_as_well_as_the_cheap_emulator_shifted_and_scaled(top_runs):
    def cheap(x):
        return np.exp(2 * x[0]) * (1 + np.sin(3 * x[1]))

    def top(x):
        return 1.2 * cheap(x) + 1 + 0.5 * x[0] * x[1]

    alone, truth, ratios = jesloo.Study(SQUARE, [1]), on(top, TESTS), []
    alone.add(1, X, on(cheap, X))
    for x in np.split(X[: 5 * top_runs], 5):
        study = jesloo.Study(SQUARE, [1, 8])
        study.add(1, X, on(cheap, X))
        study.add(2, x, on(top, x))
        simple = np.polyval(np.polyfit(on(cheap, x), on(top, x), 1), alone.predict(TESTS)[0])
        ratios.append(
            np.linalg.norm(study.predict(TESTS)[0] - truth) / np.linalg.norm(simple - truth)
        )
        assert np.isfinite(study.estimated_nrmse()) == (top_runs > 2)
    assert np.median(ratios) < (1.5 if top_runs > 2 else 2)


@pytest.fixture(scope="module")
def halfway(tmp_path_factory):
    study = jesloo.Study(SQUARE, [1, 8], path=tmp_path_factory.mktemp("halfway"))
    study.run(CURRIN, budget=64)
    return study


def test_a_forecast_stores_nothing_and_holds_what_then_happens(halfway):
    journal = (halfway.path / "journal.jsonl").read_bytes()
    found, later = halfway.forecast(budget=128), jesloo.Study(SQUARE, [1, 8])
    assert (halfway.path / "journal.jsonl").read_bytes() == journal
    for budget in (64, 128):
        later.run(CURRIN, budget=budget)
    assert found.runs @ np.array([1, 8]) == 64
    assert abs(found.runs[1] - counts(later.runs[len(halfway.runs) :])[1]) <= 2
    assert (
        found.interval[0] < later.validate(TESTS, on(currin_high, TESTS)).nrmse < found.interval[1]
    )


def test_the_budget_for_an_accuracy_is_that_whose_forecast_is_the_accuracy(halfway):
    ahead, now = halfway.forecast(), halfway.estimated_error()
    assert ahead.budget == 128
    assert ahead.nrmse < now.nrmse == halfway.forecast(budget=64).nrmse
    for found in (halfway.forecast(accuracy=ahead.nrmse), halfway.forecast(error=ahead.error)):
        assert_allclose(found.budget, 128, rtol=0.2)
        assert found.interval[0] < 128 < found.interval[1]
    assert halfway.forecast(accuracy=2 * now.nrmse).runs == (0, 0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"budget": 30}, "it is a total"), ({"budget": 99, "error": 1}, "not budget with error")],
)
def test_a_forecast_that_makes_no_sense_is_refused(halfway, options, cause):
    with pytest.raises(jesloo.InputError, match=cause):
        halfway.forecast(**options)


def test_held_out_runs_overrule_the_estimate_and_the_forecast(halfway):
    test = halfway.validate(TESTS[:30], on(currin_high, TESTS[:30]) + 3)
    found = halfway.estimated_error(held_out=test)
    assert (found.nrmse, found.is_held_out, found.disagrees) == (test.nrmse, True, True)
    assert halfway.forecast(held_out=test).nrmse > 2 * halfway.forecast().nrmse


def test_the_command_prints_the_same_forecast(halfway):
    done = CliRunner().invoke(
        app, ["forecast", str(halfway.path), "--budget", "100"], catch_exceptions=False
    )
    found = halfway.forecast(budget=100)
    assert json.loads(done.stdout)["runs"] == list(found.runs)
    assert_allclose(json.loads(done.stdout)["nrmse"], found.nrmse)
