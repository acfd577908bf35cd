"""A run that has ended is never made again, and one that was stopped is never blamed."""

import os
import signal
import subprocess
import sys

import psutil
import pytest
from drivers import PYTHON, driver, eventually

import jesloo

LINE = {"a": (0, 1)}
DRIVER = """
import os, sys, jesloo
from concurrent.futures import ThreadPoolExecutor
from jesloo.study.running.simulators.function import Imported

os.environ["DRIVER"] = str(os.getpid())
study = jesloo.Study({"a": (0, 1)}, [1], initial=[1], path="out")
study.run([%s], steps=0)
"""
# It kills the driver as its last act, so its answer has nobody to go to.
LAST_ACT = """
import os, sys
def f(x):
    os.kill(int(os.environ["DRIVER"]), 9)
    return 42.0
if __name__ == "__main__":
    print(f(None))
"""


def never(x):
    raise AssertionError("it was made again")


@pytest.mark.parametrize(
    "solver",
    [
        "jesloo.Command([sys.executable, 'last.py'], copy=['last.py'])",
        "Imported('f', 'last:f', __import__('pathlib').Path.cwd(), timeout=60)",
    ],
)
def test_a_run_that_ends_as_its_driver_is_killed_is_collected(tmp_path, solver):
    (tmp_path / "last.py").write_text(LAST_ACT)
    assert subprocess.run([sys.executable, "-c", DRIVER % solver], cwd=tmp_path).returncode == -9
    study = jesloo.Study.open(tmp_path / "out")
    assert study.pending
    with pytest.raises(jesloo.InputError, match="changed since a run was made"):
        study.run([jesloo.Command([*PYTHON, "print(0)"])], steps=0)
    assert [run.y for run in study.runs] == [42]


def test_a_result_that_never_reached_the_journal_is_collected_but_not_by_another_study(tmp_path):
    journal = tmp_path / "journal.jsonl"
    jesloo.Study(LINE, [1], path=tmp_path).run([lambda x: 42], steps=0)
    lines = journal.read_text().splitlines(keepends=True)
    journal.write_text("".join(line for line in lines if '"result"' not in line))
    study = jesloo.Study.open(tmp_path)
    study.run([never], steps=0)
    assert {run.y for run in study.runs} == {42}

    journal.unlink()
    study = jesloo.Study(LINE, [1], path=tmp_path)
    study.run([lambda x: 7], steps=0)
    assert {run.y for run in study.runs} == {7}


@pytest.mark.parametrize("handler", ["signal.SIG_DFL", "lambda *_: os._exit(1)"])
def test_a_shutdown_leaves_every_run_pending_though_the_solvers_hear_of_it_first(tmp_path, handler):
    (tmp_path / "solver.py").write_text(
        f"import os, signal, time; signal.signal(15, {handler}); open('up', 'w'); time.sleep(120)"
    )
    (tmp_path / "study.toml").write_text(
        "steps = 0\ninputs.x = [0, 1]\nexecutor.workers = 2\n"
        f"[[levels]]\ncost = 1\ncommand = ['{sys.executable}', 'solver.py']\ncopy = ['solver.py']"
    )
    with driver(tmp_path) as process:
        eventually(lambda: len(list(tmp_path.glob("out/runs/*/up"))) == 2)
        family = psutil.Process(process.pid).children(recursive=True)
        solvers = [child for child in family if child.cmdline()[-1].endswith("solver.py")]
        for solver in solvers:
            solver.terminate()
        psutil.wait_procs(solvers, timeout=0.05)
        for pid in [child.pid for child in family if child not in solvers] + [process.pid]:
            if psutil.pid_exists(pid):
                os.kill(pid, signal.SIGTERM)
        assert process.wait() == 130
    study = jesloo.Study.open(tmp_path / "out")
    assert (len(study.pending), study.spent) == (4, 0)
    study.run([jesloo.Command([*PYTHON, "print(5)"])], steps=0)
    assert {run.y for run in study.runs} == {5}


def test_a_run_that_is_always_stopped_is_set_aside_and_the_others_are_made(tmp_path):
    code = "import os, sys; sys.argv[1] == '2' and os.kill(os.getpid(), 15); print(1)"
    study = jesloo.Study(LINE, [1], path=tmp_path)
    with pytest.raises(jesloo.InputError, match=r"run 2 could not be finished.*signal 15"):
        study.run([jesloo.Command([*PYTHON, code, "{id}"])], steps=0)
    assert [run.status for run in study.runs] == ["finished", "pending", "finished", "finished"]
    assert study.spent == 3


def test_a_scripts_own_exit_on_sigterm_is_not_the_simulators_failure():
    study = jesloo.Study(LINE, [1])
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    try:
        with pytest.raises(SystemExit):
            study.run([lambda x: signal.raise_signal(signal.SIGTERM)], steps=0)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert study.pending == study.runs
