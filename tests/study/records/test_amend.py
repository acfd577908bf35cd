"""A study that changes with its project."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, SQUARE
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app

INPUTS = {
    "x": {"low": 0, "high": 1, "unit": "mm"},
    "m": {"choices": {"a": {"E": 1}, "b": {"E": 2}}},
}
ANGLE = {"angle": {"low": 0, "high": 10, "was": 5}}


@pytest.fixture
def study(tmp_path):
    study = jesloo.Study(INPUTS, [1, 8], noise=["constant", "none"], path=tmp_path / "study")
    study.add(1, [[0.1, 0], [0.9, 1]], [1, 2])
    study.ask(2)
    return study


def lines(study):
    return (study.path / "journal.jsonl").read_text().splitlines()


def test_every_run_is_carried_over_in_one_line_and_a_pending_one_can_still_be_told(study):
    before, other, count = study.runs, jesloo.Study.open(study.path), len(lines(study))
    inputs = {"x": (-1, 0.5), "m": {"choices": INPUTS["m"]["choices"] | {"c": {"E": 3}}}} | ANGLE
    study.amend(inputs=inputs, costs=[1, 8, 64], outputs=["y", "z"], title="Arm")
    assert len(lines(study)) == count + 1
    other.tell(3, {"y": 3, "z": 4})
    again = jesloo.Study(
        inputs,
        [1, 8, 64],
        outputs=["y", "z"],
        noise=["constant", "none", "none"],
        title="Arm",
        path=study.path,
    )
    for each in (study, other, again, pickle.loads(pickle.dumps(study))):
        assert [run.inputs for run in each.runs] == [{"angle": 5} | run.inputs for run in before]
        assert each.runs[1].x.tolist() == [0.9, 1, 5]
        assert [dict(run.outputs) for run in each.runs] == [
            {"y": 1},
            {"y": 2},
            {"y": 3, "z": 4},
            {},
        ]
        assert [run.id for run in each.pending] == [4]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"inputs": {"x": (0, 1)}}, "inputs lacks m"),
        ({"inputs": INPUTS | {"angle": (0, 10)}}, "inputs.angle.was is missing"),
        ({"inputs": INPUTS | {"n": {"choices": ["p", "q"], "was": "r"}}}, "not a choice"),
        ({"inputs": INPUTS | {"x": (0.5, 0.5)}}, "it is fixed at 0.5"),
        ({"inputs": INPUTS | {"x": (100, 101)}}, "same units"),
        ({"inputs": INPUTS | {"x": {"low": 0, "high": 0.1, "unit": "cm"}}}, "nothing is converted"),
        ({"inputs": INPUTS | {"m": (0, 1)}}, "a number and a choice"),
        ({"inputs": INPUTS | {"m": {"choices": {"a": {"E": 1}, "c": {"E": 2}}}}}, "lacks b"),
        (
            {"inputs": INPUTS | {"m": {"choices": {"a": {"E": 1}, "b": {"E": 3}}}}},
            "properties for b",
        ),
        ({"costs": [8]}, "level cannot be removed"),
        ({"costs": [1, 3, 8]}, "a new level goes on top"),
        ({"outputs": ["z"]}, "outputs lacks y"),
        ({"outputs": {"y": {"shape": [3]}}}, "another shape"),
        ({"noise": "none"}, "replicates"),
        ({"strategy": "esloo"}, "choices in an order"),
    ],
)
def test_what_would_lose_or_misread_a_run_is_refused_and_changes_nothing(study, changes, message):
    before = lines(study)
    with pytest.raises(jesloo.InputError, match=message):
        study.amend(title="Other", **changes)
    assert lines(study) == before


def test_no_change_writes_nothing_and_a_new_cost_is_for_new_runs(study):
    before = lines(study)
    study.amend(inputs=study.inputs, costs=[1, 8])
    assert lines(study) == before
    study.amend(costs=[3, 8])
    assert (study.ask()[0].cost, study.spent, study.pending[0].cost) == (3, 2, 1)


def test_a_new_strategy_brings_its_own_defaults(tmp_path):
    study = jesloo.Study(SQUARE, [1, 8], path=tmp_path)
    for strategy in ("esloo", "loogain"):
        study.amend(strategy=strategy)
        jesloo.Study(SQUARE, [1, 8], strategy=strategy, path=tmp_path)
    with pytest.raises(jesloo.InputError, match="jesloo amend"):
        jesloo.Study(SQUARE, [1, 8], strategy="esloo", path=tmp_path)


def test_code_that_a_folder_lacks_is_asked_for(tmp_path):
    def cost(x):
        return 1 + x[0]

    def feasible(x):
        return x[0] < x[1]

    study = jesloo.Study(SQUARE, [cost], feasible=feasible, path=tmp_path)
    wider = SQUARE | {"x1": (-1, 1)}
    with pytest.raises(jesloo.InputError, match="give costs"):
        jesloo.Study.open(tmp_path).amend(title="Other")
    with pytest.raises(jesloo.InputError, match="give feasible too"):
        jesloo.Study.open(tmp_path).amend(inputs=SQUARE | {"x1": (0, 2)}, costs=[cost])
    study.amend(inputs=wider, costs=[1])
    x = np.array([run.x for run in study.ask(8)])
    assert (x[:, 0] < x[:, 1]).all()
    assert x[:, 0].min() < 0


def test_a_strategy_that_a_folder_lacks_is_asked_for(tmp_path):
    mine = jesloo.design.strategy(lambda emulator, x, level: x[0])
    jesloo.Study(SQUARE, [1], strategy=mine, path=tmp_path)
    with pytest.raises(jesloo.InputError, match="give strategy"):
        jesloo.Study.open(tmp_path).amend(title="Arm")
    jesloo.Study.open(tmp_path).amend(title="Arm", strategy=mine)
    jesloo.Study(SQUARE, [1], strategy=mine, title="Arm", path=tmp_path)


def test_a_new_level_starts_with_two_runs_where_the_one_below_has_been(tmp_path):
    shutil.copytree(Path(__file__).parents[2] / "data" / "format_1", tmp_path / "study")
    study = jesloo.Study.open(tmp_path / "study")
    old = study.runs
    levels = json.loads(lines(study)[0])["settings"]["levels"]
    study.amend(costs=[*(level["cost"] for level in levels), 100], strategy="loogain")
    assert [(run.id, run.status, dict(run.outputs)) for run in study.runs] == [
        (run.id, run.status, dict(run.outputs)) for run in old
    ]
    new = study.ask(2)
    assert [run.level for run in new] == [len(levels) + 1] * 2
    assert {tuple(run.x) for run in new} <= {tuple(run.x) for run in old if run.outputs}


def test_a_run_that_ended_unseen_is_collected_and_a_new_output_is_read_from_old_folders(tmp_path):
    script = f'echo x >>{tmp_path}/calls; echo "a = $1"; echo "b = -$1"'
    solver = [jesloo.Command(["sh", "-c", script, "sh", "{x}"])]
    study = jesloo.Study({"x": (0, 1)}, [1], outputs={"a": {"label": "a"}}, path=tmp_path / "s")
    study.run(solver, steps=0)
    (study.path / "journal.jsonl").write_text("\n".join(lines(study)[:-1]) + "\n")
    study = jesloo.Study.open(study.path)
    assert len(study.pending) == 1
    outputs = {"a": {"label": "a"}, "b": {"label": "b"}}
    study.amend(inputs={"x": (0, 1), "k": {"low": 2, "high": 2}}, outputs=outputs)
    for _ in range(2):
        study.run(solver, steps=0)
    assert (tmp_path / "calls").read_text().count("x") == len(study.runs) == 4
    assert [run.outputs["b"] for run in study.runs] == [-run.x[0] for run in study.runs]


def test_what_a_function_returned_under_the_new_name_is_taken_up():
    study = jesloo.Study({"x": (0, 1)}, [1], outputs=["a"])
    study.run([lambda x: {"a": x[0], "b": 2 * x[0]}], steps=0)
    study.amend(outputs=["a", "b"])
    assert [run.outputs["b"] for run in study.runs] == [2 * run.x[0] for run in study.runs]


CONFIG = """\
steps = 0
validation = 3
[inputs]
x = [0, 1]
[outputs]
a = { label = "a" }
[[levels]]
cost = 2
command = ["sh", "-c", "echo a = $1; echo b = -$1", "sh", "{x}"]
"""


@pytest.mark.slow
def test_the_command_says_what_changes_and_its_price_and_adopts_held_out_runs(tmp_path):
    config, out = tmp_path / "study.toml", tmp_path / "out"

    def cli(command, *flags):
        arguments = [command, str(config), "--out", str(out), *flags]
        return CliRunner().invoke(app, arguments, catch_exceptions=False).stdout

    config.write_text(CONFIG)
    cli("run")
    text = CONFIG.replace("[[levels]]", 'b = { label = "b", unit = "kg" }\n[[levels]]')
    config.write_text(text)
    with pytest.raises(jesloo.InputError, match=r"outputs is \['a', 'b'\].*jesloo amend"):
        cli("run")
    assert "outputs changes from ['a'] to ['a', 'b']" in cli("amend", "--dry-run")
    assert list(jesloo.Study.open(out).outputs) == ["a"]
    assert "Validation" not in cli("amend")
    config.write_text(text + text[text.index("[[levels]]") :].replace("= 2", "= 9"))
    said = cli("amend", "--adopt")
    assert "3 held-out runs join" in said
    assert "3 new top-level runs, which cost 27" in said
    study = jesloo.Study.open(out)
    assert [(run.level, run.cost) for run in study.runs] == [(1, 2)] * 4 + [(1, 0)] * 3
    assert [run.outputs["b"] for run in study.runs] == [-run.x[0] for run in study.runs]
    assert not cli("amend", "--adopt")
    cli("run")
    fresh = {run.x[0] for run in jesloo.Study.open(out / "validation-3-1").runs}
    assert len(fresh - {run.x[0] for run in study.runs}) == 3


@pytest.mark.core
def test_an_amended_study_explores_what_it_gained_and_explains_its_past():
    study = jesloo.Study(SQUARE, [1, 8])
    study.run(PAPER, steps=3)
    before = study.explain(2)
    study.amend(inputs=SQUARE | {"x1": (0, 2)})
    study.run(PAPER, steps=9)
    assert sum(run.x[0] > 1 for run in study.runs if run.step > 3 and not run.partner) >= 4
    assert_allclose(study.explain(2).scores, before.scores)
    assert study.history().cost[-1] == study.spent
