import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import jesloo
from jesloo.simulators.imported import Imported
from jesloo.simulators.simulator import Job, simulate

PYTHON = [sys.executable, "-I", "-S", "-c"]
# It leaves the ids of itself and of a child, and then both sleep.
FAMILY = (
    "import os, time; child = os.fork()\n"
    "if child: open('p', 'w').write('%d %d' % (os.getpid(), child)); os.rename('p', 'pids')\n"
    "time.sleep(120)"
)


def made(simulator, folder, **inputs):
    return simulate(simulator, Job(7, 1, inputs, folder))


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def have_ended(pids):
    def has_ended(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
        except OSError:
            return True

    return lambda: all(map(has_ended, pids.read_text().split()))


def test_inputs_reach_the_program_with_every_digit_and_through_no_shell(tmp_path):
    code = "import sys; print(sys.argv[1:]); print('1.5D-03'); print()"
    argv = [*PYTHON, code, "{k}", "--n={a b}", "$(echo {id});", "{{k}}", '{"k": {"v": {k}}}']
    assert (
        made(jesloo.Command(argv), tmp_path, **{"k": 1.2345678901234567e-19, "a b": 3}).y == 0.0015
    )
    k = "1.2345678901234568e-19"
    expected = [repr(float(k)), "--n=3", "$(echo 7);", "{k}", f'{{"k": {{"v": {float(k)}}}}}']
    assert (tmp_path / "7" / "stdout.txt").read_text().splitlines()[0] == str(expected)


def test_paths_are_relative_to_the_base_though_the_program_runs_elsewhere(tmp_path):
    (tmp_path / "solve.py").write_text("import sys; print(open(sys.argv[1][5:]).read())")
    (tmp_path / "mesh").write_text("4")
    assert (
        made(jesloo.Command([sys.executable, "solve.py", "--in=mesh"], base=tmp_path), None).y == 4
    )


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        ("print(1); raise SystemExit('diverged')", "exited with status 1, after 'diverged'"),
        ("print('done')", "its last line, 'done', is not a number"),
        ("pass", "it printed nothing"),
        ("import os; os.kill(os.getpid(), 9)", "killed by signal 9"),
    ],
)
def test_a_failure_has_its_reason(tmp_path, code, reason):
    assert reason in made(jesloo.Command([*PYTHON, code]), tmp_path).reason


def test_each_retry_has_a_clean_folder(tmp_path):
    code = "import os; open('f', 'x'); print(os.getcwd()[-3:] == '7.3' and 5)"
    assert made(jesloo.Command([*PYTHON, code], retries=4), tmp_path).y == 5
    assert sorted(os.listdir(tmp_path)) == ["7", "7.2", "7.3"]


def test_a_timeout_ends_the_whole_process_group(tmp_path):
    outcome = made(jesloo.Command([*PYTHON, FAMILY], timeout=2), tmp_path)
    assert outcome.reason == "it passed its timeout of 2 s"
    eventually(have_ended(tmp_path / "7" / "pids"))


@pytest.mark.parametrize(
    ("sent", "status"),
    [(signal.SIGINT, 130), pytest.param(signal.SIGKILL, -9, marks=pytest.mark.slow)],
)
def test_a_stopped_study_leaves_no_solver_behind_and_its_runs_pending(tmp_path, sent, status):
    (tmp_path / "solver.py").write_text(FAMILY)
    (tmp_path / "c.toml").write_text(
        "steps = 0\ninputs.x = [0, 1]\nexecutor.workers = 2\n"
        f"[[levels]]\ncost = 1\ncommand = ['{sys.executable}', 'solver.py']"
    )
    # A test run in the background would otherwise pass on its deafness to Ctrl-C.
    start = "import signal as s; s.signal(2, s.default_int_handler)\n"
    start += "from jesloo.cli.main import main; main()"
    command = [sys.executable, "-c", start, "run", "c.toml", "--out", "out"]
    pids = [tmp_path / "out" / "runs" / run / "pids" for run in "12"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as driver:
        try:
            eventually(lambda: all(path.exists() for path in pids))
        finally:
            driver.send_signal(sent)
        assert "Traceback" not in driver.stderr.read()
    assert driver.returncode == status
    for path in pids:
        eventually(have_ended(path))
    assert len(jesloo.Study.open(tmp_path / "out").pending) == 4


@pytest.mark.parametrize(
    ("argv", "message"),
    [
        (["./absent"], "./absent, is not found"),
        ([__file__], "is not executable"),
        ([sys.executable, "{sped}"], 'did you mean "speed"'),
        ("solver --fast", "give a list"),
    ],
)
def test_a_command_that_cannot_work_is_refused_before_any_run(argv, message):
    study = jesloo.Study({"speed": (0, 1)}, [1])
    with pytest.raises(jesloo.InputError, match=message):
        study.run([jesloo.Command(argv)], steps=0)
    assert study.runs == []


def test_a_function_with_a_timeout_may_print_hang_or_crash(tmp_path):
    (tmp_path / "moody.py").write_text(
        "import os, time\ndef f(x):\n    print('chatter')\n    time.sleep(x[0])\n"
        "    return os._exit(3) if x[1] else os.getpid()"
    )
    function = Imported("function", "moody:f", tmp_path, timeout=1.0)
    first, second, hung, crashed = (
        made(function, None, a=a, b=b) for a, b in [(0, 0), (0, 0), (99, 0), (0, 1)]
    )
    assert first.y == second.y != os.getpid()
    assert (hung.reason, crashed.reason) == (
        "it passed its timeout of 1 s",
        "it exited with status 3",
    )
