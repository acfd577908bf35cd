"""On the real Slurm that `make test-slurm` starts."""

import os
import signal
import subprocess
import sys
from collections import Counter

import pytest
from drivers import driver, eventually

import jesloo

pytestmark = pytest.mark.slurm

SOLVER = """
import os, pathlib, sys, time
here, (run_id, x) = pathlib.Path(__file__).resolve().parent, sys.argv[1:]
names = "OMP_NUM_THREADS SLURM_CPUS_PER_TASK SLURM_MEM_PER_NODE SLURM_JOB_PARTITION".split()
with open(here / "starts", "a") as file:
    print(run_id, *map(os.environ.get, names), file=file)
while (here / "hold").exists() and not (here / f"release-{run_id}").exists():
    time.sleep(0.05)
print(float(x) ** 2)
"""
CONFIG = """
steps = %(steps)d
inputs.x = [0, 1]
[[levels]]
cost = 1
initial = %(initial)d
command = ['%(python)s', 'solver.py', '{id}', '{x}']
link = ['solver.py']
%(rest)s
[executor]
kind = "slurm"
workers = 4
options = { %(options)s }
"""


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "a 100%j folder's name"
    folder.mkdir()
    (folder / "solver.py").write_text(SOLVER)
    yield folder
    for job in queue():
        subprocess.run(["scancel", job.split()[0]], check=True)
    eventually(lambda: not queue())


def configure(folder, options='memory = "1GB"', rest="", initial=4, steps=0):
    values = {"python": sys.executable, "options": options, "rest": rest}
    (folder / "study.toml").write_text(CONFIG % (values | {"initial": initial, "steps": steps}))


def queue():
    return subprocess.check_output(["squeue", "-h", "-o", "%A %T"], text=True).splitlines()


def states():
    return Counter(job.split()[1] for job in queue())


def starts(folder):
    path = folder / "starts"
    return [line.split() for line in path.read_text().splitlines()] if path.exists() else []


def run(folder, status=0):
    with driver(folder) as process:
        assert process.wait(300) == status, (folder / "log").read_text()
    return jesloo.Study.open(folder / "out"), (folder / "log").read_text()


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGTERM])
def test_a_new_driver_finds_jobs_that_are_finished_running_or_queued(folder, sent):
    configure(folder, 'cores = 2, memory = "1GB"', steps=1)
    (folder / "hold").touch()
    with driver(folder) as process:
        eventually(lambda: states() == {"RUNNING": 2, "PENDING": 2} and len(starts(folder)) == 2)
        process.send_signal(sent)
        process.wait()
    assert sent == signal.SIGKILL or "4 Slurm jobs go on" in (folder / "log").read_text()
    (folder / "release-1").touch()
    eventually(lambda: states() == {"RUNNING": 2, "PENDING": 1} and len(starts(folder)) == 3)
    jobs = queue()

    with driver(folder) as process:
        eventually(lambda: jesloo.Study.open(folder / "out").spent == 1)
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(4)
        assert queue() == jobs
        (folder / "hold").unlink()
        assert process.wait(300) == 0
    runs = jesloo.Study.open(folder / "out").runs
    assert [run.y for run in runs] == [run.x[0] ** 2 for run in runs]
    assert sorted(start[0] for start in starts(folder)) == list("12345")
    assert len(list(folder.glob("out/slurm/*.log"))) == 5


def test_each_level_has_its_own_cores_memory_and_partition(folder, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    top = (
        f"[[levels]]\ncost = 8\ninitial = 1\n"
        f"command = ['{sys.executable}', 'solver.py', 'top', '0']\nlink = ['solver.py']"
        '\noptions = { cores = 3, memory = "2GiB", partition = "long", walltime = "2:00:00" }'
    )
    configure(folder, 'memory = "500M"', top, initial=1)
    path = folder / "study.toml"
    path.write_text("validation = 2" + path.read_text())
    run(folder)
    found = Counter((start[0] == "top", *start[1:]) for start in starts(folder))
    assert found == {(False, "1", "1", "500", "main"): 2, (True, "3", "3", "2048", "long"): 3}


@pytest.mark.parametrize("watched", [True, False])
def test_a_walltime_is_named_and_neither_fails_nor_charges_nor_repeats_a_run(folder, watched):
    configure(folder, 'walltime = "00:01:00"', initial=1)
    (folder / "hold").touch()
    with driver(folder) as process:
        eventually(lambda: starts(folder))
        if watched:
            assert process.wait(300) == 2
    if not watched:
        eventually(lambda: not queue())
        run(folder, status=2)
    study = jesloo.Study.open(folder / "out")
    assert "reached the walltime, 00:01:00" in (folder / "log").read_text()
    assert (len(study.pending), study.spent, len(starts(folder))) == (1, 0, 1)
    (folder / "hold").unlink()
    assert run(folder)[0].spent == 1


def test_a_job_that_dies_early_is_replaced_and_at_last_reported_with_its_log(folder):
    once = "mkdir died 2>/dev/null && exit 1"
    configure(folder, f'job_script_prologue = ["{once}"]', initial=1)
    assert run(folder)[0].runs[0].status == "finished"
    configure(folder, 'job_script_prologue = ["echo no such module; exit 1"]', initial=1, steps=1)
    study, log = run(folder, status=2)
    assert "after 'no such module'; its log is" in log
    assert (len(study.pending), study.spent) == (1, 1)


def test_a_function_gets_the_jobs_options_and_a_killed_one_is_repeated(folder):
    (folder / "model.py").write_text(
        "import os\ndef f(x):\n    if not os.path.exists('died'):\n"
        "        os.mkdir('died'); os.kill(os.getpid(), 9)\n    return float(os.environ['K'])"
    )
    (folder / "study.toml").write_text(
        'steps = 0\ninputs.x = [0, 1]\nlevels = [{ cost = 1, initial = 1, function = "model:f" }]\n'
        '[executor]\nkind = "slurm"\nworkers = 2\n[executor.options]\nmemory = "1GB"\ncores = 2\n'
        'queue = "main"\njob_script_prologue = ["export K=6"]\n'
        'job_extra_directives = ["--job-name=mine"]\nwalltime = "00:10:00"'
    )
    study, _ = run(folder)
    assert [run.y for run in study.runs] == [6]
    assert os.path.isdir(folder / "died")


def test_a_level_that_slurm_refuses_is_a_clear_error_before_any_run(folder):
    configure(folder, rest='[[levels]]\ncost = 8\ncommand = ["true"]\noptions.queue = "absent"')
    study, log = run(folder, status=2)
    assert "on level 2, Slurm refused the job" in log
    assert study.runs == []
