"""A level is one solver, and the journal has what that solver was given."""

import json
import os
import runpy
import sys
from functools import partial
from pathlib import Path

import pytest
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

FILES = {
    "solve.sh": "echo x >> ../../../calls; awk '{s += $1} END {print s}' deck mesh case/part table",
    "deck.tpl": "{{ a }}\n",
    "mesh": "10\n",
    "case/part": "20\n",
    "table": "30\n",
}
MODEL = "SCALE = 2\ndef helper(a):\n    return SCALE * a\ndef f(x):\n    return helper(x[0])\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr("jesloo.cli.run.emulated", lambda study: [])  # Nothing need be fitted.
    monkeypatch.setattr("jesloo.cli.validation.stored_validations", lambda *_: [])
    Path("case").mkdir()
    for name, text in FILES.items():
        Path(name).write_text(text)


def command(*more, base="."):
    files = {"templates": {"deck": "deck.tpl"}, "copy": ["solve.sh", "mesh", "case"]}
    return [jesloo.Command(["sh", "solve.sh", *more], link=["table"], base=base, **files)]


def half_done(simulators):
    """A study with two results, and two runs that are still to be made."""
    study = jesloo.Study({"a": (0, 1)}, [1], initial=[4], path="study")
    study.run(simulators, steps=0)
    study.withdraw(3)
    study.withdraw(4)
    return jesloo.Study.open("study")


def edit(name, old, new):
    Path(name).write_text(Path(name).read_text().replace(old, new))


def offsets(study):
    return [round(run.y - run.x[0]) for run in study.runs]


@pytest.mark.parametrize("changed", [*FILES, "the call"])
def test_a_change_in_any_part_of_a_solver_stops_the_study_before_it_spends(changed):
    study = half_done(command())
    if changed in FILES:
        Path(changed).write_text(FILES[changed] + "\n")
    with pytest.raises(jesloo.InputError, match=f"{changed.partition('/')[0]} has changed since 2"):
        study.run(command(*["-v"] * (changed == "the call")), steps=0)
    assert (len(study.pending), Path("calls").read_text().count("x")) == (2, 4)


def test_a_solver_that_is_moved_touched_or_put_back_is_the_same_one():
    study = half_done(command())
    edit("mesh", "10", "11")
    with pytest.raises(jesloo.InputError):
        study.run(command(), steps=0)
    edit("mesh", "11", "10")
    Path("moved").mkdir()
    for name in ("solve.sh", "deck.tpl", "mesh", "case", "table"):
        os.rename(name, f"moved/{name}")
    study.run(command(base="moved"), steps=0)
    assert offsets(study) == [60] * 4


@pytest.mark.parametrize(("word", "expected"), [("keep", [60, 60, 61, 61]), ("withdraw", [61] * 4)])
def test_the_user_decides_once_and_the_journal_keeps_that(word, expected):
    study = half_done(command())
    edit("mesh", "10", "11")
    study.amend(simulators=command(), **{word: [1]})
    for _ in range(2):
        jesloo.Study.open("study").run(command(), steps=0)
    assert offsets(study) == expected
    edit("mesh", "11", "12")
    with pytest.raises(jesloo.InputError, match="mesh has changed since 4"):
        study.run(command(), steps=0)


def test_an_edit_while_the_study_runs_stops_it_too():
    study = jesloo.Study({"a": (0, 1)}, [1], initial=[4], path="study")
    with pytest.raises(jesloo.InputError, match="mesh changed while the study ran"):
        study.run(command(), steps=0, callback=lambda run: edit("mesh", "10", "110"))
    assert [run.status for run in study.runs] == ["finished", *["pending"] * 3]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"keep": [2]}, "keep is 2"),
        ({"keep": [1], "withdraw": [1]}, "both kept and withdrawn"),
        ({}, "simulators go with keep or withdraw"),
    ],
)
def test_an_unclear_decision_is_refused(arguments, message):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Study({"a": (0, 1)}, [1]).amend(simulators=command(), **arguments)


@pytest.mark.parametrize(
    ("old", "new", "stops"),
    [
        ("x[0]", "1 - x[0]", True),
        ("SCALE * a", "SCALE + a", True),
        ("SCALE = 2", "SCALE = 20", True),
        ("def f", "# A remark.\ndef other(x):\n    return 0\ndef f", False),
    ],
)
def test_a_function_is_the_source_that_it_reaches(old, new, stops):
    Path("model.py").write_text(MODEL)
    study = half_done([runpy.run_path(str(Path("model.py").resolve()))["f"]])
    edit("model.py", old, new)
    edited = runpy.run_path(str(Path("model.py").resolve()))["f"]
    if stops:
        with pytest.raises(jesloo.InputError, match="the function has changed"):
            study.run([edited], steps=0)
    else:
        study.run([edited], steps=0)
    assert len(study.pending) == 2 * stops


def test_a_wrapper_is_another_solver_only_if_it_touches_the_point_or_the_result():
    def f(x):
        return x[0]

    def logged(x):
        print(x)
        return f(x)

    def shifted(x):
        x = x + 1
        return f(x)

    study = half_done([f])
    for other in (shifted, lambda x: f(x) / 1e6, lambda x: f(2 * x)):
        with pytest.raises(jesloo.InputError, match="the function has changed"):
            study.run([other], steps=0)
    study.run([logged], steps=0)
    assert offsets(study) == [0] * 4


@pytest.mark.parametrize(
    "made_for",
    [
        lambda cells: lambda x: cells * x[0],
        lambda cells: lambda x, cells=cells: cells * x[0],
        lambda cells: partial(lambda x, mesh: mesh[1] * x[0], mesh=(1, cells)),
    ],
    ids=["closure", "default", "partial"],
)
def test_the_numbers_that_are_bound_to_a_function_are_part_of_it(made_for):
    study = half_done([made_for(8)])
    with pytest.raises(jesloo.InputError, match="the function has changed"):
        study.run([made_for(16)], steps=0)
    assert study.run([made_for(8)], steps=0) == "steps"


def cli(*words, validation=2, label="lift", high=1, more=""):
    log = Path("calls").resolve()
    Path("c.toml").write_text(
        f"steps = 0\nvalidation = {validation}\n{more}\ninputs.a = [0, {high}]\n"
        f"outputs.f.label = '{label} ='\n[[levels]]\ncost = 1\ninitial = 2\ncopy = ['mesh']\n"
        f"command = ['sh', '-c', 'echo lift = {{a}}; echo drag = -{{a}}; echo >> {log}']"
    )
    return CliRunner().invoke(app, [words[0], "c.toml", "--out", "study", *words[1:]])


def calls():
    return Path("calls").read_text().count("\n")


@pytest.mark.parametrize(("option", "made_anew"), [("--keep", 0), ("--withdraw", 4)])
def test_the_command_line_decides_for_the_held_out_runs_too(option, made_anew):
    assert cli("run").exit_code == 0
    edit("mesh", "10", "11")
    for words in (["run"], ["amend"]):
        assert "mesh has changed since 4 runs were made" in str(cli(*words).exception)
    assert cli("amend", option, "1", "--dry-run").exit_code == 0
    assert cli("run").exit_code != 0
    assert cli("amend", option, "1").exit_code == 0
    assert cli("run").exit_code == 0
    assert calls() == 4 + made_anew


def test_an_edited_module_stops_a_configs_study(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("edited_model.py").write_text(MODEL)
    config = "steps = 0\ninputs.a = [0, 1]\n[[levels]]\ncost = 1\nfunction = 'edited_model:f'"
    Path("c.toml").write_text(config)
    assert CliRunner().invoke(app, ["run", "c.toml"]).exit_code == 0
    edit("edited_model.py", "SCALE = 2", "SCALE = 30")
    assert "the function has changed" in str(CliRunner().invoke(app, ["run", "c.toml"]).exception)


def test_held_out_runs_that_exist_count_however_many_are_asked_for():
    for validation, total in ((3, 3), (2, 3), (4, 4), (8, 8), (3, 8)):
        assert cli("run", validation=validation).exit_code == 0
        assert calls() == 2 + total
    cli("amend", "--adopt")
    assert len({run.x[0] for run in jesloo.Study.open("study").runs}) == 10


@pytest.mark.parametrize("order", ["adopt, then fix", "widen, fix, then adopt"])
def test_adopted_runs_follow_a_corrected_rule(order):
    cli("run")
    cli("amend", *["--adopt"] * order.startswith("adopt"), high=2)
    assert cli("reread", label="drag", high=2).exit_code == 0
    cli("amend", "--adopt", label="drag", high=2)
    runs = jesloo.Study.open("study").runs
    assert [run.y for run in runs] == [-run.x[0] for run in runs]
    assert len(runs) == calls() == 4


def test_amend_takes_up_a_limit():
    cli("init", more="budget = 100")
    assert "budget changes from 100.0 to 6.0" in cli("amend", more="budget = 6").stdout
    status = CliRunner().invoke(app, ["status", "study", "--json"])
    assert json.loads(status.stdout)["budget"] == 6
    assert "Nothing changes" in cli("amend", more="budget = 6").stderr


@pytest.mark.parametrize("lines", [0, 1, -1])
def test_a_table_with_results_that_the_journal_has_lost_is_not_written_over(lines):
    cli("run", validation=0)
    table, journal = Path("study/runs.csv").read_text(), Path("study/journal.jsonl")
    journal.write_text(cut := "".join(journal.read_text().splitlines(keepends=True)[:lines]))
    assert "runs.csv" in str(cli("run", validation=0).exception)
    assert (Path("study/runs.csv").read_text(), journal.read_text()) == (table, cut)


def test_by_hand_a_cost_function_is_used_or_the_command_refuses(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("prices.py").write_text("def price(x):\n    return 1 + 9 * x[0]\n")
    Path("c.toml").write_text("inputs.a = [0, 1]\n[[levels]]\ncost = 'prices:price'")
    runner = CliRunner()
    assert "--config c.toml" in runner.invoke(app, ["init", "c.toml", "--out", "s"]).stderr
    assert "give the command its --config" in str(runner.invoke(app, ["ask", "s"]).exception)
    runner.invoke(app, ["ask", "s", "-n", "3", "--config", "c.toml"])
    runs = jesloo.Study.open("s").runs
    assert [run.cost for run in runs] == [1 + 9 * run.x[0] for run in runs] != []
