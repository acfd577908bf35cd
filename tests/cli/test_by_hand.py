import csv
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import PAPER
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

CONFIG = """
budget = 60
inputs = { "=débit, [b]" = [0, 1], x2 = [0, 1] }
levels = [{ cost = 1 }, { cost = 8 }]
"""


@pytest.fixture
def cli(tmp_path, monkeypatch):
    def cli(*arguments, stdin=None):
        return CliRunner().invoke(app, arguments, stdin, catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "c.toml").write_text(CONFIG, "utf-8")
    cli("init", "c.toml", "--out", "s")
    return cli


def rows(result):
    return list(csv.reader(result.stdout.splitlines()))


def spend(cli):
    while asked := rows(last := cli("ask", "s", "-n", "5"))[1:]:
        lines = [f"{id},{PAPER[int(level) - 1](np.array(x, float))}" for id, level, *x in asked]
        cli("tell", "s", "-", stdin="\n".join(["id,y", *reversed(lines)]))
    return last


def test_a_study_by_hand_keeps_to_its_budget_goes_on_and_can_be_moved(cli, tmp_path):
    assert "budget of 60 covers no further point" in spend(cli).stderr
    (tmp_path / "c.toml").write_text(CONFIG.replace("60", "63"), "utf-8")
    cli("init", "c.toml", "--out", "s")
    spend(cli)
    study, status = jesloo.Study.open("s"), json.loads(cli("status", "s", "--json").stdout)
    finished = [sum(run.level == level for run in study.runs) for level in (1, 2)]
    assert [status[key] for key in ("spent", "finished", "pending", "failed")] == [
        63,
        finished,
        0,
        0,
    ]

    exported = cli("export", "s")
    assert rows(exported)[0] == ["id", "level", "'=débit, [b]", "x2", "y", "status", "cost"]
    assert "Stored 0 results" in cli("tell", "s", "-", stdin=exported.stdout).stderr
    cli("init", "c.toml", "--out", "moved")
    cli("tell", "moved", "-", stdin=exported.stdout)
    assert cli("export", "moved").stdout == exported.stdout

    header, row = rows(cli("predict", "s", "-", stdin="x2;=débit, [b]\n0,25;0,5\n"))
    mean, variance = study.predict([[0.5, 0.25]])
    assert header == ["'=débit, [b]", "x2", "mean", "sd"]
    assert_array_equal(list(map(float, row)), [0.5, 0.25, *mean, *variance**0.5])
    header, row = rows(cli("predict", "s", "-", "--interval", "0.9", stdin=exported.stdout))[:2]
    assert header[-2:] == ["low", "high"]
    ends = study.interval([list(map(float, row[:2]))], 0.9)
    assert_allclose(list(map(float, row[-2:])), np.ravel(ends))


def test_a_configs_transform_reaches_the_study(cli, tmp_path):
    (tmp_path / "log.toml").write_text('transform = "log"' + CONFIG, "utf-8")
    cli("init", "log.toml", "--out", "log")
    with pytest.raises(jesloo.InputError, match="the study in log has 'log'"):
        cli("init", "c.toml", "--out", "log")


def test_a_pending_run_can_be_listed_again_given_up_and_still_told(cli):
    header, *asked = rows(cli("ask", "s", "-n", "3"))
    assert header == ["id", "level", "'=débit, [b]", "x2"]
    cli("cancel", "s", "2")
    assert rows(cli("ask", "s", "--pending"))[1:] == asked[::2]
    assert "Run 2 on level 1 failed: it was given up" in cli("status", "s").stdout
    assert rows(cli("ask", "s"))[1] == ["4", *asked[1][1:]]
    cli("tell", "s", "-", stdin="id,y\n2,5")
    assert rows(cli("export", "s"))[2][-3:] == ["5.0", "finished", ""]


def test_run_refuses_a_level_that_only_the_user_can_run(cli):
    with pytest.raises(jesloo.InputError, match=r"levels\[1\] has no function or command"):
        cli("run", "c.toml", "--out", "s")
