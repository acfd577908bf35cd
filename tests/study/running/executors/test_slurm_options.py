"""What needs no Slurm."""

import os
from pathlib import Path

import pytest

import jesloo
from jesloo.study.running.executors.config import ExecutorConfig
from jesloo.study.running.executors.slurm import SlurmExecutor
from jesloo.study.running.simulators.attempts import simulate
from jesloo.study.running.simulators.simulator import Job


def options_of(shared, own=None):
    return ExecutorConfig(kind="slurm", workers=1, options=shared).job_options(2, own)


def test_a_levels_options_go_over_the_executors():
    shared = {"cores": 1, "memory": "4GB", "queue": "short", "account": "wing"}
    options = options_of(shared, {"cores": 8, "partition": "long", "walltime": "1-00:00:00"})
    lines = options.script(Path("/a b/1.task"), Path("/work")).splitlines()
    assert {line[8:] for line in lines if line.startswith("#SBATCH")} == {
        *("-n 1", "--cpus-per-task=8", "-p long", "-A wing", "--mem=3815M", "-t 1-00:00:00")
    }
    assert "export OMP_NUM_THREADS=8" in lines
    assert lines[-1].endswith(" '/a b/1.task'")


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"wall_time": "1:00"}, r'levels\[2\].options.wall_time .* "walltime"'),
        ({"interface": "ib0"}, "not a known key"),
        ({"walltime": "12h"}, "HH:MM:SS"),
        ({"memory": 4}, "give a unit"),
        ({"memory": "plenty"}, "use a size"),
        ({"cores": 0}, "whole number"),
        ({"job_script_prologue": "module load x"}, "use a list"),
    ],
)
def test_a_wrong_option_is_named(own, message):
    with pytest.raises(jesloo.InputError, match=message):
        options_of({}, own)


def test_a_controller_that_is_down_for_a_while_is_waited_for(tmp_path, monkeypatch, caplog):
    down = 'mkdir "$0.was-down" 2>/dev/null && { echo Unable to contact >&2; exit 1; }'
    for name, script in {"squeue": f"{down}; true", "sbatch": f"{down}; exec bash"}.items():
        trial = 'case "$*" in *test-only*) exit 0;; esac'
        (tmp_path / name).write_text(f"#!/bin/sh\n{trial}\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    solver = jesloo.Command(["echo", "42"])
    with SlurmExecutor([(solver, options_of({}))], tmp_path) as slurm:
        outcome = slurm.submit(simulate, solver, Job(1, 1, {}, tmp_path / "runs")).result(120)
    assert outcome.returned.outputs == {"y": 42}
    assert "will be asked again" in caplog.text
