"""Tables of finished runs as problems, and sweeps that compare models."""

import csv
import re
from pathlib import Path

import matplotlib.figure
import nonlinear
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import Dense, random_points
from scipy import integrate, stats

import jesloo
from jesloo import emulators, plots
from jesloo.sweeps.sweep import run_sweep
from jesloo.sweeps.table_problem import read_finished

TABLES = Path(__file__).parents[2] / "configs" / "tables"
POINTS = np.round(random_points(0, [60])[0] * [10, 0.1] + [5, 0], 4)
VALUES = np.round([[np.sin(a / 3), 1.2 * np.sin(a / 3) + 5 * b] for a, b in POINTS], 6)
WIDE = "span,gap,y1,y2\n" + "".join(f"{a},{b},{c},{d}\n" for a, b, c, d in np.c_[POINTS, VALUES])
CONFIG = """\
problems = [{ name = "mine", table = "runs.csv", costs = [1, 4] }]
strategies = [{ name = "ivar", model = "oracles:DENSE", label = "dense" }]
seeds = 2
steps = 6
"""


def rows_of(table):
    return list(csv.DictReader(table.read_text().splitlines()))


def swept(folder, config):
    (folder / "sweep.toml").write_text(config)
    return run_sweep(folder / "sweep.toml", folder / "out").parent


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    (folder := tmp_path_factory.mktemp("table")).joinpath("runs.csv").write_text(WIDE)
    return swept(folder, CONFIG)


def test_the_rows_that_were_not_chosen_measure_the_strategys_own_model(out):
    unit, chosen = (POINTS - POINTS.min(0)) / np.ptp(POINTS, axis=0), [[], []]
    for row in filter(lambda row: row["seed"] == "1", rows_of(out / "points.csv")):
        at, level = POINTS.tolist().index([float(row["x1"]), float(row["x2"])]), int(row["level"])
        assert float(row["y"]) == pytest.approx(VALUES[at, level - 1])
        for index in range(level - 1 - int(row["partner"]), level):
            chosen[index] += [at] * (at not in chosen[index])
    runs = emulators.Runs.of(
        [unit[at] for at in chosen], list(map(VALUES.T.__getitem__, enumerate(chosen)))
    )
    left = np.setdiff1d(np.arange(60), chosen[0] + chosen[1])
    (mean, variance), y = (
        map(np.array, Dense.fit(None, runs, None).predict(unit[left], 2)),
        VALUES[left, 1],
    )
    grid = np.linspace(-8, 8, 160_001)[:, None]
    squares = (stats.norm.cdf(grid, mean, variance**0.5) - (grid >= y)) ** 2
    width, last = np.ptp(VALUES[:, 1]), rows_of(out / "results.csv")[-1]
    assert float(last["nrmse"]) == pytest.approx(np.sqrt(np.mean((mean - y) ** 2)) / width, 1e-4)
    assert float(last["coverage"]) == pytest.approx(
        np.mean(np.abs(mean - y) < 1.96 * variance**0.5)
    )
    crps = integrate.trapezoid(squares, grid, axis=0).mean() / width
    assert float(last["crps"]) == pytest.approx(crps, 0.02)


def test_compare_takes_a_metric_and_draws_on_given_axes(out):
    (found,) = jesloo.compare(out, metric="crps")
    figure = matplotlib.figure.Figure()
    assert plots.comparison(found, axes := figure.subplots()) is figure
    assert "CRPS" in axes.get_title()
    stored = [float(row["crps"]) for row in rows_of(out / "results.csv") if row["seed"] == "1"]
    assert_allclose(found.curves["dense"][1].error, stored)
    with pytest.raises(jesloo.InputError, match="metric"):
        jesloo.compare(out, metric="rmse")


def long_form():
    rows = [(2 - at, *x, y[1 - at]) for x, y in zip(POINTS, VALUES, strict=True) for at in (0, 1)]
    return "Level;Span;Gap;Y\n" + "".join(";".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (long_form(), (None, None)),
        ("My runs\n\n" + WIDE.replace("\n", "\r\n"), (None, None)),
        (WIDE.replace("y1,y2", "coarse,fine"), (None, ["coarse", "fine"])),
        ("note," + WIDE.replace("\n", "\nok,").removesuffix("ok,"), (["span", "gap"], None)),
    ],
    ids=["long", "title", "named values", "named inputs"],
)
def test_each_form_of_a_table_reads_the_same(tmp_path, text, names):
    (tmp_path / "runs.csv").write_text(text, newline="")
    found = read_finished(tmp_path / "runs.csv", 2, *names)
    assert_array_equal(np.c_[found.points, found.values], np.c_[POINTS, VALUES])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (WIDE.replace("y2", "fine"), "y2"),
        (WIDE.replace("gap", "y3"), "costs has 2 levels"),
        (WIDE + WIDE.splitlines()[3], "2 runs on level 1"),
        (long_form().rsplit("\n", 2)[0], "0 runs on level 1"),
        (long_form() + "3;5;0;1", "level is not from 1 to 2"),
        (WIDE + "nan,0,1,1", "an input is not a number"),
    ],
    ids=range(6),
)
def test_a_table_with_no_single_reading_is_refused(tmp_path, text, message):
    (tmp_path / "runs.csv").write_text(text)
    with pytest.raises(jesloo.InputError, match=message):
        read_finished(tmp_path / "runs.csv", 2, None, None)


@pytest.mark.core
def test_every_model_learns_a_real_simulator_from_its_table(tmp_path):
    shipped = Path(nonlinear.__file__).with_name("models.toml").read_text()
    config = re.sub(r'.*name = "(?!frame).*table = .*\n', "", shipped)
    (found,) = jesloo.compare(swept(tmp_path, config.replace("../configs/tables", str(TABLES))))
    assert list(found.errors) == ["cokriging", "differences", "nonlinear"]
    assert all(band.median[-1] < band.median[0] for band in found.errors.values())
    assert found.errors["cokriging"].median[-1] < 0.05


@pytest.mark.peer
@pytest.mark.parametrize("path", sorted(TABLES.glob("*.csv")), ids=lambda path: path.stem)
def test_a_stored_table_has_what_its_solver_gives(path):
    from suites import problem_of

    problem, row = problem_of(path.stem), np.loadtxt(path, delimiter=",", skiprows=1)[1000]
    x, values = np.split(row, [problem.dimension])
    assert_allclose([level(x) for level in problem.simulators], values, rtol=1e-4)
