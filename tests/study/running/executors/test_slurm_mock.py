"""Against stand-ins for Slurm's commands, which answer as its manual and source say."""

import json
import os
import sys
from pathlib import Path

import pytest
from drivers import eventually

import jesloo
from jesloo.study.records.store import Store
from jesloo.study.running.executors import slurm
from jesloo.study.running.executors.config import ExecutorConfig
from jesloo.study.running.jobs import job_of
from jesloo.study.running.simulators import folders
from jesloo.study.running.simulators.attempts import simulate

MOCK = """
import json, os, pathlib, sys
here, name = pathlib.Path(sys.argv[0]).parent, pathlib.Path(sys.argv[0]).name
given, calls = json.loads((here / "given").read_text()), here / "calls"
variables = {key: value for key, value in os.environ.items() if key.startswith("SBATCH_")}
cluster, is_trial = given.get("cluster"), "--test-only" in sys.argv
if name == "sbatch" and (error := given.get("trial" if is_trial else "refusal")):
    sys.exit(error)
if name == "sbatch" and not is_trial:
    (here / "job").write_text(sys.argv[1].partition("=")[2])
    print("Submitted batch job 7" + (f" on cluster {cluster}" if cluster else ""))
if name == "squeue" and (here / "job").exists() and (not cluster or cluster in sys.argv):
    state, reason = given.get("state", "PENDING"), given.get("reason", "Priority")
    print(f"7|{state}|{reason}|1:00|{(here / 'job').read_text()}")
with calls.open("a") as file:
    print(json.dumps(["trial" if is_trial else name, sys.argv[1:], variables]), file=file)
"""


class Cluster:
    def __init__(self, folder):
        self.folder, self.study = folder, jesloo.Study({"x": (0, 1)}, [1], path=folder / "study")
        self.study.ask()

    def calls(self, name):
        lines = (self.folder / "calls").read_text().splitlines()
        return [call[1:] for call in map(json.loads, lines) if call[0] == name]

    def drive(self, options=None, **given):
        """Submit run 1, and watch the queue three times."""
        (self.folder / "given").write_text(json.dumps(given))
        solver, store = jesloo.Command(["true"]), Store.open(self.study.path)
        checked = ExecutorConfig(kind="slurm", workers=1, options=options).job_options(1, None)
        enough = len(self.calls("squeue")) + 6
        with slurm.SlurmExecutor([(solver, checked)], store.folder) as executor:
            future = executor.submit(simulate, solver, job_of(store, self.study.runs[0]))
            eventually(lambda: future.done() or len(self.calls("squeue")) >= enough)
        return future


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    for name in ("sbatch", "squeue", "scancel"):
        (tmp_path / name).write_text(f"#!{sys.executable} -IS\n{MOCK}")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "calls").touch()
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "POLL_RANGE", (0.01, 0.01))
    return Cluster(tmp_path)


def test_a_job_on_another_cluster_is_found_by_every_driver_and_ended_by_cancel(cluster):
    for _ in range(2):
        assert not cluster.drive(cluster="far").done()
    assert len(cluster.calls("sbatch")) == 1
    cluster.study.cancel(1)
    assert [argv for argv, _ in cluster.calls("scancel")] == [["-M", "far", "7"]]


def test_the_config_wins_over_sbatchs_variables_and_leaves_the_rest(cluster, monkeypatch):
    for name in ("PARTITION", "TIMELIMIT", "MEM_PER_CPU", "GRES", "WAIT", "ACCOUNT"):
        monkeypatch.setenv(f"SBATCH_{name}", "1")
    options = {"partition": "long", "walltime": "12:00:00", "memory": "1GB"}
    cluster.drive(options | {"job_extra_directives": ["--gres=gpu:1"]})
    assert [variables for _, variables in cluster.calls("sbatch")] == [{"SBATCH_ACCOUNT": "1"}]


def test_drained_nodes_are_waited_for(cluster):
    future = cluster.drive(
        trial="allocation failure: Requested node configuration is not available"
    )
    assert (future.done(), len(cluster.calls("sbatch"))) == (False, 1)


@pytest.mark.parametrize(
    "refusal",
    [
        "sbatch: error: AssocGrpSubmitJobsLimit",
        "sbatch: error: QOSGrpSubmitJobsLimit",
        "sbatch: error: Required partition not available (inactive or drain)",
        "sbatch: error: Batch job submission failed: MaxJobCount limit reached",
        "sbatch: error: Batch job submission failed: Slurm backup controller in standby mode",
    ],
)
def test_a_refusal_that_will_pass_is_waited_out(cluster, caplog, refusal):
    assert not cluster.drive(trial=refusal, refusal=refusal).done()
    assert "will be asked again" in caplog.text


@pytest.mark.parametrize("reason", ["AssocGrpBillingMinutes", "PartitionDown", "Resources"])
def test_any_reason_to_wait_but_the_ordinary_ones_is_shown(cluster, caplog, reason):
    cluster.drive(reason=reason)
    assert (reason in caplog.text) == (reason != "Resources")


def test_a_runs_folder_is_found_though_nfs_has_cached_its_absence(cluster, monkeypatch):
    job = job_of(Store.open(cluster.study.path), cluster.study.runs[0])
    (job.folder / "1").mkdir(parents=True)
    opened, scandir, is_dir = [], os.scandir, Path.is_dir
    monkeypatch.setattr(os, "scandir", lambda path: opened.append(path) or scandir(path))
    monkeypatch.setattr(Path, "is_dir", lambda path: path.parent in opened and is_dir(path))
    assert folders.used_folders(job) == [job.folder / "1"]


@pytest.mark.parametrize("state", ["REQUEUE_HOLD", "RESV_DEL_HOLD", "SPECIAL_EXIT", "REVOKED"])
def test_a_job_that_slurm_holds_is_named_and_its_result_is_collected(cluster, caplog, state):
    assert not cluster.drive(state=state, reason="None").done()
    assert f"waits: {state}" in caplog.text
    job = job_of(Store.open(cluster.study.path), cluster.study.runs[0])
    simulate(jesloo.Command(["echo", "5"]), job)
    assert cluster.drive(state=state, reason="None").result(0).returned.outputs == {"y": 5}
