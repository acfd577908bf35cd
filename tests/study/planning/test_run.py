import math

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracles import GRID, PAPER, SQUARE, afresh, compilations, nrmse, paper_study, points_of
from scipy.spatial import KDTree

import jesloo
from jesloo.problems.paper import coarse, fine

seeds = st.integers(0, 2**16)


def campaign(simulators=PAPER, steps=6, **options):
    study = paper_study(**options)
    study.run(simulators, steps=steps)
    return study


def assert_same_design(study, other, to_unit=lambda x: x):
    assert [run.level for run in study.runs] == [run.level for run in other.runs]
    assert_allclose(to_unit(points_of(study.runs)), points_of(other.runs), atol=2e-3)


@pytest.mark.core
def test_the_papers_example_finishes_on_every_seed_with_the_expected_error():
    studies = [campaign(steps=30, seed=seed) for seed in range(20)]
    assert all(study.runs[-1].step == 30 for study in studies)
    assert np.median([nrmse(study) for study in studies]) <= 0.20


def test_thirty_steps_compile_once_for_each_capacity():
    with afresh(), compilations() as seen:
        campaign(steps=30)
    assert 1 <= sum(name.startswith("jit(_fit") for name in seen) <= 2
    assert len(seen) <= 7


@given(seeds, st.sampled_from([(1e3, 0), (1e-12, 0), (1, 1e6)]))
def test_the_scale_and_shift_of_y_change_no_choice(seed, change):
    scale, shift = change
    moved = campaign([lambda x, f=f: scale * f(x) + shift for f in PAPER], seed=seed)
    plain = campaign(seed=seed)
    assert_same_design(moved, plain)
    assert_allclose(moved.predict(GRID[::500])[1], scale**2 * plain.predict(GRID[::500])[1], 0.05)


@given(seeds)
def test_the_units_of_x_change_no_choice(seed):
    def to_unit(x):
        return np.stack([(x[..., 0] + 300) / 1000, (np.log10(x[..., 2]) + 19) / 5], axis=-1)

    inputs = {"a": (-300, 700), "held": (3, 3), "k": {"low": 1e-19, "high": 1e-14, "scale": "log"}}
    study = campaign([lambda x, f=f: f(to_unit(x)) for f in PAPER], inputs=inputs, seed=seed)
    assert_same_design(study, campaign(seed=seed), to_unit)
    assert np.all(points_of(study.runs) >= [-300, 3, 1e-19])
    assert np.all(points_of(study.runs) <= [700, 3, 1e-14])


@given(seeds, st.floats(1e-6, 1e6))
def test_a_common_factor_on_the_costs_changes_no_choice(seed, factor):
    assert_same_design(campaign(costs=[factor, 8 * factor], seed=seed), campaign(seed=seed))


@given(st.floats(44, 75), st.sampled_from([1, 4]))
def test_the_budget_is_used_up_and_never_exceeded(budget, batch_size):
    study = paper_study()
    assert study.run(PAPER, budget=budget, batch_size=batch_size) == "budget"
    assert budget - 1 < study.spent <= budget
    assert study.spent == sum(run.cost for run in study.runs)


def test_decimal_costs_add_up_exactly():
    study = paper_study(costs=[0.1, 0.8])
    study.run(PAPER, budget=4.7)
    assert study.spent == 4.7


def test_a_budget_below_the_initial_design_is_refused_before_any_run():
    study = paper_study()
    with pytest.raises(jesloo.InputError, match="44 is needed for the initial design"):
        study.run(PAPER, budget=43)
    assert study.runs == []


def test_stopping_looking_and_going_on_chooses_the_same_points():
    study = paper_study()
    for steps in range(9):
        assert study.run(PAPER, steps=steps) == "steps"
        study.predict(GRID[:1])
    assert_array_equal(points_of(study.runs), points_of(campaign(steps=8).runs))


def test_seeds_give_different_designs():
    assert not np.allclose(campaign(seed=1).runs[0].x, campaign(seed=2).runs[0].x)


def test_it_stops_at_the_first_step_that_reaches_the_accuracy():
    simulators, study = [coarse, lambda x: coarse(x) + np.sin(3 * x[0] * x[1])], paper_study()
    assert study.run(simulators, accuracy=0.03, steps=60) == "accuracy"
    earlier = campaign(simulators, steps=study.runs[-1].step - 1)
    assert study.estimated_nrmse() <= 0.03 < earlier.estimated_nrmse()


def test_every_so_many_steps_a_random_upper_point_is_taken():
    runs = campaign(steps=9, costs=[1, 1e30], explore_every=4).runs
    assert [run.step for run in runs if run.level == 2 and run.step] == [4, 8]


@pytest.mark.slow
def test_one_input_and_one_level_work_with_an_untraceable_simulator():
    study = jesloo.Study({"t": (0, 6)}, [1])
    study.run([lambda x: math.sin(x[0]) if x[0] > -1 else None], steps=12)
    t = np.linspace(0, 6, 50)
    assert_allclose(study.predict(t)[0], np.sin(t), atol=0.02)


@pytest.mark.slow
def test_a_point_on_level_three_has_its_partner_on_level_two():
    study = jesloo.Study(SQUARE, [1, 4, 16], initial=[8, 5, 4], strategy="esloo")
    study.run([coarse, lambda x: coarse(x) + x[0], fine], steps=4, batch=[0, 0, 1])
    assert [run.level for run in study.runs[-8:]] == [2, 3] * 4
    assert study.spent == 8 + 5 * 5 + 8 * 20


@pytest.mark.parametrize("simulators", [[lambda x: 2.0] * 2, [coarse, coarse]])
def test_with_nothing_to_learn_points_fill_the_space(simulators):
    study = campaign(simulators, steps=20, rho=None)
    assert KDTree(points_of(study.runs)).query(GRID)[0].max() < 0.3
    assert np.isfinite(study.predict(GRID)).all()


@pytest.mark.parametrize(
    ("outcome", "reason"),
    [
        (lambda: 1 / 0, "raised ZeroDivisionError"),
        (lambda: None, "returned None"),
        (lambda: math.inf, "result was inf"),
        (lambda: "oops", "one real number"),
    ],
)
def test_a_failing_simulator_is_recorded_and_the_study_goes_on(outcome, reason):
    study = campaign([lambda x: outcome() if x[0] > 0.8 else coarse(x), fine], steps=10)
    failed = [run for run in study.runs if run.status == "failed"]
    assert failed
    assert all(reason in run.reason for run in failed)
    assert study.runs[-1].step == 10


def test_a_level_that_always_fails_stops_the_study_before_more_expensive_runs():
    study = paper_study()
    with pytest.raises(jesloo.InputError, match=r"level 1 failed.*IndexError"):
        study.run([lambda x: x[5], fine], steps=5)
    assert study.spent == 8


def test_simulators_that_break_for_good_stop_the_study():
    study, broken = campaign(steps=0), [lambda x: None] * 2
    study.amend(simulators=broken, keep=[1, 2])
    with pytest.raises(jesloo.InputError, match="20 runs in a row failed"):
        study.run(broken, accuracy=1e-9)


def test_an_interrupted_run_is_made_by_the_next_call():
    def interrupt(x):
        raise KeyboardInterrupt

    study = paper_study()
    with pytest.raises(KeyboardInterrupt):
        study.run([coarse, interrupt], steps=6)
    study.run(PAPER, steps=6)
    assert_array_equal(points_of(study.runs), points_of(campaign().runs))


def test_a_study_computes_in_float64_and_leaves_the_simulators_precision_alone():
    seen = []
    with jax.enable_x64(False):
        study = campaign([lambda x: seen.append(jax.config.jax_enable_x64) or coarse(x), fine])
        assert_array_equal(study.predict(GRID[:5]), campaign().predict(GRID[:5]))
    assert not any(seen)
