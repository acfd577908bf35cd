"""The best design within limits."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import SQUARE
from scipy import stats
from typer.testing import CliRunner

import jesloo
from jesloo import criteria
from jesloo.cli.main import app

OUTPUTS = {"mass": {"unit": "kg"}, "stress": {"unit": "MPa"}}
GOAL = jesloo.Optimum("mass", limits={"stress": (None, 4)})


def top(x):
    """The least mass with a stress of 4 is at x1 = 2 x2 = 1 / sqrt(2)."""
    return {"mass": x[0] + 2 * x[1], "stress": 1 / (x[0] * x[1] + 0.1) * 1.4}


def cheap(x):
    return {"mass": x[0] + 2 * x[1] + 0.1 * x[0] ** 2, "stress": 0.7 * top(x)["stress"]}


LEAST = np.sqrt(2)


@pytest.mark.parametrize("sense", ["min", "max"])
@pytest.mark.parametrize("ends", [(None, 0.3), (1.0, None), (-0.5, 0.4), (3.0, 3.5)])
def test_the_criterion_is_the_mean_improvement_of_draws_that_keep_the_limits(sense, ends):
    f, c = stats.norm.ppf(stats.qmc.Sobol(2, rng=0).random(2**18)).T * [[2], [1.5]] + [[1], [0.2]]
    keeps = (c >= (ends[0] or -np.inf)) & (c <= (ends[1] or np.inf))
    gains = np.maximum(0.5 - f if sense == "min" else f - 0.5, 0)
    found = criteria.log_constrained_ei(1.0, 4.0, 0.5, [(0.2, 2.25, *ends)], sense)
    assert_allclose(np.exp(found), np.mean(gains * keeps), rtol=0.01)


@pytest.mark.parametrize("ends", [(None, 0.0), (-1.0, 0.0)])
def test_its_gradient_leads_back_from_far_outside_a_limit(ends):
    slope = jax.grad(lambda c: criteria.log_constrained_ei(0.0, 1.0, 0.0, [(c, 1e-4, *ends)]))
    assert_allclose(slope(50.0), -50 / 1e-4, rtol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"output": None}, "several outputs"),
        ({"sense": "least"}, '"min" or "max"'),
        ({"limits": {"strain": (0, 1)}}, "a name in limits is 'strain'"),
        ({"limits": {"stress": 4}}, "its low, its high or both"),
        ({"limits": {"stress": (4, 1)}}, "low must be the lower"),
        ({"limits": {"shape": (0, 1)}}, "shape is an array"),
        ({"given": {"x3": 1}}, "not an input"),
        ({"given": {"x1": 2}}, "takes 0 to 1"),
        ({"given": {"x1": 1, "x2": 1}}, "nothing to choose"),
        ({"confidence": 1}, "confidence is 1"),
    ],
)
def test_a_bad_goal_is_refused_before_a_folder_is_made(tmp_path, arguments, message):
    outputs = OUTPUTS | {"shape": {"shape": [3]}}
    start = partial(jesloo.Study, SQUARE, [1, 8], outputs=outputs, path=tmp_path / "study")
    with pytest.raises(jesloo.InputError, match=message):
        start(goal=jesloo.Optimum(**{"output": "mass"} | arguments))
    assert not (tmp_path / "study").exists()


def test_a_config_and_the_command_line_give_the_same_goal_and_hold_what_is_given(tmp_path):
    def cli(*arguments):
        CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
        return jesloo.Study.open(tmp_path / "s")

    (config := tmp_path / "c.toml").write_text(
        'outputs = ["mass", "f1"]\nlevels = [{ cost = 1 }]\n'
        'inputs = { x = [0, 1], load = { low = 1, high = 9, scale = "log" }, m = ["a", "b"] }\n'
        '[goal]\noptimum = "mass"\nlimits.f1 = { low = 25 }\ngiven = { load = 1.7, m = "b" }\n'
    )
    goal = jesloo.Optimum("mass", limits={"f1": (25, None)}, given={"load": 1.7, "m": "b"})
    assert cli("init", config, "--out", tmp_path / "s").goal == goal
    assert cli("goal", tmp_path / "s", "--clear").goal is None
    flags = ["--minimise", "mass", "--limit", "f1=25:", "--given", "load=1.7", "--given", "m=b"]
    assert (study := cli("goal", tmp_path / "s", *flags)).goal == goal
    assert {(run.inputs["load"], run.inputs["m"]) for run in study.ask(5)} == {(1.7, "b")}


@pytest.mark.core
@pytest.mark.parametrize(
    "lower", [cheap, lambda x: top(1 - x[::-1])], ids=["a helpful level", "a misleading one"]
)
def test_the_answer_is_a_top_level_run_near_the_optimum_and_money_is_kept_for_it(lower):
    study = jesloo.Study(SQUARE, [1, 8], outputs=OUTPUTS, goal=GOAL)
    study.run([lower, top], budget=120)
    best = study.answer()
    assert [run.level for run in study.runs[-3:]] == [2, 2, 2]
    assert (best.run.level, dict(best.run.outputs)) == (2, top(best.run.x))
    assert best.run.outputs["stress"] <= 4
    assert 0 <= best.run.outputs["mass"] - LEAST <= min(best.improvement + 1e-3, 0.02)
    assert top(best.x)["stress"] <= 4
    assert best.chances["stress"] >= 0.95
    assert best.binding == ["stress"]
    assert best.question() == "Which design has the least mass, with stress at most 4 MPa?"


@pytest.mark.core
def test_accuracy_stops_on_what_may_be_left_and_impossible_limits_are_said_to_be_so():
    study = jesloo.Study(SQUARE, [1, 8], outputs=OUTPUTS, goal=GOAL)
    assert study.run([cheap, top], budget=400, accuracy=0.005) == "accuracy"
    assert study.answer().run.outputs["mass"] - LEAST <= 0.005 * 3
    study.goal = jesloo.Optimum("mass", limits={"stress": (None, 0.5)})
    best = study.answer()
    assert (best.run, best.is_confident, best.precision) == (None, False, np.inf)
    assert "No top-level run keeps the limits.\nNo design is known" in best.in_words()


@pytest.mark.slow
def test_each_choice_has_its_best_design_with_integers_a_region_failures_and_batches(tmp_path):
    def solve(x):
        kind, ribs, width, load = x
        if width > 0.9:
            raise ValueError("it did not converge")
        return {"mass": (1 + kind) * width + 0.1 * ribs, "stress": load / (width + 0.05 * ribs)}

    ribs = {"low": 0, "high": 4, "integer": True}
    inputs = {"kind": ["light", "heavy"], "ribs": ribs, "width": (0.1, 1), "load": (1, 3)}
    goal = jesloo.Optimum("mass", limits={"stress": (None, 4)}, given={"load": 2})
    study = jesloo.Study(
        inputs, [1], outputs=OUTPUTS, goal=goal, feasible=lambda x: x[1] >= 2, path=tmp_path
    )
    study.run([solve], budget=45, batch_size=3)
    assert all(run.x[1] >= 2 for run in study.runs)
    assert all(run.x[3] == 2 for run in study.runs if run.step)
    best = study.answer()
    assert_allclose(best.run.x, [0, 2, 0.4, 2], atol=0.01)
    assert_allclose(best.by_choice["kind"]["heavy"].outputs["mass"], 1.0, atol=0.05)
    page = study.report().read_text()
    assert page.index("Which design has the least mass") < page.index("<img")


@pytest.mark.slow
def test_with_noise_a_lucky_run_does_not_win():
    def noisy(x, seed):
        return (x[0] - 0.6) ** 2 + 0.02 * np.random.default_rng(seed).standard_normal()

    study = jesloo.Study({"x": (0, 1)}, [1], noise="constant", goal=jesloo.Optimum())
    study.run([noisy], budget=50)
    study.add(1, [[0.3]], [min(run.y for run in study.runs) - 0.001])
    assert abs(study.answer().run.x[0] - 0.6) < 0.1


@pytest.mark.slow
def test_a_campaign_finds_it_too():
    goal = jesloo.Optimum("mass", limits={"stress": (None, 4)}, given={"x3": 0.25})
    found = jesloo.campaign(
        jax.random.key(0),
        [cheap, top],
        3,
        [1, 8],
        outputs=["mass", "stress"],
        goal=goal,
        budget=120,
    )
    levels = np.array(found.level)[np.array(found.level) > 0]
    assert levels[-3:].tolist() == [2, 2, 2]
    assert_allclose(found.x[found.level > 0, 2], 0.25)
    masses = jnp.where(found.ys["stress"][1] <= 4, found.ys["mass"][1], jnp.inf)
    assert LEAST <= jnp.min(masses) < LEAST + 0.02


def test_a_study_whose_optimum_is_in_a_corner_ends_and_every_step_spends():
    def fine(x):
        return {"mass": x[0] + 2 * x[1], "stress": x[0] * x[1]}

    def coarse(x):
        return {"mass": x[0] + 1.8 * x[1], "stress": 0.95 * x[0] * x[1] + 0.03 * x[1]}

    goal = jesloo.Optimum("mass", limits={"stress": (None, 0.5)})
    study = jesloo.Study(SQUARE, [1, 6], outputs=OUTPUTS, goal=goal)
    assert study.run([coarse, fine], budget=60, steps=60) != "steps"
    steps = sorted({run.step for run in study.runs})
    assert steps == list(range(len(steps)))
    assert study.answer().run.outputs["mass"] < 0.01


@pytest.mark.parametrize("goal", [jesloo.Optimum(), jesloo.Match({"y": (0.5, 0.01)})])
def test_from_the_folder_alone_an_answer_is_inside_the_region(tmp_path, goal):
    study = jesloo.Study(SQUARE, [1], feasible=lambda x: x.sum() >= 1, goal=goal, path=tmp_path)
    study.run([lambda x: x @ x], steps=3)
    opened = jesloo.Study.open(tmp_path)
    points = [opened.answer().x] if isinstance(goal, jesloo.Optimum) else opened.plausible()
    assert 1 <= np.sum(points, axis=1).min() < 1.05


def test_from_the_folder_alone_a_best_run_that_may_be_outside_is_refused(tmp_path):
    options = {"feasible": lambda x: x.sum() >= 1, "goal": jesloo.Optimum(), "path": tmp_path}
    x = np.vstack([[0.5, 0.4999], [0.5, 0.5001], np.random.default_rng(0).random((20, 2))])
    (study := jesloo.Study(SQUARE, [1], **options)).add(1, x, np.sum(x**2, axis=1))
    assert study.answer().run.id == 2
    with pytest.raises(jesloo.InputError, match="might not be feasible"):
        jesloo.Study.open(tmp_path).answer()
