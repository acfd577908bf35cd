"""A user's model in a study."""

import json
import shutil
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import DENSE, GRID, PAPER, SEVERAL, SQUARE, WING, Dense, nrmse, points_of
from scipy.spatial.distance import pdist
from typer.testing import CliRunner

import jesloo
from jesloo import emulators
from jesloo.cli.main import app

KEY = jax.random.key(0)
CONFIG = """\
steps = 2
model = "nonlinear:model"
inputs = { x1 = [0, 1], x2 = [0, 1] }
levels = [
    { cost = 1, function = "jesloo.problems.paper:coarse" },
    { cost = 8, function = "jesloo.problems.paper:fine" },
]
"""


def wave(x):
    return np.sin(8 * np.pi * x[0])


def squared(x):
    """Perdikaris et al.'s example, which no multiple of the level below resembles."""
    return (x[0] - 2**0.5) * wave(x) ** 2


@pytest.mark.core
def test_the_nonlinear_model_finds_a_threshold_in_batches():
    grid, goal, wrong, covered = np.linspace(0, 1, 1000)[:, None], jesloo.Threshold(-0.4), [], []
    for seed in range(5):
        study = jesloo.Study({"x": (0, 1)}, [1, 8], model=nonlinear.model, goal=goal, seed=seed)
        study.run([wave, squared], budget=160, batch_size=4)
        (low, high), y = study.interval(grid), squared(grid.T)
        wrong.append(np.mean((study.mean(grid) > -0.4) != (y > -0.4)))
        covered.append(np.mean((low <= y) & (y <= high)))
    assert np.median(wrong) < 0.02
    assert np.median(covered) > 0.8


def test_a_study_reports_and_steers_by_the_users_own_emulator():
    study = jesloo.Study(SQUARE, [1, 8], model=DENSE)
    study.run(PAPER, steps=3)
    on = [[run for run in study.runs if run.level == level] for level in (1, 2)]
    runs = emulators.Runs.of(list(map(points_of, on)), [[run.y for run in each] for each in on])
    mean, variance = Dense.fit(KEY, runs, None).predict(GRID[::97], 2)
    assert_allclose(study.predict(GRID[::97]), [mean, variance], atol=1e-6)
    assert_allclose(study.interval(GRID[::97])[1], mean + 1.959964 * variance**0.5, atol=1e-4)
    batch = [run for run in study.ask(4) if not run.partner]
    assert pdist(points_of(batch)).min() > 0.05


@pytest.mark.core
def test_a_campaign_scores_the_users_emulator_and_picks_as_a_study_does():
    found = jesloo.campaign(KEY, PAPER, 2, [1, 8], steps=5, model=DENSE, test_points=GRID)
    study = jesloo.Study(SQUARE, [1, 8], model=DENSE)
    study.run(PAPER, steps=5)
    picks = [run for run in study.runs if run.step and not run.partner]
    assert_allclose(found.x[1:], points_of(picks), atol=1e-4)
    assert_allclose(found.nrmse[-1], nrmse(study), rtol=1e-3)


def test_each_fit_is_given_the_last():
    class Counted(NamedTuple):
        dense: Dense
        fits: jax.Array

        def predict(self, points, level):
            return self.dense.predict(points, level)

        def covariance(self, a, b, levels):
            return self.dense.covariance(a, b, levels)

    def fit(key, runs, previous):
        return Counted(Dense.fit(key, runs, None), 1 if previous is None else previous.fits + 1)

    sampler, x = jesloo.design.sampler([1.0], "loogain", model=emulators.model(fit)), GRID[::999]
    state = sampler.init(KEY, [x], [x[:, 0]], capacity=16)
    assert sampler.fit(sampler.fit(state)).emulator.fits == 3


@pytest.mark.core
def test_several_outputs_and_the_report_work_with_it(tmp_path):
    study = jesloo.Study(SQUARE, [1, 4], outputs=SEVERAL, model=nonlinear.model, path=tmp_path)
    study.run(WING, steps=12, batch_size=3)
    points = GRID[::41]
    for name in ("lift", "drag", "pressure"):
        y = np.array([WING[1](x)[name] for x in points])
        assert study.validate(points, y, output=name).nrmse < 0.05
    assert_allclose(study.mean(points, output="mass"), 3)
    page = Path(study.report()).read_text("utf-8")
    assert "Should I go on" in page
    assert " nan" not in page.lower()


def test_a_folder_without_its_model_is_not_predicted_by_another(tmp_path):
    study = jesloo.Study(SQUARE, [1, 8], model=DENSE, path=tmp_path)
    study.run(PAPER, steps=1)
    wanted = study.mean(GRID[::999])
    with pytest.raises(jesloo.InputError, match="built-in"):
        study.save_emulator(tmp_path / "emulator.py")
    del study
    assert len(jesloo.Study.open(tmp_path).runs) >= 13
    with pytest.raises(jesloo.InputError, match="model"):
        jesloo.Study.open(tmp_path).predict(GRID[:1])
    with pytest.raises(jesloo.InputError, match="model"):
        jesloo.Study(SQUARE, [1, 8], path=tmp_path)
    assert_allclose(
        jesloo.Study(SQUARE, [1, 8], model=DENSE, path=tmp_path).mean(GRID[::999]), wanted
    )


@pytest.mark.core
def test_a_config_names_it(tmp_path):
    shutil.copy(nonlinear.__file__, tmp_path)
    (config := tmp_path / "study.toml").write_text(CONFIG)
    done = CliRunner().invoke(app, ["run", str(config), "--out", str(tmp_path / "out")])
    assert done.exit_code == 0, done.output
    assert "rho" not in done.output
    first = json.loads((tmp_path / "out" / "journal.jsonl").read_text().splitlines()[0])
    assert "custom" in json.dumps(first)


class Branching(Dense):
    def predict(self, points, level):
        return super().predict(points, 1 if level == 1 else 2)


class MeanOnly(Dense):
    def predict(self, points, level):
        return super().predict(points, level)[0]


class Transposed(Dense):
    def covariance(self, a, b, levels):
        return super().covariance(b, a, levels)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (lambda key, runs, previous: jnp.zeros(3), {}, "needs predict"),
        (lambda key, runs, previous: runs.x[runs.mask], {}, "the model's fit"),
        (Branching.fit, {}, "jnp.where"),
        (MeanOnly.fit, {}, "a pair"),
        (Transposed.fit, {}, "covariance gives the shape"),
        (Dense.fit, {"strategy": "esloo"}, "needs loo"),
        (Dense.fit, {"strategy": "mice"}, "needs hyperparameters"),
        (Dense.fit, {"rho": 1.0}, "rho is for the built-in models"),
    ],
)
def test_a_model_that_cannot_work_is_told_why_before_any_run(fit, options, message, tmp_path):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Study(SQUARE, [1, 8], model=emulators.model(fit), path=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
