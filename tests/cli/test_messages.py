"""What the command line refuses, says and leaves alone."""

import csv
import json
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app
from jesloo.study.records.journal import Journal

CONFIG = """
budget = %d
steps = 0
validation = %d
inputs = { x = [0, 1] }
levels = [
    { cost = 1, initial = 3, command = ["sh", "-c", "echo {level}{x}"] },
    { cost = 8, initial = 2, command = ["sh", "-c", "echo {level}{x}"] },
]
"""


@pytest.fixture
def cli(tmp_path, monkeypatch):
    def cli(*arguments, budget=60, validation=0):
        (tmp_path / "c.toml").write_text(CONFIG % (budget, validation))
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    monkeypatch.chdir(tmp_path)
    return cli


def test_a_run_that_is_refused_as_another_is_under_way_changes_nothing(cli, tmp_path):
    cli("init", "c.toml", "--out", "s")
    before = (journal := Journal(tmp_path / "s")).file.read_bytes()
    with journal.driving(), pytest.raises(jesloo.InputError, match="is being run already"):
        cli("run", "c.toml", "--out", "s", budget=99)
    assert journal.file.read_bytes() == before


@pytest.mark.slow
def test_held_out_runs_are_of_the_top_level_and_a_log_file_is_told_of_each_wait(cli, tmp_path):
    cli("init", "c.toml", "--out", "other", validation=3)

    def said(*arguments):
        cold = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-m", "jesloo", *arguments]
        return subprocess.run(command, env=cold, capture_output=True, text=True, check=True).stderr

    assert "Compiling" in said("run", "c.toml", "--out", "s")
    assert said("report", "s").startswith("Working out the diagnostics.")
    (tmp_path / "t.csv").write_text(cli("export", "s/validation-3").stdout)
    cli("tell", "other", "t.csv")
    runs = jesloo.Study.open("other").runs
    assert [(run.level, run.cost, run.y // 10) for run in runs] == [(2, 8, 2)] * 3


def test_every_command_gives_one_figure_for_the_start_with_the_old_runs_counted(cli, tmp_path):
    cli("init", "c.toml", "--out", "s", budget=21)
    (tmp_path / "t.csv").write_text("level,x,y\n" + "".join(f"1,0.{n},1\n" for n in range(9)))
    figure = "25 is needed for the runs so far (9, for 9) and the rest of the initial design (16)"
    assert figure in cli("tell", "s", "t.csv").stderr
    assert figure in cli("init", "c.toml", "--out", "s", budget=21).stderr
    with pytest.raises(jesloo.InputError) as caught:
        cli("ask", "s")
    assert figure in str(caught.value)


def test_too_many_held_out_runs_are_refused_by_name_before_any_run(cli, tmp_path):
    with pytest.raises(jesloo.InputError, match="validation is 9000"):
        cli("run", "c.toml", "--out", "s", validation=9000)
    assert not (tmp_path / "s").exists()


def test_a_failures_escapes_do_not_reach_the_terminal(cli, tmp_path):
    cli("init", "c.toml", "--out", "s")
    with (tmp_path / "t.csv").open("w") as file:
        csv.writer(file).writerows([("level", "x", "y", "reason"), (1, 0, "nan", "\x1b]0;x\x9b")])
    cli("tell", "s", "t.csv")
    assert r"failed: \x1b]0;x\x9b" in cli("status", "s").stdout
    assert json.loads(cli("status", "s", "--json").stdout)["failed"] == 1


def test_a_config_that_is_nested_too_deeply_gets_a_message(cli, tmp_path):
    (tmp_path / "deep.toml").write_text("a = " + "[" * 3000 + "]" * 3000)
    with pytest.raises(jesloo.InputError, match="nested too deeply"):
        cli("init", "deep.toml", "--out", "s")


def test_a_folder_that_cannot_be_written_gets_a_message(tmp_path, monkeypatch):
    def denied(*_):
        raise PermissionError(13, "Permission denied")

    jesloo.Study({"x": (0, 1)}, [1], path=tmp_path)
    monkeypatch.setattr(Journal, "append", denied)  # Root may write anywhere.
    with pytest.raises(jesloo.InputError, match=r"Permission denied; Study\.open can still read"):
        jesloo.Study({"x": (0, 1)}, [1], path=tmp_path)
