"""The simulator is a plane, so that each answer is known exactly."""

import csv
import json
import re
import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

INPUTS = {"a": stats.norm(5, 3), "b": stats.norm(0, 4)}
OUTPUT = stats.norm(5, 5)


def plane(x):
    return x[0] + x[1]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, goal = tmp_path_factory.mktemp("plane"), jesloo.Threshold(OUTPUT.ppf(1e-6))
    jesloo.Study(INPUTS, [1], goal=goal, path=folder).run([plane], steps=8)
    return folder


@pytest.fixture
def study(finished, tmp_path):
    return jesloo.Study.open(shutil.copytree(finished, tmp_path / "s"))


def holds(interval, value):
    return np.all((interval[0] <= value) & (value <= interval[1]))


@pytest.mark.parametrize(("side", "chance"), [("below", 1e-6), ("above", 0.3)])
def test_a_probability_is_right_down_to_one_in_a_million(study, side, chance):
    found = study.probability(**{side: (OUTPUT.ppf if side == "below" else OUTPUT.isf)(chance)})
    assert found.value == pytest.approx(chance, rel=0.01)
    assert holds(found.interval, chance)
    assert 0 < found.sampling_error < found.interval[1] - found.interval[0] < 0.1 * chance


def test_an_event_that_never_happens_has_a_bound(study):
    found = study.probability(above=1e3)
    assert (found.value, found.points.shape, found.precision) == (0, (0, 2), np.inf)
    assert 0 < found.interval[1] < 1e-8


@pytest.mark.slow
def test_a_rough_emulator_gives_a_wide_interval_and_accuracy_stops_once_it_is_narrow():
    study = jesloo.Study(INPUTS, [1], goal=jesloo.Threshold(10, side="above"))
    distance = [lambda x: np.hypot(x[0] - 5, 0.75 * x[1])]
    study.run(distance, steps=0)
    assert study.answer().precision > 0.2
    assert study.run(distance, accuracy=0.05, budget=32) == "accuracy"
    assert (found := study.answer()).precision <= 0.05
    assert holds(found.interval, stats.chi2(2).sf(100 / 9))


@pytest.mark.slow
def test_accuracy_waits_until_three_runs_have_confirmed_a_probability(tmp_path):
    """A plane's emulator is precise at once. A reopened study judges as the first did."""
    study = jesloo.Study(INPUTS, [1], goal=jesloo.Threshold(15), path=tmp_path)
    assert study.run([plane], accuracy=0.1, steps=2) == "steps"
    assert study.answer().precision < 0.1
    assert study.run([plane], accuracy=0.1, steps=9) == "accuracy"
    assert [run.step for run in study.runs if run.step] == [1, 2, 3]
    reopened = jesloo.Study.open(tmp_path)
    assert reopened.run([plane], accuracy=0.1, steps=9) == "accuracy"
    assert [run.status for run in reopened.runs] == ["finished"] * len(study.runs)


def test_propagation_gives_the_mean_the_spread_and_quantiles(study):
    found = study.propagate()
    assert_allclose([found.mean, found.sd], [5, 5], rtol=2e-3)
    assert_allclose(found.quantile([0.05, 0.5]), OUTPUT.ppf([0.05, 0.5]), atol=0.1)
    assert holds(found.mean_interval, 5)
    assert holds(found.quantile_interval(0.95), OUTPUT.ppf(0.95))
    assert isinstance(found.quantile(0.5), float)


def test_sobol_indices_follow_the_distributions(study):
    found = study.sensitivity()
    assert_allclose(found.first, [9 / 25, 16 / 25], atol=0.01)
    assert_allclose(found.effect[1], 5 + found.grid[1], atol=0.05)


@pytest.mark.slow
def test_answers_are_conditional_on_the_feasible_region():
    study = jesloo.Study(INPUTS, [1], feasible=lambda x: plane(x) > 5)
    study.run([plane], steps=4)
    assert study.probability(above=OUTPUT.isf(0.01)).value == pytest.approx(0.02, rel=0.02)
    assert study.propagate().mean == pytest.approx(stats.halfnorm(5, 5).mean(), rel=0.01)


def test_implausibility_is_the_misfit_over_every_deviation_together(study):
    study.goal = jesloo.Match({"y": (8.0, 0.3, 0.4)})
    points = np.array([[1.0, 2], [5, 3], [20, 20]])
    mean, variance = study.predict(points)
    assert_allclose(study.implausibility(points), np.abs(mean - 8) / np.sqrt(variance + 0.25))


def test_plausible_inputs_follow_the_distribution_within_a_thin_band(study):
    study.goal = jesloo.Match({"y": (8.0, 0.01)})
    points = study.plausible(500)
    assert len(np.unique(points, axis=0)) == 500
    assert study.implausibility(points).max() <= 3
    # Given the sum, a is normal with mean 5 + 3 * 9 / 25, and deviation 12 / 5.
    assert_allclose([points[:, 0].mean(), points[:, 0].std()], [6.08, 2.4], atol=0.35)
    assert study.answer().share == pytest.approx(0.06 * OUTPUT.pdf(8), rel=0.2)


def test_it_says_so_if_nothing_matches(study, caplog):
    study.goal = jesloo.Match({"y": (500.0, 0.1)})
    assert study.plausible(10).shape == (0, 2)
    assert "Nothing matches" in caplog.text
    assert study.run([plane], accuracy=0.1, steps=20) == "accuracy"
    done = CliRunner().invoke(app, ["plausible", str(study.path)])
    assert (done.exit_code, done.stdout) == (1, "a,b\n")


def test_every_question_can_be_asked_on_the_command_line(study):
    def cli(command, *arguments, stdin=None):
        done = CliRunner().invoke(app, [command, str(study.path), *arguments], stdin)
        assert done.exit_code == 0, done.exception
        return done.stdout

    assert json.loads(cli("probability", "--below", "-5"))["value"] == pytest.approx(0.02275, 0.01)
    found = json.loads(cli("propagate", "--quantile", "0.5"))
    assert_allclose([found["sd"]["value"], found["quantiles"]["0.5"]["value"]], 5, atol=0.1)
    cli("goal", "--threshold", "15")
    assert "y is above 15 is 0.022" in cli("goal")
    cli("goal", "--match", "y=8,0.3,0.4")
    header, *rows = csv.reader(cli("plausible", "-n", "5").splitlines())
    assert (header, len(rows)) == (["a", "b"], 5)
    scored = cli("implausibility", "-", stdin="b,a\n4,5\n").splitlines()[1].split(",")
    assert_allclose(list(map(float, scored)), [5, 4, 2], rtol=1e-3)
    cli("goal", "--clear")
    assert study.goal is None


def test_an_output_that_is_observed_twice_is_refused(study):
    before, twice = study.goal, ["--match", "y=8,0.3", "--match", "y=9,0.3"]
    done = CliRunner().invoke(app, ["goal", str(study.path), *twice])
    assert "--match has y twice" in str(done.exception)
    assert study.goal == before


def test_a_config_has_distributions_a_region_and_observations_from_a_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "limits.py").write_text("def holds(x): return x[0] > 5")
    (tmp_path / "seen.csv").write_text("t;v\n0;1,0\n2;3,0\n")
    config = """
        feasible = "limits:holds"
        inputs.a = { distribution = "normal", mean = 5, sd = 3 }
        outputs = { drag = {}, v = { shape = [3] } }
        levels = [{ cost = 1 }]
        [goal]
    """
    match = """
        match.drag = [0.42, 0.01]
        match.v = { file = "seen.csv", column = "v", against = "t", span = [0, 2], sd = 0.1 }
    """
    goals = {match: jesloo.Match({"drag": (0.42, 0.01), "v": ([1, 2, 3], 0.1)}), "": None}
    goals['threshold = 2\noutput = "drag"'] = jesloo.Threshold(2, "drag")
    for text, goal in goals.items():
        (tmp_path / "c.toml").write_text(config + text)
        CliRunner().invoke(app, ["init", "c.toml", "--out", "s"], catch_exceptions=False)
        assert jesloo.Study.open("s").goal == goal
    asked = CliRunner().invoke(app, ["ask", "s", "-n", "4"]).stdout.splitlines()[1:]
    assert [float(row.split(",")[2]) > 5 for row in asked] == [True] * 4


@pytest.mark.slow
def test_an_array_is_propagated_element_by_element():
    factors = np.array([1.0, 2, -3])
    study = jesloo.Study(INPUTS, [1], outputs={"v": {"shape": [3]}})
    study.run([lambda x: plane(x) * factors], steps=2)
    found = study.propagate()
    assert_allclose([found.mean, found.sd], [5 * factors, 5 * np.abs(factors)], rtol=0.02)
    assert found.quantile([0.1, 0.5]).shape == (2, 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("goal", "opening"),
    [
        (jesloo.Threshold(20), "How likely is y to be above 20?"),
        (jesloo.Match({"y": (8, 0.5)}), "Which inputs match the observations?"),
        (jesloo.Match({"y": (800, 0.5)}), "Which inputs match the observations?"),
    ],
)
def test_the_report_opens_with_the_answer_and_its_picture(goal, opening, tmp_path):
    study = jesloo.Study(INPUTS, [1], goal=goal, feasible=lambda x: x[0] > x[1] + 6)
    study.run([plane], steps=3)
    page = study.report(tmp_path / "report.html").read_text()
    assert re.search("<dt>(.*)</dt>", page)[1] == opening
    assert re.search('<img alt="(.*?)"', page)[1] == "The answer over the inputs"
    assert "How uncertain is the output?" in page


@pytest.mark.slow
def test_the_emulator_in_jax_agrees_on_a_heavy_tailed_input():
    study = jesloo.Study({"a": stats.t(2), "b": stats.lognorm(1)}, [1])
    study.run([lambda x: np.arctan(x[0]) + np.log(x[1])], steps=10)
    points = np.array([[0.5, 1], [-2, 3]])
    assert_allclose(study.emulator()(points), study.predict(points)[0], rtol=1e-7)
    assert_allclose(study.predict(points)[0], np.arctan([0.5, -2]) + np.log([1, 3]), atol=0.1)
