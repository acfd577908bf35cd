import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib import import_module

import pytest
from drivers import driver, eventually
from oracles import PAPER, SQUARE, paper_study, points_of, started
from scipy.spatial.distance import pdist

import jesloo
from jesloo.cli.run import run_study
from jesloo.design import Sampler
from jesloo.problems.paper import coarse, fine
from jesloo.study.running.executors.workers import Workers

PATIENCE = 120


@pytest.fixture
def threads():
    with ThreadPoolExecutor(4) as pool:
        yield pool


def test_cheap_runs_go_on_while_an_expensive_one_is_out_and_the_budget_holds(threads):
    study, cheap, enough = started(), [], threading.Event()
    study.ask(1, batch=[0, 1])

    def counted(x):
        cheap.append(x)
        if len(cheap) > 6:
            enough.set()
        return coarse(x)

    def expensive(x):
        assert enough.wait(PATIENCE)
        return fine(x)

    limits = {"budget": 75, "level_workers": [None, 1]}
    assert study.run([counted, expensive], executor=threads, **limits) == "budget"
    assert {run.status for run in study.runs} == {"finished"}
    assert study.spent == 75
    assert pdist(points_of(r for r in study.runs if r.level == 1 and not r.partner)).min() > 0.01


def test_cheap_runs_go_on_while_the_initial_expensive_ones_are_out(threads):
    study, stepped = jesloo.Study(SQUARE, [1, 8], initial=[8, 2]), threading.Event()

    def expensive(x):
        assert stepped.wait(PATIENCE)
        return fine(x)

    def watch(run):
        if run.step == 3:
            stepped.set()

    study.run([coarse, expensive], steps=3, executor=threads, callback=watch)
    assert [(run.level, run.status) for run in study.runs[-3:]] == [(1, "finished")] * 3
    assert all(run.status == "finished" for run in study.runs)


def test_workers_are_limited_in_all_and_on_each_level(threads):
    out, most, lock = Counter(), Counter(), threading.Lock()

    def counted(level):
        def simulator(x):
            with lock:
                out.update([level, "all"])
                most.update(out - most)
            time.sleep(0.1)
            with lock:
                out.subtract([level, "all"])
            return x[0]

        return simulator

    limits = {"workers": 3, "level_workers": [None, 1]}
    jesloo.Study(SQUARE, [1, 8]).run([counted(1), counted(2)], steps=0, executor=threads, **limits)
    assert most == {"all": 3, 1: 3, 2: 1}


def test_a_result_is_stored_while_a_pick_is_still_computing(tmp_path, threads, monkeypatch):
    study, picking, pick = started(path=tmp_path), threading.Event(), Sampler.propose
    (run,) = study.ask(1, batch=[1, 0])

    def slow_pick(*arguments, **keywords):
        picking.set()
        deadline = time.monotonic() + PATIENCE
        while jesloo.Study.open(tmp_path).runs[run.id - 1].status == "pending":
            assert time.monotonic() < deadline
        return pick(*arguments, **keywords)

    def waiting(x):
        assert picking.wait(PATIENCE)
        return coarse(x)

    monkeypatch.setattr(Sampler, "propose", slow_pick)
    study.run([waiting, fine], steps=2, executor=threads)
    assert study.runs[run.id - 1].y == coarse(run.x)


def test_an_executor_that_cannot_take_a_simulator_fails_no_run():
    study = paper_study()
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(jesloo.InputError, match=r"run 1, which stays pending.*pickle"),
    ):
        study.run([lambda x: 1.0, fine], steps=0, executor=pool)
    assert study.spent == 0


MODEL = """
import os, pathlib
from jesloo.problems.paper import coarse, fine as plain

def fine(x):
    here = pathlib.Path(__file__).parent
    (here / f"pid-{os.getpid()}").touch()
    (here / f"job-{os.environ.get('SLURM_JOB_ID')}").touch()
    try:
        (here / "died").mkdir()
    except FileExistsError:
        return plain(x)
    os.kill(os.getpid(), 9)
"""
CONFIG = """
budget = 64
inputs = { x1 = [0, 1], x2 = [0, 1] }
[[levels]]
cost = 1
function = "%(model)s:coarse"
[[levels]]
cost = 8
function = "%(model)s:fine"
[executor]
%(executor)s
"""


def run_with(folder, model, executor):
    """The runs of a config whose first top-level run kills the process that makes it."""
    (folder / f"{model}.py").write_text(MODEL)
    (folder / "study.toml").write_text(CONFIG % {"model": model, "executor": executor})
    run_study(folder / "study.toml", folder / "out", None)
    study = jesloo.Study.open(folder / "out")
    assert study.spent == 64
    assert (folder / "died").exists()
    assert not (folder / f"pid-{os.getpid()}").exists()
    finished = [run for run in study.runs if run.status == "finished"]
    assert all(run.y == PAPER[run.level - 1](run.x) for run in finished)
    return [run for run in study.runs if run not in finished]


@pytest.mark.slow
def test_a_crash_in_a_local_process_fails_only_its_own_run(tmp_path):
    (failed,) = run_with(tmp_path, "on_processes", "workers = 2")
    assert "killed by signal 9" in failed.reason


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster:
        yield cluster


@pytest.mark.slow
def test_dask_repeats_the_run_of_a_killed_worker(tmp_path, cluster):
    executor = f'kind = "dask"\naddress = "{cluster.scheduler_address}"'
    assert run_with(tmp_path, "on_dask", executor) == []


def test_on_dask_a_function_has_a_process_of_its_own_and_may_start_more(cluster):
    def simulator(x):
        import multiprocessing
        import os

        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(abs, [-os.getpid()])

    study = jesloo.Study({"x": (0, 1)}, [1], initial=[1])
    with cluster.get_client() as client:
        study.run([simulator], steps=0, executor=client.get_executor(pure=False))
        assert study.runs[0].y > 0
        assert study.runs[0].y not in client.run(os.getpid).values()


@pytest.mark.slow
def test_after_ctrl_c_on_dask_a_solver_that_went_on_is_not_run_again(tmp_path, cluster):
    (tmp_path / "solver.py").write_text(
        "import pathlib, time; here = pathlib.Path(__file__).resolve().parent\n"
        "with open(here / 'starts', 'a') as file: file.write('x')\n"
        "while not (here / 'go').exists(): time.sleep(0.02)\n"
        "print(42)"
    )
    (tmp_path / "study.toml").write_text(
        f'steps = 0\ninputs.x = [0, 1]\nexecutor = {{ kind = "dask", address ='
        f' "{cluster.scheduler_address}" }}\n'
        f"[[levels]]\ncost = 1\ninitial = 1\ncommand = ['{sys.executable}', 'solver.py']\n"
        "link = ['solver.py']"
    )
    with driver(tmp_path) as process:
        eventually((tmp_path / "starts").exists)
        process.send_signal(signal.SIGINT)
        assert process.wait() == 130
    study = jesloo.Study.open(tmp_path / "out")
    threading.Timer(0.5, (tmp_path / "go").touch).start()  # It is still at work on resuming.
    solver = jesloo.Command([sys.executable, "solver.py"], base=tmp_path, link=["solver.py"])
    study.run([solver], steps=0)
    assert (study.runs[0].y, (tmp_path / "starts").read_text()) == (42, "x")


@pytest.mark.slow
def test_a_crash_that_breaks_a_pool_fails_only_its_own_run(tmp_path, monkeypatch, caplog):
    (tmp_path / "crashes.py").write_text(
        "import os\ndef f(x): return os._exit(7) if x[0] > 0.5 else 1"
    )
    monkeypatch.syspath_prepend(tmp_path)
    study = jesloo.Study({"x": (0, 1)}, [1], initial=[2])
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        study.run([import_module("crashes").f], steps=0, executor=pool)
    assert sorted(run.reason for run in study.runs) == ["", "it exited with status 7"]
    assert "broke the pool" in caplog.text


@pytest.mark.slow
def test_a_pool_whose_processes_cannot_start_fails_no_run():
    study = jesloo.Study({"x": (0, 1)}, [1], initial=[1])
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), os._exit, [1]) as pool,
        pytest.raises(jesloo.InputError, match="die before they reach the simulator"),
    ):
        study.run([sum], steps=0, executor=pool)
    assert study.spent == 0


def test_a_dask_client_is_taken_as_its_address_is(cluster):
    with cluster.get_client() as client:
        workers = Workers(client, None)
        assert (workers.remote, workers.capacity()) == (True, 2)


@pytest.mark.slow
def test_an_adaptive_cluster_grows_and_a_lost_scheduler_is_named():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options |= {"protocol": "tcp://", "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=1, **options) as own, Client(own) as client:
        own.adapt(minimum=1, maximum=3, interval="100ms", target_duration="100ms")
        study, sizes = jesloo.Study({"x": (0, 1)}, [1], initial=[8]), []
        command = jesloo.Command(["sh", "-c", "sleep 1; echo 1"])
        note = lambda run: sizes.append(len(own.workers))  # noqa: E731
        study.run([command], steps=0, executor=client, callback=note)
        assert max(sizes) == 3

        study = jesloo.Study({"x": (0, 1)}, [1], initial=[8])
        with pytest.raises(jesloo.InputError, match="Dask scheduler is lost"):
            study.run([command], steps=0, executor=client, callback=lambda run: own.close())
        assert study.pending
