import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from drivers import PYTHON, driver, eventually, have_ended, made

import jesloo
from jesloo.study.running.simulators.function import Imported

# It leaves the ids of itself and of a child, and then both sleep.
FAMILY = (
    "import os, time; child = os.fork()\n"
    "if child: open('p', 'w').write('%d %d' % (os.getpid(), child)); os.rename('p', 'pids')\n"
    "time.sleep(120)"
)


def test_inputs_reach_the_program_with_every_digit_and_through_no_shell(tmp_path):
    code = "import sys; print(sys.argv[1:]); print('1.5D-03'); print()"
    argv = [*PYTHON, code, "{k}", "--n={a b}", "$(echo {id});", "{{k}}", '{"k": {"v": {k}}}']
    assert (
        made(
            jesloo.Command(argv), tmp_path, **{"k": 1.2345678901234567e-19, "a b": 3}
        ).returned.outputs["y"]
        == 0.0015
    )
    k = "1.2345678901234568e-19"
    expected = [repr(float(k)), "--n=3", "$(echo 7);", "{k}", f'{{"k": {{"v": {float(k)}}}}}']
    assert (tmp_path / "runs" / "7" / "stdout.txt").read_text().splitlines()[0] == str(expected)


def test_paths_are_relative_to_the_base_though_the_program_runs_elsewhere(tmp_path):
    (tmp_path / "solve.py").write_text("import sys; print(open(sys.argv[1][5:]).read())")
    (tmp_path / "mesh").write_text("4")
    files = {"base": tmp_path, "copy": ["solve.py"], "link": ["mesh"]}
    command = jesloo.Command([sys.executable, "solve.py", "--in=mesh"], **files)
    assert made(command, None).returned.outputs["y"] == 4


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
    assert made(jesloo.Command([*PYTHON, code], retries=4), tmp_path).returned.outputs["y"] == 5
    assert sorted(os.listdir(tmp_path / "runs")) == ["7", "7.2", "7.3"]


def test_a_timeout_ends_the_whole_process_group(tmp_path):
    outcome = made(jesloo.Command([*PYTHON, FAMILY], timeout=2), tmp_path)
    assert outcome.reason == "it passed its timeout of 2 s"
    eventually(have_ended(tmp_path / "runs" / "7" / "pids"))


@pytest.mark.parametrize(
    ("sent", "status"),
    [(signal.SIGINT, 130), pytest.param(signal.SIGKILL, -9, marks=pytest.mark.slow)],
)
def test_a_stopped_study_leaves_no_solver_behind_and_its_runs_pending(tmp_path, sent, status):
    (tmp_path / "solver.py").write_text(FAMILY)
    (tmp_path / "c.toml").write_text(
        "steps = 0\ninputs.x = [0, 1]\nexecutor.workers = 2\n"
        f"[[levels]]\ncost = 1\ncommand = ['{sys.executable}', 'solver.py']\ncopy = ['solver.py']"
    )
    pids = [tmp_path / "out" / "runs" / run / "pids" for run in "12"]
    with driver(tmp_path, "c.toml") as process:
        eventually(lambda: all(path.exists() for path in pids))
        process.send_signal(sent)
        assert process.wait() == status
    assert "Traceback" not in (tmp_path / "log").read_text()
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
    assert first.returned.outputs["y"] == second.returned.outputs["y"] != os.getpid()
    assert (hung.reason, crashed.reason) == (
        "it passed its timeout of 1 s",
        "it exited with status 3",
    )


def results_of(simulator, low=0, high=1, count=4, **options):
    study = jesloo.Study({"a": (low, high)}, [1], initial=[count], **options)
    with ThreadPoolExecutor(4) as pool:
        study.run([simulator], steps=0, executor=pool)
    return [run.y for run in study.runs], [run.x[0] for run in study.runs]


@pytest.mark.parametrize(
    ("argument", "fix"),
    [
        ("result.txt", r'copy = \["result.txt"\]'),
        ("--out=results/y.txt", 'copy = {"results/y.txt" = "results/y.txt"}'),
        ("./results", 'copy = {"results" = "./results"}'),
        ("../library", 'copy = {"library" = "../library"}.* call it library'),
        ("../new.txt", "all runs would share"),
        ("{base}/results", "call it results"),
    ],
)
def test_an_argument_that_names_a_file_which_the_run_is_not_given_is_refused(
    tmp_path, argument, fix
):
    (base := tmp_path / "solver").joinpath("results").mkdir(parents=True)
    for name in ("result.txt", "results/y.txt", "../library"):
        (base / name).write_text("-1")
    command = jesloo.Command([*PYTHON, "print(1)", argument.format(base=base)], base=base)
    with pytest.raises(jesloo.InputError, match=fix):
        results_of(command, path=tmp_path / "study")
    assert jesloo.Study.open(tmp_path / "study").runs == []


def test_a_script_in_an_argument_is_not_taken_for_a_path():
    found, expected = results_of(jesloo.Command(["sh", "-c", "echo {a} # as in ../../../notes"]))
    assert found == expected


def test_a_run_neither_sees_nor_writes_over_a_file_beside_those_that_it_is_given(tmp_path):
    for name in ("case.in", "forces.dat", "mesh"):
        (tmp_path / name).write_text("-1")
    code = (
        "import os, sys, time; assert not os.path.exists('mesh')\n"
        "with open('forces.dat', 'w') as file: file.write(sys.argv[1])\n"
        "time.sleep(0.3); print(open('forces.dat').read())"
    )
    command = jesloo.Command([*PYTHON, code, "{a}", "case.in"], base=tmp_path, link=["case.in"])
    found, expected = results_of(command)
    assert found == expected
    assert (tmp_path / "forces.dat").read_text() == "-1"


@pytest.mark.parametrize("how", ["absolute", "absolute and new", "link"])
def test_a_result_that_passed_through_a_shared_file_is_not_stored(tmp_path, how):
    if how != "absolute and new":
        (tmp_path / "shared").touch()
    code = "import sys; open(sys.argv[1], 'a').write('x'); print(1)"
    name, link = ("shared", ["shared"]) if how == "link" else (tmp_path / "shared", None)
    command = jesloo.Command([*PYTHON, code, name], base=tmp_path, link=link)
    with pytest.raises(jesloo.InputError, match=r"shared.* changed while"):
        results_of(command, path=tmp_path / "study")
    assert {run.status for run in jesloo.Study.open(tmp_path / "study").runs} == {"pending"}


def test_a_small_negative_number_is_not_taken_for_an_option():
    code = (
        "import argparse; parser = argparse.ArgumentParser(); parser.add_argument('--a')\n"
        "print(parser.parse_args().a)"
    )
    found, expected = results_of(jesloo.Command([*PYTHON, code, "--a", "{a}"]), -9e-5, -1e-5)
    assert found == expected


@pytest.mark.parametrize("deaf", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_timeout_asks_descendants_in_any_group_to_end_and_then_kills_them(tmp_path, deaf):
    code = (
        "import os, signal, time\n"
        "if os.fork(): time.sleep(120)\n"
        "os.setsid()\n"
        "if os.fork(): os._exit(0)\n"
        f"signal.signal(15, lambda *_: open('asked', 'w') and {deaf} or os._exit(0))\n"
        "with open('pids', 'w') as file: file.write(str(os.getpid()))\n"
        "time.sleep(120)"
    )
    study = jesloo.Study({"a": (0, 1)}, [1], initial=[1], path=tmp_path)
    with pytest.raises(jesloo.InputError, match="timeout of 2 s"):
        study.run([jesloo.Command([*PYTHON, code], timeout=2)], steps=0)
    assert (tmp_path / "runs" / "1" / "asked").exists()
    assert have_ended(tmp_path / "runs" / "1" / "pids")()


def test_a_function_that_crashes_and_leaves_a_forked_child_fails_its_run(tmp_path):
    (tmp_path / "forks.py").write_text(
        "import os, time\ndef f(x):\n    if not os.fork():\n        os.setsid(); time.sleep(300)\n"
        "    os._exit(3)"
    )
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(made, Imported("f", "forks:f", tmp_path, isolated=True), None, a=0)
        assert future.result(60).reason == "it exited with status 3"
