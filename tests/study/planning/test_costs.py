import time

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, SQUARE, points_of, random_points

import jesloo
from jesloo.problems.paper import coarse, fine


def steep(x):
    return 30 ** (x[0] - 0.5)


COSTS = [steep, lambda x: 8 * steep(x)]


@pytest.mark.parametrize(
    "strategy",
    [
        pytest.param("loogain", marks=pytest.mark.core),
        pytest.param("esloo", marks=pytest.mark.slow),
    ],
)
def test_a_cost_function_is_charged_and_the_budget_is_never_exceeded(strategy):
    for seed, extra in enumerate([24, 29, 42]):
        study = jesloo.Study(SQUARE, COSTS, seed=seed, strategy=strategy)
        study.run(PAPER, steps=0)
        budget = study.spent + extra
        assert study.run(PAPER, budget=budget) == "budget"
        assert_allclose([r.cost for r in study.runs], [COSTS[r.level - 1](r.x) for r in study.runs])
        assert budget - 2 < study.spent <= budget


@pytest.mark.slow
def test_an_initial_design_that_turns_out_too_expensive_stops_within_the_budget_and_resumes():
    study, whole = (jesloo.Study(SQUARE, COSTS, strategy="esloo") for _ in range(2))
    with pytest.raises(jesloo.InputError, match="budget is 95, but"):
        study.run(PAPER, budget=95)
    assert 0 < study.spent <= 95
    study.run(PAPER, steps=0)
    whole.run(PAPER, steps=0)
    assert whole.spent > 95
    assert_allclose(points_of(study.runs), points_of(whole.runs))


@pytest.mark.slow
def test_the_cost_moves_the_point_itself_whether_it_is_known_or_learnt():
    def first_top_point(seed, costs, told):
        study = jesloo.Study(SQUARE, costs, seed=seed)
        for level, x in enumerate(random_points(seed, [10, 8]), start=1):
            cost = COSTS[level - 1](x.T) if told else None
            study.add(level, x, PAPER[level - 1](x.T), cost=cost)
        run = study.ask(1, batch=[0, 1])[-1]
        return run.x[0], run.cost / COSTS[1](run.x)

    blind, known, learnt = (
        np.median([first_top_point(seed, *way) for seed in range(7)], axis=0)
        for way in (([1, 8], False), (COSTS, False), ([1, 8], True))
    )
    assert max(known[0], learnt[0]) < blind[0] - 0.1
    assert_allclose(learnt[1], 1, rtol=0.3)


def test_wall_time_can_be_the_cost():
    study = jesloo.Study(SQUARE, [1], initial=[3], measure_costs=True)
    study.run([lambda x: time.sleep(0.02) or coarse(x)], steps=0)
    assert all(run.cost >= 0.02 and run.cost != 1 for run in study.runs)


def test_a_reopened_study_never_guesses_at_a_cost_function_that_it_cannot_store(tmp_path):
    jesloo.Study(SQUARE, [steep], initial=[20], path=tmp_path).ask(19)
    study = jesloo.Study.open(tmp_path)
    for spend in (study.ask, lambda: study.add(1, [[0.5, 0.5]], [1])):
        with pytest.raises(jesloo.InputError, match="cost function is not in the folder"):
            spend()
    study.tell(1, 0.5)
    study.add(1, [[0.5, 0.5]], [1], cost=2)
    assert study.spent == pytest.approx(steep(study.runs[0].x) + 2)


@pytest.mark.parametrize(
    ("cost", "message"), [(lambda x: x[0] - 0.5, "above zero"), (lambda x: x[7], "IndexError")]
)
def test_a_bad_cost_function_is_refused_at_once(cost, message):
    with pytest.raises(jesloo.InputError, match=f"the cost of level 2 at .*{message}"):
        jesloo.Study(SQUARE, [1, cost])


@pytest.mark.slow
def test_a_compiled_campaign_charges_a_cost_function():
    found = jesloo.campaign(jax.random.key(0), [coarse, fine], 2, COSTS, steps=40, budget=100)
    study = jesloo.Study(SQUARE, COSTS)
    study.run(PAPER, steps=0)
    assert_allclose(found.cost[0], study.spent)
    assert_allclose(found.xs[0, :8], points_of(study.runs[:8]))
    cheap = np.flatnonzero(found.level == 1)
    assert_allclose(np.diff(found.cost)[cheap - 1], steep(found.x[cheap].T))
    assert 95 < found.cost[-1] <= 100


@pytest.mark.slow
def test_a_cost_function_is_called_only_inside_the_feasible_region(tmp_path):
    def cost(x):
        assert x[0] < 0.6
        return 1 + x[0]

    study = jesloo.Study({"x": (0, 1)}, [cost], feasible=lambda x: x[0] < 0.6, path=tmp_path)
    study.add(1, [[0.9]], [1.0])
    study.run([lambda x: x[0] ** 2], steps=1)
    assert jesloo.Study({"x": (0, 1)}, [cost], path=tmp_path).ask()
