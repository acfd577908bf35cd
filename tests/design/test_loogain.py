import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import GRID, PAPER, SQUARE, nrmse, points_of
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

import jesloo
from jesloo.problems.analytic import currin_high, currin_low
from jesloo.problems.paper import coarse, fine

GOOD_CHEAP = [fine, lambda x: 1.2 * fine(x) + 0.2 * x[0]]


def study_of(simulators, *, costs=(1, 8), seed=0, **limits):
    study = jesloo.Study(SQUARE, costs, seed=seed)
    study.run(simulators, **limits)
    return study


def chosen(study, level):
    return [run for run in study.runs if run.step and run.level == level]


@pytest.mark.slow
def test_the_default_beats_the_published_rule_at_equal_cost_where_the_cheap_level_helps():
    ratios = []
    for seed in range(5):
        published = jesloo.Study(SQUARE, [1, 8], seed=seed, strategy="esloo")
        published.run(GOOD_CHEAP, budget=85)
        default = study_of(GOOD_CHEAP, seed=seed, budget=85)
        ratios.append(nrmse(default, GOOD_CHEAP[1]) / nrmse(published, GOOD_CHEAP[1]))
    assert np.median(ratios) < 0.7


@pytest.mark.slow
def test_a_useless_cheap_level_is_soon_left_alone():
    def useless(x):
        return np.sin(91 * x[0] + 57 * x[1] ** 2)

    def top(x):
        return np.sin(4 * x[0]) * np.cos(3 * x[1])

    studies = [study_of([useless, top], seed=seed, steps=24) for seed in range(5)]
    late = [sum(run.step > 14 for run in chosen(study, 1)) for study in studies]
    assert np.median(late) <= 2


def test_a_partner_is_run_only_where_the_level_below_is_uncertain():
    def partners(simulators):
        study = study_of(simulators, steps=0)
        return sum(run.partner for run in study.ask(5, batch=[0, 5]))

    assert (partners(PAPER), partners(GOOD_CHEAP)) == (0, 5)


def test_the_upper_level_keeps_its_share_of_the_spend():
    study = study_of([fine, fine], costs=(1, 2), steps=30)
    assert sum(run.cost for run in study.runs if run.level == 2) >= 0.3 * study.spent - 2


def test_pending_runs_repel():
    study = study_of(GOOD_CHEAP, steps=0)
    runs = [run for _ in range(20) for run in study.ask()]
    assert pdist(points_of(run for run in runs if run.level == 1)).min() > 0.05


@pytest.mark.parametrize("simulators", [[lambda x: 2.0] * 2, [coarse, coarse]])
def test_with_nothing_to_learn_points_fill_the_space(simulators):
    study = study_of(simulators, steps=16)
    assert KDTree(points_of(study.runs)).query(GRID)[0].max() < 0.3
    assert np.isfinite(study.predict(GRID)).all()


@pytest.mark.slow
@given(st.integers(0, 2**16), st.sampled_from([(1e3, 0, 1), (1e-12, 0, 1e4), (1, 1e6, 1e-3)]))
def test_the_units_of_outputs_and_costs_change_no_choice(seed, change):
    """Not on the paper's example: the trend fits its cheap level so well that rounding decides."""
    (scale, shift, price), levels = change, [currin_low, currin_high]
    simulators = [lambda x, f=f: scale * f(x) + shift for f in levels]
    moved = study_of(simulators, costs=(price, 8 * price), seed=seed, steps=5)
    plain = study_of(levels, seed=seed, steps=5)
    assert [run.level for run in moved.runs] == [run.level for run in plain.runs]
    assert_allclose(points_of(moved.runs), points_of(plain.runs), atol=5e-3)


@given(st.floats(44, 70), st.sampled_from([1, 4]))
def test_the_budget_is_used_up_and_never_exceeded(budget, batch_size):
    assert budget - 1 < study_of(PAPER, budget=budget, batch_size=batch_size).spent <= budget


def test_stopping_looking_and_going_on_chooses_the_same_points():
    study = jesloo.Study(SQUARE, [1, 8])
    for steps in range(9):
        study.run(PAPER, steps=steps)
        study.estimated_nrmse()
    assert_array_equal(points_of(study.runs), points_of(study_of(PAPER, steps=8).runs))


@pytest.mark.core
def test_integrated_variance_lowers_the_error():
    def left(strategy, seed):
        study = jesloo.Study(SQUARE, [1, 8], strategy=strategy, seed=seed)
        study.run(PAPER, steps=0)
        before = nrmse(study)
        study.run(PAPER, budget=study.spent + 80)
        return nrmse(study) / before

    # The control spends as much, on the points that the variance says are least needed.
    control = jesloo.design.strategy(lambda emulator, x, level: -emulator.predict(x[None])[1][0])
    ours, theirs = (
        np.median([left(each, seed) for seed in range(7)]) for each in ("ivar", control)
    )
    assert ours < 0.7
    assert ours < 0.7 * theirs


@pytest.mark.slow
def test_maximum_variance_picks_the_top_levels_widest_point():
    study = jesloo.Study(SQUARE, [1, 8], strategy="maxvar")
    study.run(PAPER, steps=0)
    x = study.ask(1, batch=[0, 1])[-1].x
    assert study.predict(x)[1][0] >= 0.95 * study.predict(GRID)[1].max()


@pytest.mark.parametrize("options", [{"upper_share": 2}, {"partners": "never"}])
def test_a_bad_option_is_named(options):
    with pytest.raises(jesloo.InputError, match=next(iter(options))):
        jesloo.LOOGain(**options)
