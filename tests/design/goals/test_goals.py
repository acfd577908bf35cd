import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import ALONG, GRID, PAPER, SEVERAL, SQUARE, WING
from scipy import stats

import jesloo

EDGE = float(np.quantile(PAPER[1](GRID.T), 0.9))


def steps_of(study):
    return np.array([run.x for run in study.runs if run.step and not run.partner])


def misclassified(study):
    return np.mean((study.predict(GRID)[0] > EDGE) != (PAPER[1](GRID.T) > EDGE))


@pytest.mark.slow
def test_a_threshold_misclassifies_less_than_the_default_does():
    wrong = {}
    for goal in (None, jesloo.Threshold(EDGE)):
        studies = [jesloo.Study(SQUARE, [1, 2], goal=goal, seed=seed) for seed in range(11)]
        for study in studies:
            study.run(PAPER, budget=40)
        wrong[goal] = np.median(list(map(misclassified, studies)))
    assert wrong[goal] < wrong[None] / 2


def test_a_goal_is_stored_and_may_be_set_changed_and_taken_away(tmp_path):
    plain, study = jesloo.Study(SQUARE, [1, 8]), jesloo.Study(SQUARE, [1, 8], path=tmp_path)
    for each in (plain, study):
        each.run(PAPER, steps=2)
    study.goal = jesloo.Match({"y": (1.0, 0.1)})
    assert jesloo.Study(SQUARE, [1, 8], path=tmp_path).goal == study.goal
    jesloo.Study(SQUARE, [1, 8], goal=jesloo.Threshold(EDGE), path=tmp_path)
    assert study.goal == jesloo.Threshold(EDGE)
    study.goal = None
    assert_array_equal(study.ask()[-1].x, plain.ask()[-1].x)


@pytest.mark.core
def test_a_reopened_study_with_a_goal_goes_on_as_an_unbroken_one_and_explains_itself(tmp_path):
    unbroken = jesloo.Study(SQUARE, [1, 8], goal=jesloo.Threshold(EDGE))
    unbroken.run(PAPER, steps=4)
    jesloo.Study(SQUARE, [1, 8], goal=unbroken.goal, path=tmp_path).run(PAPER, steps=2)
    (study := jesloo.Study.open(tmp_path)).run(PAPER, steps=4)
    assert_allclose(steps_of(study), steps_of(unbroken), atol=1e-9)
    study.goal = None
    assert_allclose((why := study.explain(3)).best[why.run.level - 1], why.run.x, atol=1e-9)


@pytest.mark.slow
def test_many_asks_with_no_tell_are_all_different():
    study = jesloo.Study(SQUARE, [1, 8], goal=jesloo.Threshold(EDGE))
    study.run(PAPER, steps=0)
    study.ask(10)
    assert len(np.unique(steps_of(study).round(3), axis=0)) == 10


@pytest.mark.slow
def test_the_design_and_the_estimated_error_follow_the_distribution():
    narrow = {"distribution": "normal", "mean": 0.3, "sd": 0.05, "low": 0, "high": 1}
    points = stats.norm(0.3, 0.05).rvs((2000, 2), random_state=0)
    errors = {}
    for name, inputs in {"box": SQUARE, "narrow": dict.fromkeys(SQUARE, narrow)}.items():
        (study := jesloo.Study(inputs, [1, 2])).run(PAPER, budget=40)
        errors[name] = study.validate(points, PAPER[1](points.T)).nrmse
    assert errors["narrow"] < errors["box"] / 5
    assert 1 / 4 < study.estimated_nrmse() / errors["narrow"] < 4


@pytest.mark.slow
def test_a_threshold_on_one_of_several_outputs_with_noise_and_batches():
    rng = np.random.default_rng(0)

    def noisy(x):
        return {"a": np.sin(9 * x[1]), "b": x[0] + x[1] + 0.02 * rng.standard_normal()}

    goal = jesloo.Threshold(1.6, output="b")
    outputs = {"a": {}, "b": {"weight": 0}}
    study = jesloo.Study(SQUARE, [1], outputs=outputs, noise="constant", goal=goal)
    study.run([noisy], steps=20, batch_size=4)
    assert np.median(np.abs(steps_of(study).sum(axis=1) - 1.6)) < 0.1
    answer = study.answer()
    assert answer.side == "above"
    assert answer.interval[0] < 0.08 < answer.interval[1] < 0.1


@pytest.mark.slow
def test_matching_a_curve_keeps_the_true_input_and_rules_out_more_than_the_default():
    true = np.array([0.3, 0.6])
    seen = WING[1](true)
    curve = np.where(ALONG < 0.9, seen["pressure"], np.nan)
    goal = jesloo.Match({"lift": (seen["lift"], 0.005), "pressure": (curve, 0.003, 0.004)})
    excesses = []
    for aim in (None, goal):
        study = jesloo.Study(SQUARE, [1, 2], outputs=SEVERAL, goal=aim)
        study.run(WING, budget=32, batch_size=2)
        study.goal = goal
        assert study.implausibility([true])[0] < 3
        excesses.append((found := study.answer()).share * found.precision)
    assert excesses[1] < excesses[0] / 2


@pytest.mark.slow
@pytest.mark.parametrize("goal", [jesloo.Threshold(1.0), jesloo.Match({"y": (1.0, 0.05)}), None])
def test_a_compiled_campaign_chooses_as_a_study_does(goal):
    normal = {"distribution": "normal", "mean": 0.5, "sd": 0.2}
    simulators = [lambda x: jnp.sin(4 * x[0]) + x[1], lambda x: jnp.sin(4 * x[0]) + x[1] ** 2]
    options = {"feasible": lambda x: x[0] < 2 * x[1], "goal": goal}
    inputs = {"a": normal | {"low": 0, "high": 1}, "b": (0, 1)}
    (study := jesloo.Study(inputs, [1, 2], seed=1, **options)).run(
        simulators, steps=4, batch_size=2
    )
    found = jax.vmap(
        lambda key: jesloo.campaign(
            key,
            simulators,
            2,
            [1.0, 2],
            distributions=[normal, None],
            steps=4,
            batch_size=2,
            **options,
        )
    )(jax.vmap(jax.random.key)(jnp.arange(2)))
    assert_allclose(found.x[1, 1:], steps_of(study), atol=1e-5)


@pytest.mark.parametrize(
    ("goal", "options", "message"),
    [
        (lambda: 0.0, {}, "use a jesloo.Threshold"),
        (lambda: jesloo.Threshold(np.nan), {}, "finite number"),
        (lambda: jesloo.Threshold(0, side="under"), {}, '"below" or "above"'),
        (lambda: jesloo.Threshold(0), {"strategy": "esloo"}, "cannot follow a goal"),
        (lambda: jesloo.Threshold(0), {"outputs": SEVERAL}, "several outputs"),
        (lambda: jesloo.Threshold(0, "pressure"), {"outputs": SEVERAL}, "is an array"),
        (lambda: jesloo.Match({"drag": (1, 1)}), {}, "the outputs are"),
        (lambda: jesloo.Match({"y": 0.42}), {}, r"give its \(value, sd\)"),
        (lambda: jesloo.Match({"y": (1, 0)}), {}, "not both zero"),
        (lambda: jesloo.Match({"y": {"value": 1, "std": 1}}), {}, 'did you mean "sd"'),
        (lambda: jesloo.Match({"pressure": ([1, 2], 1)}), {"outputs": SEVERAL}, r"shape \(40,\)"),
    ],
)
def test_a_goal_that_cannot_work_is_refused_before_anything_is_stored(
    goal, options, message, tmp_path
):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Study(SQUARE, [1], goal=goal(), path=tmp_path / "study", **options)
    assert not (tmp_path / "study").exists()


def test_a_campaign_refuses_a_region_that_jax_cannot_trace():
    with pytest.raises(jesloo.InputError, match="for JAX to trace"):
        jesloo.campaign(
            jax.random.key(0), PAPER, 2, [1, 8], steps=1, feasible=lambda x: 0.1 < x[0] < 0.5
        )
