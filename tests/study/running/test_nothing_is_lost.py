"""A stored value stands, and no result is doubled or put in the wrong place."""

import errno
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import pytest
from drivers import PYTHON, eventually

import jesloo
from jesloo.study.records.journal import Journal

CODE = "import sys; x = float(sys.argv[1]); open('out', 'w').write(f'a = {x}\\nb = {-x}\\n')"


def solver(label="a", code=CODE, **options):
    rule = {"y": {"file": "out", "label": label}}
    return [jesloo.Command([*PYTHON, code, "{x}"], **{"outputs": rule} | options)]


def values(study):
    return [run.y for run in jesloo.Study.open(study.path).runs]


@pytest.fixture
def study(tmp_path):
    return jesloo.Study({"x": (0.1, 1)}, [1], initial=[4], path=tmp_path / "s")


@pytest.fixture
def finished(study):
    study.run(solver(), steps=0)
    return study


@pytest.mark.parametrize("by", ["run", "reread"])
@pytest.mark.parametrize("label", ["a", "a ="])
def test_a_half_copied_folder_changes_no_value(finished, by, label):
    before, runs = values(finished), finished.path / "runs"
    for run in "123":
        (runs / run / "jesloo-outcome.json").unlink()
    (runs / "1/out").write_text((runs / "1/out").read_text()[:7])
    (runs / "2/out").unlink()
    with pytest.raises(jesloo.InputError) if (by, label) == ("run", "a =") else nullcontext():
        finished.run(solver(label), steps=0) if by == "run" else finished.reread(solver(label))
    assert values(finished) == before


def test_runs_whose_files_are_gone_keep_their_values_and_are_counted(finished, caplog):
    before = values(finished)
    for run in "13":
        (finished.path / "runs" / run / "out").unlink()
    assert finished.reread(solver("b")) == [2, 4]
    assert values(finished) == [before[0], -before[1], before[2], -before[3]]
    assert "2 finished runs were not read again" in caplog.text
    assert "gave: 1, 3." in caplog.text


@pytest.mark.parametrize("write", ["reread", "add"])
def test_a_write_of_many_runs_that_is_cut_anywhere_is_all_or_none(finished, write):
    file, before = finished.path / "journal.jsonl", values(finished)
    start = file.stat().st_size
    finished.reread(solver("b")) if write == "reread" else finished.add(1, [[0.2], [0.3]], [1, 2])
    whole, after = file.read_bytes(), values(finished)
    assert after != before
    for cut in range(start, len(whole), 23):
        file.write_bytes(whole[:cut])
        assert values(finished) == (after if cut == len(whole) - 1 else before)


def test_the_journal_alone_knows_which_rule_gave_each_value(finished, tmp_path):
    before = values(finished)
    shutil.copytree(finished.path / "runs", tmp_path / "runs")
    finished.reread(solver("b"))
    shutil.copytree(tmp_path / "runs", finished.path / "runs", dirs_exist_ok=True)
    finished.run(solver("a"), steps=0)
    assert values(finished) == before


def test_a_value_that_was_told_for_a_lacking_output_outlasts_a_change_of_its_rule(tmp_path):
    study = jesloo.Study({"x": (0, 1)}, [1], outputs=["p", "q"], initial=[2], path=tmp_path)
    rules = {"p": {"file": "out", "label": "a"}, "q": {"file": "out", "label": "absent"}}
    study.run(solver(outputs=rules), steps=0)
    study.tell(1, {"q": 5.0})
    assert study.reread(solver(outputs=rules | {"q": {"file": "out", "label": "b"}})) == [2]
    assert [run.outputs["q"] for run in study.runs] == [5, -study.runs[1].x[0]]


def test_a_study_of_format_2_is_read_again_only_where_a_rule_has_changed(tmp_path):
    stored = Path(__file__).parents[2] / "data" / "release_0.2.0" / "commanded"
    study = jesloo.Study.open(shutil.copytree(stored, tmp_path / "s"))
    before = values(study)
    (study.path / "runs/1/out").write_text("a = 0.5")
    with pytest.raises(jesloo.InputError, match="the rule for y has changed since a run was"):
        study.run(solver("a"), steps=0)  # That format kept no rule, so the damage may be a change.
    assert values(study) == before
    with pytest.raises(jesloo.InputError, match="the rule for y has changed since a run was"):
        study.run(solver("b"), steps=0)
    assert values(study) == [before[0], -before[1]]


@pytest.mark.parametrize("code", ["", "; open('case/old', 'a').write('done')"])
def test_an_old_result_in_a_copied_deck_is_refused_in_a_copy_of_the_study(study, tmp_path, code):
    (tmp_path / "case").mkdir()
    (tmp_path / "case/old").write_text("q = 777\n")
    options = {"code": CODE + code, "copy": ["case"], "base": tmp_path}
    study.run(solver(**options), steps=0)
    copy = shutil.copytree(study.path, tmp_path / "copy", copy_function=shutil.copyfile)
    rule = {"y": {"file": "case/old", "label": "q"}}
    with pytest.raises(jesloo.InputError, match=r"as it was given|only added to"):
        jesloo.Study.open(copy).reread(solver(outputs=rule, **options))


@pytest.mark.parametrize("runs", [0, 9])
def test_a_study_whose_folder_another_has_taken_refuses_it(study, runs):
    study.ask(2)
    shutil.rmtree(study.path)
    with pytest.raises(jesloo.InputError, match="moved or deleted"):
        study.tell(1, 0.5)
    other = jesloo.Study({"x": (0.1, 1)}, [1], initial=[4], path=study.path)
    other.add(1, [[0.1 + n / 10] for n in range(runs)], [1.0] * runs)
    with pytest.raises(jesloo.InputError, match="holds another study"):
        study.tell(1, 0.5)
    assert len(other.runs) == runs


def test_a_value_told_for_a_run_under_way_stands_beside_a_note_of_the_solvers(tmp_path, caplog):
    study, told = jesloo.Study({"x": (0, 1)}, [1], initial=[1], path=tmp_path), threading.Event()
    with ThreadPoolExecutor(1) as driver:
        running = driver.submit(study.run, [lambda x: told.wait() and 2.5], steps=0)
        eventually(lambda: (tmp_path / "runs/1").exists())
        jesloo.Study.open(tmp_path).tell(1, 7.5)
        told.set()
        running.result()
    assert values(study) == [7.5]
    assert "told y = 7.5, and its solver then gave y = 2.5" in caplog.text


def full(x):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("sign", ["message", "exception", "no room"])
def test_a_solver_that_dies_of_a_full_disk_stays_pending_and_stops_the_study(
    study, sign, monkeypatch
):
    dying = solver(code="raise SystemExit('write: No space left on device')")
    with monkeypatch.context() as patch:
        if sign == "no room":
            dying = solver(code="raise SystemExit(1)")
            patch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
        with pytest.raises(jesloo.InputError, match=r"run 1 .* stays pending, as the disk is full"):
            study.run([full] if sign == "exception" else dying, steps=0)
    assert (len(study.pending), study.spent) == (4, 0)
    study.run(solver(), steps=0)
    assert values(study) == [run.x[0] for run in study.runs]


def test_an_extra_key_does_not_stop_a_level_that_never_gives_an_output(tmp_path):
    study = jesloo.Study({"x": (0, 1)}, [1], outputs=["p", "q"], initial=[2])
    code = 'print(\'{"p": 1, "extra": 2}\')'
    assert study.run(solver(code=code, outputs={"q": False}), steps=0) == "steps"
    assert [run.outputs for run in study.runs] == [{"p": 1}] * 2


def test_the_journal_has_each_results_rule_and_solver(finished):
    head, *_, result = events = Journal(finished.path).events()
    assert result["rules"] == {"y": {"file": "out", "label": "a"}}
    (identity,) = (event for event in events if event["event"] == "solver")
    assert identity["digests"] == [result["solver"]]
    assert identity["parts"].keys() == {"the call", PYTHON[0]}
    assert head["format"] == 4
