import json
import shutil
from contextlib import suppress

import pytest
from drivers import PYTHON
from numpy.testing import assert_array_equal

import jesloo

RULES = {
    "lift": {"label": "Cl ="},
    "drag": {"label": "Cd ="},
    "field": {"file": "field", "shape": [300]},
}
# Above 0.7 it gives no drag. Each start leaves a mark.
CODE = """
import sys
x = float(sys.argv[1])
open(sys.argv[2] + 'starts', 'a').write('.')
open('field', 'w').write(f'{x} ' * 300)
print('Cl =', x, 'Cm =', -x)
if x < 0.7: print('Cd =', 2 * x)
"""


@pytest.fixture
def study(tmp_path):
    outputs = {"lift": {}, "drag": {}, "field": {"shape": [300]}}
    return jesloo.Study({"x": (0, 1)}, [2], outputs=outputs, initial=[4], path=tmp_path / "s")


@pytest.fixture
def solver(tmp_path):
    return lambda **rules: [
        jesloo.Command([*PYTHON, CODE, "{x}", f"{tmp_path}/-"], outputs=RULES | rules)
    ]


def check_right_and_made_once(study, unread=lambda x: None):
    for run in jesloo.Study.open(study.path).runs:
        (x,) = run.x
        assert (run.status, run.cost, run.outputs["lift"]) == ("finished", 2, x)
        assert run.outputs.get("drag") == (2 * x if x < 0.7 else unread(x))
        assert_array_equal(run.outputs["field"], [x] * 300)
    assert study.spent == 8
    assert (study.path.parent / "-starts").read_text() == "...."


def test_runs_that_a_wrong_rule_failed_are_not_made_again(study, solver):
    with pytest.raises(jesloo.InputError, match=r"every initial run .* has no 'Lift'"):
        study.run(solver(**{name: {"label": "Lift"} for name in RULES}), steps=0)
    study.run(solver(), steps=0)
    check_right_and_made_once(study)


@pytest.mark.parametrize("by", ["run", "reread"])
def test_a_wrong_value_is_replaced_wherever_another_is_read(study, solver, by, caplog):
    study.run(solver(drag={"label": "Cm ="}), steps=0)
    for simulators in (solver(drag={"label": "Cl"}), solver()):
        with suppress(jesloo.InputError):  # The last rule reads nothing in one run.
            assert study.run(simulators, steps=0) if by == "run" else study.reread(simulators)
    check_right_and_made_once(study, unread=lambda x: x)
    assert "They keep what the old rule gave: 4." in caplog.text
    journal = (study.path / "journal.jsonl").read_text()
    assert study.reread(solver()) == []
    assert (study.path / "journal.jsonl").read_text() == journal
    assert f'"drag":{-study.runs[0].x[0]}' in journal.replace(" ", "")


def test_a_wrong_shape_stops_at_one_run_which_the_fixed_rule_then_reads(study, solver):
    with pytest.raises(jesloo.InputError, match="field has shape"):
        study.run(solver(field={"label": "Cm ="}), steps=0)
    study.run(solver(), steps=0)
    check_right_and_made_once(study)


def test_a_mistyped_rule_changes_nothing(study, solver, caplog):
    study.run(solver(), steps=0)
    with pytest.raises(jesloo.InputError, match="new rule for lift reads nothing in any of 4"):
        study.reread(solver(lift={"label": "CL"}, drag={"label": "Cm"}))
    with pytest.raises(jesloo.InputError, match="the rule for lift has changed since 4 runs"):
        study.run(solver(lift={"label": "CL"}), steps=0)
    assert "runs keep their values" in caplog.text
    check_right_and_made_once(study)


def test_files_that_were_removed_lose_nothing(study, solver, caplog):
    study.run(solver(lift={"label": "Cm"}), steps=0)
    (study.path / "runs/1/field").unlink()
    shutil.rmtree(study.path / "runs/2")
    assert study.reread(solver()) == [1, 3, 4]
    assert "1 finished runs were not read again" in caplog.text
    assert all("field" in run.outputs for run in study.runs)


def test_a_value_that_the_user_corrected_stands(study, solver):
    study.run(solver(lift={"label": "Cm"}), steps=0)
    study.withdraw(1)
    study.tell(1, {"lift": 5.0})
    assert study.reread(solver()) == [2, 3, 4]
    assert study.runs[0].outputs == {"lift": 5.0}


def test_an_outcome_that_a_crash_kept_from_the_journal_is_read_by_the_new_rule(study, solver):
    study.run(solver(lift={"label": "Cm"}), steps=0)
    lines = (journal := study.path / "journal.jsonl").read_text().splitlines(keepends=True)
    journal.write_text("".join(line for line in lines if json.loads(line)["event"] != "result"))
    (reopened := jesloo.Study.open(study.path)).run(solver(), steps=0)
    check_right_and_made_once(reopened)


def test_a_solver_that_failed_is_not_read(tmp_path):
    study = jesloo.Study({"x": (0, 1)}, [1], initial=[2], path=tmp_path)
    argv = [*PYTHON, "print('Cd = 1\\n2'); raise SystemExit({x} > 0.5)"]
    study.run([jesloo.Command(argv)], steps=0)
    study.reread([jesloo.Command(argv, outputs={"y": {"label": "Cd"}})])
    assert sorted((run.status, str(run.y)) for run in study.runs) == [
        ("failed", "nan"),
        ("finished", "1.0"),
    ]


def test_a_studys_own_rules_serve_commands_that_have_none(tmp_path):
    study = jesloo.Study({"x": (0, 1)}, [1, 2], outputs=RULES, initial=[1, 1])
    argv = [*PYTHON, CODE, "0.5", f"{tmp_path}/-"]
    cheap = jesloo.Command(argv, outputs={"lift": {"label": "Cm"}, "field": False})
    study.run([cheap, jesloo.Command(argv)], steps=0)
    given = {run.level: (run.outputs["lift"], len(run.outputs), run.reason) for run in study.runs}
    assert given == {1: (-0.5, 2, ""), 2: (0.5, 3, "")}
    with pytest.raises(jesloo.InputError, match="no folder"):
        study.reread([cheap, cheap])
