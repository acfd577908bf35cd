import base64
import re
import subprocess
import sys
from functools import partial
from html.parser import HTMLParser

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, PAPER, started

import jesloo
from jesloo import plots
from jesloo.study.analysis.estimate import ErrorEstimate
from jesloo.study.analysis.forecast import Forecast
from jesloo.study.analysis.report import page as report_page
from jesloo.study.analysis.report import verdicts
from jesloo.study.analysis.validation import Validation
from jesloo.study.files.run_tables import read_held_out
from jesloo.study.records.store import Store

NAMES = ['<script>alert("x")</script>', "$a_$ & 温度"]
REASON = "<img src=x onerror=alert(1)> {{ 7 * 7 }}"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def page_of(study, folder, **options):
    return Page(study.report(folder / "page.html", **options).read_text("utf-8"))


@pytest.mark.slow
def test_the_first_screen_says_how_much_one_more_refinement_would_change(tmp_path):
    def integral(x, steps):
        t = np.linspace(0, 1, steps + 1)
        return np.trapezoid(np.exp(x[0] * t) * np.cos(x[1] * t), t)

    outputs = {"area": {"unit": "m2"}}
    study = jesloo.Study(dict.fromkeys("ab", (1, 3)), [1, 2, 4], outputs=outputs, title="Sheet")
    study.run([partial(integral, steps=steps) for steps in (2, 4, 8)], budget=120)
    html = study.report(tmp_path / "page.html").read_text("utf-8")
    first = Page(html[html.index("<h1>") : html.index("<details>")])
    assert first.text.startswith("Sheet")
    assert "img" not in first.tags
    said = re.search(r"converging\?\s+Yes.* might change it by (\S+) m2", first.text)
    changes = [integral(x, 16) - integral(x, 8) for x in 1 + 2 * GRID[::13]]
    assert_allclose(float(said[1]), np.sqrt(np.mean(np.square(changes))), rtol=0.15)


@pytest.mark.slow
def test_a_result_that_arrives_while_the_report_is_written_is_left_for_the_next(
    tmp_path, monkeypatch
):
    def after_a_result(*arguments):
        study.add(2, [[0.123, 0.456]], [99.0])
        return forecasts(*arguments)

    study, forecasts = started(), report_page._forecasts
    before = page_of(study, tmp_path).text
    monkeypatch.setattr(report_page, "_forecasts", after_a_result)
    assert page_of(study, tmp_path).text == before
    assert study.runs[-1].y == 99


def test_the_report_stands_alone_leads_with_verdicts_and_keeps_users_text_as_text(tmp_path):
    def coarse(x):
        if study.spent == 3:
            raise RuntimeError(REASON)
        return PAPER[0](x)

    study = jesloo.Study(dict.fromkeys(NAMES, (0, 1)), [1, 8])
    study.run([coarse, PAPER[1]], steps=4)
    x = np.random.default_rng(0).random((20, 2))
    page = page_of(study, tmp_path, held_out=study.validate(x, PAPER[1](x.T)))
    assert "script" not in page.tags
    assert all(text in page.text for text in [*NAMES, REASON, "On 20 held-out runs"])
    headings = ["How accurate", "Should I go on", "Validation", "The design", "Failed runs"]
    assert sorted(headings, key=page.text.index) == headings
    assert len(page.sources) == 5
    for source in page.sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,"))[1:4] == b"PNG"
    summary = Page(study._repr_html_())
    assert "script" not in summary.tags
    assert f"spent {study.spent:g}" in summary.text


@pytest.mark.parametrize(
    ("told", "words"),
    [
        (0, "levels 1 and 2"),
        (9, "on level 2"),
        pytest.param(10, "too early", marks=pytest.mark.slow),
    ],
)
def test_a_study_that_has_barely_begun_says_so(tmp_path, told, words):
    study = jesloo.Study({"a": (0, 1), "b": (0, 1)}, [1, 8])
    for run in study.ask(12)[:told]:
        study.tell(run.id, PAPER[run.level - 1](run.x))
    assert words in page_of(study, tmp_path).text


@pytest.mark.slow
def test_the_command_reports_on_a_new_starter_study_and_overwrites_nothing(tmp_path):
    def jesloo_(*words):
        command = [sys.executable, "-m", "jesloo", *words]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    for words in (["new", "."], ["init", "study.toml", "--out", "out"], ["report", "out"]):
        assert jesloo_(*words).returncode == 0
    assert "no emulator yet" in (tmp_path / "out" / "report.html").read_text("utf-8")
    (tmp_path / "model.py").write_text("mine")
    assert jesloo_("new", ".").returncode == 2
    assert (tmp_path / "model.py").read_text() == "mine"


def test_a_held_out_table_gives_its_finished_top_level_runs(tmp_path):
    jesloo.Study({"a": (0, 1)}, [1, 8], path=tmp_path)
    ledger, table = Store.open(tmp_path).ledger, tmp_path / "runs.csv"
    table.write_text("Level;A;y\r\n1;0,1;5\r\n2;0,2;6\r\n2;0,3;\r\n2;0,4;NaN\r\n", "utf-8-sig")
    x, y = read_held_out(table, ledger)
    assert (x.tolist(), y["y"].tolist()) == ([[0.2]], [6])
    table.write_text("level,a,y\n1,0.1,5\n")
    with pytest.raises(jesloo.InputError, match="no finished run of level 2"):
        read_held_out(table, ledger)


def test_verdicts_follow_the_figures():
    def estimate(nrmse, own=None):
        return ErrorEstimate("y", nrmse, 1, own is not None, own or nrmse, own or nrmse, 0.4, 0.1)

    def forecast(nrmse):
        return Forecast("y", 200, nrmse, nrmse, (nrmse / 2, 2 * nrmse), (20, 0, 10))

    ones = np.ones(40)
    narrow, fair = (Validation(ones, 0 * ones, ones, sd * ones) for sd in (0.1, 1))
    assert "too narrow" in verdicts.accuracy(estimate(0.01), narrow, None)
    assert "too narrow" not in verdicts.accuracy(estimate(0.01), fair, None)
    assert "0.002, disagrees: go by the held-out" in verdicts.accuracy(
        estimate(0.01, 0.002), None, fair
    )
    assert "disagrees" not in verdicts.accuracy(estimate(0.01, 0.008), None, fair)
    assert verdicts.going_on(estimate(0.01), forecast(0.005)) == (
        "Yes, if you need more accuracy: a total spend of 200 would bring the error to about 0.5%"
        " (0.25% to 1%), with 20 more runs on level 1 and 10 on level 3."
    )
    assert "Expect little" in verdicts.going_on(estimate(0.01), forecast(0.009))
    assert "too few top-level results" in verdicts.going_on(estimate(np.inf), None)


@pytest.mark.slow
@pytest.mark.parametrize(("dimension", "shown"), [(1, {"x0"}), (12, {"x9", "x10", "x11"})])
def test_any_number_of_inputs_is_drawn_by_those_that_matter_most(tmp_path, dimension, shown):
    study = jesloo.Study({f"x{index}": (0, 1) for index in range(dimension)}, [1])
    study.run([lambda x: np.sin(2 * x[-3:]).sum()], steps=3)
    figure = plots.slices(study)
    labels = {label for axes in figure.axes for label in (axes.get_xlabel(), axes.get_ylabel())}
    assert labels - {"", "Output"} == shown
    assert "The emulator in detail" in page_of(study, tmp_path).text


def test_errors_are_compared_and_told_in_the_outputs_unit_whatever_the_held_out_range():
    study, x = jesloo.Study({"x": (0, 1)}, [1, 4, 16]), np.linspace(0, 1, 9)
    for level, offset in enumerate((6, 2, 0), start=1):
        study.add(level, x, 100 * np.sin(5 * x) + offset)
    near, own = np.linspace(0.26, 0.36, 8), study.estimated_error()
    for factor in (1, 4):  # Their range is a fiftieth of the whole.
        test = study.validate(near, study.mean(near) + factor * own.error)
        now = study.estimated_error(held_out=test)
        assert now.disagrees == (factor == 4)
        text = verdicts.convergence(study.levels(), now, "MPa")
        assert re.search(r"by about 2(\.0)? MPa, and the one before by 4(\.0)? MPa", text)
    measured, estimated = re.findall(r"([\d.e-]+) MPa", verdicts.accuracy(now, None, test, "MPa"))
    assert_allclose([float(measured), float(estimated)], [4 * own.error, own.error], rtol=0.06)
