"""The emulator as one file that needs only NumPy."""

import importlib.util
import json
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, PAPER, SQUARE, points_of
from scipy import stats
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

TEXT = '"""\'\\N{x} import os  # é'


def assert_alike(study, saved, points):
    for name in study.outputs:
        ours, theirs = (
            np.array([found[0], np.sqrt(found[1]), *ends])
            for found, ends in (
                (study.predict(points, output=name), study.interval(points, 0.9, output=name)),
                (saved["predict"](points, name), saved["interval"](points, 0.9, name)),
            )
        )
        assert_allclose(theirs, ours, rtol=0, atol=1e-6 * np.ptp(ours[0]))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    outputs = {"y": {"unit": TEXT}}
    path = tmp_path_factory.mktemp("saved") / "study"
    study = jesloo.Study(SQUARE, [1, 8], outputs=outputs, title=TEXT, path=path)
    study.run(PAPER, steps=6)
    return study


def test_it_predicts_as_the_study_does_at_runs_and_between_them(study, tmp_path):
    spec = importlib.util.spec_from_file_location("paper", study.save_emulator(tmp_path / "a.py"))
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    saved = vars(module)
    assert_alike(study, saved, np.vstack([GRID[::17], points_of(study.runs)]))
    assert (saved["TITLE"], saved["OUTPUTS"]["y"]["unit"]) == (TEXT, TEXT)
    assert_allclose(saved["OUTPUTS"]["y"]["nrmse"], study.estimated_nrmse(), rtol=0.01)
    frame = pd.DataFrame({"x2": [0.1, 0.7], "x1": 0.3})
    assert_allclose(saved["mean"](frame), study.mean(frame))
    with pytest.warns(UserWarning, match="x1 = 1.5, outside 0 to 1"):
        saved["predict"]([[1.5, 0.5]])
    with pytest.raises(ValueError, match="a row for each point"):
        saved["predict"]([[0.5, 0.5, 0.5]])


def test_the_command_writes_a_file_that_imports_only_numpy_and_has_the_measured_error(
    study, tmp_path
):
    x = GRID[::997]
    y = PAPER[1](x.T)
    pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "y": y}).to_csv(tmp_path / "t.csv")
    arguments = ["save-emulator", study.path, tmp_path / "m.py", "--held-out", tmp_path / "t.csv"]
    CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    script = (
        "import json, sys, m; mean = m.mean([0.2, 0.4])[0]\n"
        "print(json.dumps([mean, m.OUTPUTS['y'], list({'jax', 'scipy'} & {*sys.modules})]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    mean, about, imported = json.loads(done.stdout)
    assert (about["held_out_runs"], imported) == (len(x), [])
    assert_allclose(about["error"], np.sqrt(np.mean((study.mean(x) - y) ** 2)), rtol=0.01)
    assert_allclose(mean, study.mean([[0.2, 0.4]])[0])


def test_it_replaces_only_a_saved_emulator(study, tmp_path):
    (model := tmp_path / "model.py").write_text("def fine(x): ...")
    with pytest.raises(jesloo.InputError, match="would be lost"):
        study.save_emulator(model)
    assert model.read_text() == "def fine(x): ..."
    assert study.save_emulator(study.save_emulator(tmp_path / "again.py")).exists()


def test_a_mean_and_a_table_are_those_of_predict_and_interval(study):
    points = GRID[::501]
    table, (low, high) = study.table(points), study.interval(points)
    assert list(table) == ["y", "y_low", "y_high"]
    assert_allclose(list(table.values()), [study.predict(points)[0], low, high], atol=1e-9)
    text = "x1,x2\n0.2,0.4\n"
    printed = CliRunner().invoke(app, ["predict", str(study.path), "-", "--output", "all"], text)
    header, row = printed.stdout.split()
    assert header == "x1,x2,y,y_low,y_high"
    assert_allclose(
        np.array(row.split(",")[2:], float), np.ravel(list(study.table([[0.2, 0.4]]).values()))
    )


@pytest.mark.parametrize("options", [{}, {"mean": "linear", "kernel": ["matern72", "auto"]}])
def test_the_papers_emulator_is_saved_too(tmp_path, options):
    study = jesloo.Study(SQUARE, [1, 8], strategy="esloo", **options)
    for level, x in ((1, GRID[5::700]), (2, GRID[40::1300])):
        study.add(level, x, PAPER[level - 1](x.T))
    assert_alike(study, runpy.run_path(str(study.save_emulator(tmp_path / "e.py"))), GRID[::37])


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["none", "constant"])
def test_choices_scales_bounds_curves_and_three_levels_are_saved(tmp_path, noise):
    def level(x, error):
        kind, rate, _, gust = x
        curve = (1 + kind) * np.exp(-rate * np.linspace(0, 1, 9)) + error * rate
        return {
            "decay": curve,
            "share": np.tanh(rate + error) ** 2,
            "load": np.exp(kind + np.arcsinh(gust)),
        }

    rate = {"low": 0.1, "high": 5, "scale": "log"}
    inputs = {TEXT: ["a", TEXT, "c"], "rate": rate, "fixed": (2, 2), "gust": stats.t(3)}
    outputs = {"decay": {"shape": [9], "modes": 3}, "share": {"low": 0, "high": 1}, "load": {}}
    study = jesloo.Study(inputs, [1, 2, 4], outputs=outputs, noise=noise)
    study.run([lambda x, error=error: level(x, error) for error in (0.1, 0.03, 0)], steps=0)
    rng = np.random.default_rng(0)
    points = {
        TEXT: ["c", TEXT] * 50,
        "rate": rng.uniform(0.1, 5, 100),
        "fixed": 2,
        "gust": rng.normal(size=100),
    }
    assert_alike(study, runpy.run_path(str(study.save_emulator(tmp_path / "e.py"))), points)


def test_saving_again_keeps_the_files_mode(tmp_path):
    study, x = jesloo.Study({"x": (0, 1)}, [1]), np.linspace(0, 1, 6)
    study.add(1, x, x**2)
    study.save_emulator(tmp_path / "it.py").chmod(0o600)
    assert study.save_emulator(tmp_path / "it.py").stat().st_mode & 0o777 == 0o600
