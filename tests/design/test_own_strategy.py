"""A score function from outside the package."""

import csv
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, PAPER, SEVERAL, SQUARE, WING, nrmse, paper_state, points_of, random_points
from scipy.spatial.distance import pdist

import jesloo
from jesloo import criteria, design, gp
from jesloo.problems.paper import fine

KEY = jax.random.key(0)
KINKED = [lambda x: fine(x) + jnp.abs(x[0] - 0.4) + jnp.sin(9 * x[1]), fine]


def local_gain(emulator, x, level):
    shared = emulator.covariance(x[None], x[None], (None, level))[0, 0]
    return jnp.log(shared**2 / emulator.predict(x[None], level)[1][0])


def towards(target, x, level):
    return -jnp.sum((x - target) ** 2)


def test_the_step_maximises_the_prepared_score_per_unit_cost():
    def anywhere(emulator, key):
        return jax.random.uniform(key, emulator.xs.shape[-1:])

    mine = design.strategy(towards, anywhere, model="differences", upper_share=0)
    sampler = design.sampler([2.0, 8.0], mine, rho=1.0)
    state = paper_state(sampler, random_points(0, [8, 4]))
    (first, info), (other, _) = (sampler.propose(jax.random.key(seed), state) for seed in (0, 1))
    assert_allclose(info.scores, -np.log([2, 10]), atol=1e-4)
    assert_allclose(info.points[1], first.x, atol=1e-6)
    assert np.linalg.norm(first.x - other.x) > 0.05


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda _, x, level: x[0] if level == 1 else 0, "jnp.where"),
        (lambda _, x, level: x, "shape"),
    ],
)
def test_a_score_that_cannot_work_is_told_why(score, message):
    sampler = design.sampler([2.0, 8.0], design.strategy(score, model="differences"), rho=1.0)
    with pytest.raises(jesloo.InputError, match=message):
        sampler.propose(KEY, paper_state(sampler, random_points(0, [8, 4])))


@pytest.mark.core
def test_es_loo_from_public_functions_is_the_built_in_one():
    def fit_e(emulator, key):
        errors = criteria.top_level_error(emulator.posteriors, emulator.rho)
        e = jnp.stack([criteria.e_statistic(*error) for error in errors])
        fit = jax.vmap(lambda *level: gp.fit(*level, bounds=(0.16475, 1.0)))
        return emulator, e, fit(emulator.xs, e, emulator.masks)

    def pei(prepared, x, level):
        emulator, e, params = prepared
        xs, mask = emulator.xs[level - 1], emulator.masks[level - 1]
        return criteria.log_pei(x[None], xs, e[level - 1], params[level - 1], mask=mask)

    def best(strategy):
        sampler = design.sampler([1.0, 8.0], strategy, rho=1.0)
        return sampler.propose(KEY, paper_state(sampler, random_points(0, [14, 7])))[1]

    ours, built_in = best(design.strategy(pei, fit_e, "differences", upper_share=0)), best("esloo")
    assert_allclose(ours.scores, built_in.scores, atol=0.01)
    assert_allclose(ours.points, built_in.points, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["cokriging", "differences"])
def test_its_batches_spread_and_a_campaign_chooses_as_a_study_does(model):
    options = {"strategy": design.strategy(local_gain, model=model), "initial_design": "lhs"}
    study = jesloo.Study(SQUARE, [1, 2], **options)
    study.run(KINKED, steps=0)
    before = nrmse(study)
    study.run(KINKED, steps=18, batch_size=6)
    runs = [run for run in study.runs if run.step and not run.partner]
    for level in (1, 2):
        batch = [run for run in runs[:6] if run.level == level]
        assert len(batch) < 2 or pdist(points_of(batch)).min() > 0.1
    assert nrmse(study) < before
    assert_allclose(study.explain(1).scores, sum(study.explain(1).parts.values()))
    found = jesloo.campaign(KEY, KINKED, 2, [1.0, 2.0], steps=6, batch_size=6, **options)
    assert_allclose(found.x[1:], points_of(runs[:6]), atol=1e-4)


@pytest.mark.slow
def test_it_works_with_several_outputs_and_noise():
    mine = design.strategy(local_gain)
    study = jesloo.Study(SQUARE, [1, 8], outputs=SEVERAL, noise="constant", strategy=mine)
    study.run(WING, steps=4, batch_size=2)
    assert np.isfinite(study.explain().scores).all()
    truth = [WING[1](x)["lift"] for x in GRID[::500]]
    assert_allclose(study.predict(GRID[::500], output="lift")[0], truth, atol=0.3)


MODULE = """
import jax.numpy as jnp
from jesloo import design

def near_the_middle(emulator, x, level):
    return jnp.log(emulator.predict(x[None], level)[1][0]) - 300 * jnp.sum((x - 0.5) ** 2)

mine = design.strategy(near_the_middle, model="differences")
"""
CONFIG = """
strategy = "%s"
steps = 3
initial_design = "lhs"
inputs = { x1 = [0, 1], x2 = [0, 1] }
levels = [
    { cost = 1, function = "jesloo.problems.paper:coarse" },
    { cost = 8, function = "jesloo.problems.paper:fine" },
]
"""


def command(folder, name, text, *words):
    (folder / "own_strategy.py").write_text(MODULE)
    (folder / "config.toml").write_text(text)
    line = [sys.executable, "-m", "jesloo", name, folder / "config.toml", *words]
    return subprocess.run(line, capture_output=True, text=True)


@pytest.mark.core
def test_a_config_names_it_and_its_folder_then_predicts_but_does_not_choose(tmp_path):
    done = command(tmp_path, "run", CONFIG % "own_strategy:mine", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    study = jesloo.Study.open(tmp_path / "out")
    assert np.abs(points_of(run for run in study.runs if run.step) - 0.5).max() < 0.2
    top = points_of(run for run in study.runs if run.level == 2)
    assert_allclose(study.predict(top)[0], PAPER[1](top.T), atol=1e-4)
    with pytest.raises(jesloo.InputError, match="a strategy of your own"):
        study.ask()


def test_a_config_that_names_a_bare_function_is_told_what_to_do(tmp_path):
    done = command(tmp_path, "run", CONFIG % "own_strategy:near_the_middle")
    assert done.returncode == 2
    assert "jesloo.design.strategy" in done.stderr


@pytest.mark.slow
def test_a_sweep_names_it(tmp_path):
    text = """
    problems = ["paper"]
    strategies = [{ name = "own_strategy:mine", upper_share = 0.95 }]
    initial_design = "lhs"
    seeds = 2
    steps = 3
    """
    done = command(tmp_path, "sweep", text, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    with (tmp_path / "out" / "results.csv").open() as file:
        rows = [
            (row["strategy"], row["level"]) for row in csv.DictReader(file) if row["step"] != "0"
        ]
    assert rows == [("own_strategy:mine upper_share=0.95", "2")] * 6


@pytest.mark.parametrize(
    "options", [{"model": "kriging"}, {"partners": "never"}, {"upper_share": 2}, {"prepare": 1}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(jesloo.InputError, match=next(iter(options))):
        design.strategy(local_gain, **options)


def no_score(emulator, x, level):
    return jnp.log(-1 - x[0])


def test_a_score_that_is_nan_everywhere_chooses_nothing():
    strategy = design.strategy(no_score)
    sampler = design.sampler([1, 8], strategy)
    assert not sampler.propose(KEY, paper_state(sampler, random_points(0, [8, 4])))[0].valid
    study = jesloo.Study(SQUARE, [1, 8], strategy=strategy)
    with pytest.raises(jesloo.InputError, match="NaN"):
        study.run(PAPER, steps=3)
    assert not any(run.step for run in study.runs)
