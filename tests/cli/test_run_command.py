import csv
import subprocess
import sys

import pytest
from numpy.testing import assert_array_equal
from oracles import PAPER, paper_study

import jesloo

MODEL = "from jesloo.problems.paper import coarse, fine\n"
CONFIG = """
steps = 5
strategy = "esloo"
validation = 10
[inputs]
"=cost $a_ [b]" = [0, 1]
x2 = [0, 1]
[[levels]]
cost = 1
initial = 8
function = "model:coarse"
[[levels]]
cost = 8
initial = 4
rho = 1
function = "model:fine"
"""


@pytest.fixture
def jesloo_run(tmp_path):
    def run(*options, config=CONFIG, model=MODEL):
        (tmp_path / "study").mkdir(exist_ok=True)
        (tmp_path / "study" / "mine.toml").write_text(config)
        (tmp_path / "study" / "model.py").write_text(model)
        command = [sys.executable, "-m", "jesloo", "run", "study/mine.toml", *options]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    return run


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


def test_run_writes_the_studys_runs_and_pictures(jesloo_run, tmp_path):
    done = jesloo_run("--seed", "3")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "NRMSE on 10 unseen top-level runs" in done.stderr
    out = tmp_path / "results" / "mine"
    header, *body = rows(out / "runs.csv")
    assert header == ["id", "level", "'=cost $a_ [b]", "x2", "y", "status", "cost"]
    study = paper_study(seed=3)
    study.run(PAPER, steps=5)
    expected = [[run.id, run.level, *run.x, run.y] for run in study.runs]
    assert_array_equal([list(map(float, row[:5])) for row in body], expected)
    for picture in ("emulator.png", "validation.png"):
        assert (out / picture).read_bytes().startswith(b"\x89PNG")


def test_a_model_may_change_the_working_directory(jesloo_run, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    model = (
        "import os\nos.chdir('elsewhere')\ncoarse = lambda x: os.chdir(os.sep) or x[0]\n"
        "fine = lambda x: x[0]"
    )
    config = CONFIG.replace("steps = 5", "steps = 0").replace("validation = 10", "")
    done = jesloo_run("--out", "out", config=config, model=model)
    assert done.returncode == 0, done.stderr
    assert len(rows(tmp_path / "out" / "runs.csv")) == 17
    assert list((tmp_path / "elsewhere").iterdir()) == []


def test_a_mistake_exits_with_status_two_and_leaves_no_folder(jesloo_run, tmp_path):
    done = jesloo_run(config=CONFIG.replace("steps = 5", "budget = 10"))
    assert done.returncode == 2
    assert "mine.toml: budget is 10, but 44 is needed" in done.stderr
    assert "Traceback" not in done.stderr
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_the_same_command_resumes_after_a_crash_and_goes_on_to_a_raised_limit(jesloo_run, tmp_path):
    done = jesloo_run("--out", "out", model=MODEL + "import os\nfine = lambda x: os._exit(9)")
    assert done.returncode == 9
    assert jesloo.Study.open(tmp_path / "out").spent == 9
    assert (
        jesloo_run("--out", "out", config=CONFIG.replace("steps = 5", "steps = 2")).returncode == 0
    )
    assert (
        "seed is 1, but the study in out has 0" in jesloo_run("--out", "out", "--seed", "1").stderr
    )
    assert jesloo_run("--out", "out").returncode == 0
    unbroken = paper_study()
    unbroken.run(PAPER, steps=5)
    resumed = jesloo.Study.open(tmp_path / "out")
    assert [run.y for run in resumed.runs] == [run.y for run in unbroken.runs]


@pytest.mark.core
def test_a_command_says_once_that_it_is_compiling(jesloo_run, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "false")
    noting = "import logging; logging.getLogger('jesloo').addHandler(logging.FileHandler('notes'))"
    printed = jesloo_run(model=MODEL + noting).stderr
    assert printed.count("Compiling") == (tmp_path / "notes").read_text().count("Compiling") == 1
