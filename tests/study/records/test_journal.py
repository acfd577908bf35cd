import errno
import json
import math
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import GRID, PAPER, SQUARE, paper_study, points_of
from tinygp import kernels

import jesloo
from jesloo.problems.paper import coarse, fine


def facts(study):
    return [repr((vars(run) | {"x": run.x.tolist()}).values()) for run in study.runs]


@pytest.fixture
def asked(tmp_path):
    study = paper_study(path=tmp_path)
    study.ask(8)
    study.tell(1, 0.5)
    return study


@pytest.mark.core
@pytest.mark.parametrize("strategy", ["esloo", "loogain"])
def test_a_study_reopened_at_every_step_chooses_as_an_unbroken_one(tmp_path, strategy):
    unbroken = jesloo.Study(SQUARE, [1, 8], strategy=strategy)
    unbroken.run(PAPER, steps=9)
    jesloo.Study(SQUARE, [1, 8], strategy=strategy, path=tmp_path)
    for steps in range(9):
        study = jesloo.Study.open(tmp_path)
        study.run(PAPER, steps=steps)
        study.ask()  # Left pending, as by a crash.
    study = jesloo.Study.open(tmp_path)
    study.run(PAPER, steps=9)
    assert facts(study) == facts(unbroken)
    assert_array_equal(study.predict(GRID[:9]), unbroken.predict(GRID[:9]))


def test_a_journal_cut_at_any_byte_keeps_every_whole_event_and_takes_more(asked, tmp_path):
    asked.tell(2, 0.25)
    file = tmp_path / "journal.jsonl"
    whole = file.read_bytes()
    for cut in range(whole.rindex(b"\n", 0, -1) + 1, len(whole) + 1):
        file.write_bytes(whole[:cut])
        jesloo.Study.open(tmp_path).tell(3, 0.75)
        told = [run.y for run in jesloo.Study.open(tmp_path).runs[:3]]
        assert_array_equal(told, [0.5, 0.25 if cut >= len(whole) - 1 else math.nan, 0.75])
        assert all(map(json.loads, file.read_text().splitlines()))


def test_a_torn_first_line_starts_the_study_again(tmp_path):
    (tmp_path / "journal.jsonl").write_text('{"event": "stu')
    assert len(paper_study(path=tmp_path).ask(2)) == len(jesloo.Study.open(tmp_path).runs) == 2


def test_damage_before_the_last_line_is_named_and_left_alone(asked, tmp_path):
    file = tmp_path / "journal.jsonl"
    file.write_bytes(damaged := file.read_bytes().replace(b'"id": 3', b'"id" 3'))
    with pytest.raises(jesloo.InputError, match="line 4 is damaged"):
        paper_study(path=tmp_path)
    assert file.read_bytes() == damaged


def test_windows_line_ends_and_a_byte_order_mark_change_nothing(asked, tmp_path):
    before, file = facts(asked), tmp_path / "journal.jsonl"
    file.write_bytes(file.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert facts(jesloo.Study.open(tmp_path)) == before


def test_a_full_disk_stops_the_study_names_the_result_and_loses_nothing(asked, monkeypatch):
    def full(handle):
        raise OSError(errno.ENOSPC, "No space left on device")

    asked.amend(simulators=(simulators := [lambda x: 0.125, fine]), keep=[1, 2])
    before = (asked.path / "journal.jsonl").read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.raises(OSError, match=r"No space.*run 2 .*0\.125"):
            asked.run(simulators, steps=0)
    assert (asked.path / "journal.jsonl").read_bytes() == before
    asked.run(simulators, steps=0)
    assert {run.status for run in asked.runs} == {"finished"}


def test_two_hosts_give_no_id_twice_though_each_caches_the_journals_size(asked, monkeypatch):
    other, real = jesloo.Study.open(asked.path), os.stat
    cached = real(asked.path / "journal.jsonl")

    def stale(path, **options):
        return cached if str(path).endswith("journal.jsonl") else real(path, **options)

    asked.add(1, [[0.1, 0.1]], [1.0])
    with monkeypatch.context() as patch:
        patch.setattr(os, "stat", stale)
        other.add(1, [[0.2, 0.2]], [2.0])
    added = jesloo.Study.open(asked.path).runs[-2:]
    assert [(run.id, run.y) for run in added] == [(9, 1.0), (10, 2.0)]


@pytest.mark.parametrize("as_signal", [True, False])
def test_ctrl_c_during_the_wait_for_the_disk_keeps_the_result(asked, monkeypatch, as_signal):
    def interrupted(descriptor):
        if not as_signal:
            raise KeyboardInterrupt
        signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(os, "fsync", interrupted)
        asked.tell(2, 0.25)
    signal.signal(signal.SIGINT, before)
    assert asked.runs[1].y == jesloo.Study.open(asked.path).runs[1].y == 0.25


def test_a_mac_is_asked_to_empty_its_drives_cache(asked, monkeypatch):
    import fcntl

    commands = []
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "darwin")
        patch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
        patch.setattr(fcntl, "fcntl", lambda descriptor, command: commands.append(command))
        asked.tell(2, 0.25)
    assert commands == [51]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 1, but the study in .* has 0"),
        ({"costs": [1, 9]}, r"levels\[2\].cost is 9.0"),
        ({"inputs": {"x1": (0, 2), "x2": (0, 1)}}, "inputs.x1.high is 2.0"),
        ({"inputs": {"x2": (0, 1), "x1": (0, 1)}}, r"inputs is \['x2', 'x1'\]"),
        ({"strategy": "ivar", "kernel": "matern52"}, "strategy.name is 'ivar'"),
        ({"costs": [1], "initial": [8], "rho": None}, "the number of levels is 1"),
    ],
)
def test_arguments_that_contradict_a_stored_study_are_refused(asked, change, message):
    with pytest.raises(jesloo.InputError, match=message):
        paper_study(path=asked.path, **change)
    assert facts(paper_study(path=asked.path)) == facts(asked)


def test_a_newer_format_and_an_empty_folder_are_refused(asked, tmp_path):
    file = tmp_path / "journal.jsonl"
    file.write_text(file.read_text().replace('"format": 4', '"format": 99'))
    with pytest.raises(jesloo.InputError, match=r"format 99.*upgrade"):
        jesloo.Study.open(tmp_path)
    with pytest.raises(jesloo.InputError, match="holds no study"):
        jesloo.Study.open(tmp_path / "absent")


def test_a_tinygp_kernel_is_stored_and_a_class_of_the_users_is_not_imported(tmp_path):
    class Mine(kernels.Matern32):
        pass

    for name, kernel in (("theirs", kernels.RationalQuadratic(alpha=2.0)), ("mine", Mine())):
        paper_study(kernel=kernel, path=tmp_path / name).ask(2)
    assert len(jesloo.Study.open(tmp_path / "theirs").ask()) == 1
    assert len(jesloo.Study.open(tmp_path / "mine").runs) == 2
    with pytest.raises(jesloo.InputError, match="repeat the call"):
        jesloo.Study.open(tmp_path / "mine").ask()


def test_writers_side_by_side_lose_nothing_and_share_no_id(tmp_path):
    jesloo.Study(SQUARE, [1], initial=[40], path=tmp_path)

    def work(_):
        study = jesloo.Study.open(tmp_path)
        for _ in range(10):
            (run,) = study.ask()
            study.tell(run.id, coarse(run.x))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    runs = jesloo.Study.open(tmp_path).runs
    assert [run.y for run in runs] == [coarse(run.x) for run in runs]
    assert sorted((points_of(runs)[:, 0] * 40).astype(int)) == list(range(40))


def test_a_second_driver_is_refused(asked):
    def second(x):
        jesloo.Study.open(asked.path).run(PAPER, steps=0)

    asked.run([lambda x: second(x) if x[0] > 0.8 else 1.0, fine], steps=0)
    assert any("is being run already" in run.reason for run in asked.runs)


VICTIM = """
import sys, time, jesloo
from jesloo.problems.paper import coarse, fine

def logged(f):
    return lambda x: print("start", flush=True) or time.sleep(0.01) or f(x)

study = jesloo.Study({"x1": (0, 1), "x2": (0, 1)}, [1, 8], initial=[%d, 4], path=sys.argv[1])
study.run([logged(coarse), logged(fine)], steps=%d, callback=lambda r: print(r.id, flush=True))
"""


@pytest.mark.slow
@pytest.mark.parametrize(("initial", "steps", "kills"), [(60, 0, 2), (8, 40, 6)])
def test_kills_at_random_moments_lose_no_finished_run(tmp_path, initial, steps, kills):
    rng, said = np.random.default_rng(0), []
    for _ in range(kills):
        command = [sys.executable, "-c", VICTIM % (initial, steps), tmp_path]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as victim:
            said += [victim.stdout.readline() for _ in range(rng.integers(3, 12))]
            time.sleep(rng.uniform(0, 0.05))
            victim.kill()
            said += victim.stdout.readlines()
        assert victim.returncode == -9
        finished = {run.id for run in jesloo.Study.open(tmp_path).runs if run.status == "finished"}
        assert finished >= {int(line) for line in said if line != "start\n"}
    assert len(finished) >= said.count("start\n") - kills

    resumed, unbroken = (
        jesloo.Study.open(tmp_path),
        jesloo.Study(SQUARE, [1, 8], initial=[initial, 4]),
    )
    for study in (resumed, unbroken):
        study.run(PAPER, steps=steps)
    assert facts(resumed) == facts(unbroken)
