import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import SQUARE

import jesloo
from jesloo.space.outputs import outputs_of
from jesloo.study.records.store import Store
from jesloo.study.running.decks.protocols import Protocol
from jesloo.study.running.readers.reading import read_folder
from jesloo.study.running.simulators.attempts import simulate
from jesloo.study.running.simulators.function import Imported
from jesloo.study.running.simulators.simulator import Job

OUTPUTS = {"lift": {}, "field": {"shape": [2, 200]}}
FIELD = np.arange(400.0).reshape(2, 200)


def study_in(path=None):
    return jesloo.Study(SQUARE, [1], initial=[3], outputs=OUTPUTS, path=path)


@pytest.mark.parametrize(
    ("returned", "kept", "message"),
    [
        (
            {"lift": 1, "feild": FIELD},
            "feild",
            r"\['feild'\], but the outputs are \['lift', 'field'\]",
        ),
        (
            {"lift": 1, "field": FIELD.T},
            "field",
            r"shape \(200, 2\), but it must have shape \(2, 200\)",
        ),
        (FIELD, "result", "it must be a dictionary"),
    ],
)
def test_a_wrong_name_or_shape_stops_at_the_first_run_and_loses_nothing(
    returned, kept, message, tmp_path
):
    with pytest.raises(jesloo.InputError, match=message):
        study_in(tmp_path).run([lambda x: returned], steps=0)
    study = jesloo.Study.open(tmp_path)
    assert (study.spent, len(study.pending)) == (1, 2)
    assert sorted(study.runs[0].rejected[kept].ravel()) == list(range(400))
    study.tell(1, {"lift": 1, "field": FIELD})
    study.amend(simulators=(fixed := [lambda x: {"lift": 1, "field": FIELD}]), keep=[1])
    study.run(fixed, steps=0)
    assert [len(run.outputs) for run in study.runs] == [2, 2, 2]
    assert study.spent == 3


def test_one_odd_run_or_a_spare_value_is_only_warned_of(caplog):
    fields = iter([FIELD, FIELD[:, :50], FIELD])
    study = study_in()
    study.run([lambda x: {"lift": 1, "field": next(fields), "solver": "direct"}], steps=0)
    assert [list(run.outputs) for run in study.runs] == [
        ["lift", "field"],
        ["lift"],
        ["lift", "field"],
    ]
    assert study.runs[0].rejected == {"solver": "'direct'"}
    assert "field has shape (2, 50)" in caplog.text
    assert "Run 2 on level 1 gave no field" in caplog.text


def printed(outputs, path):
    return read_folder(path.parent, outputs, {}, Protocol.answer, path.name).returned


@pytest.mark.parametrize(
    "text",
    [
        '{"step": 1}\n{"a": 1.5, "b": [[1, 2], [3, 4]]}\n\n',
        '\ufeffSolving [1/1]\r\n{\r\n "b": [\r\n  [1, 2],\r\n  [3, 4]\r\n ],\r\n "a": 1.5\r\n}\r\n',
        '  {"a": 1.5, "b": [[1, 2], [3, 4]], "c": -nan}',
        '{"a": 1.5, "b": [[1, 2], [3, 4]], "c": null}',
    ],
)
def test_a_program_ends_with_json_on_one_line_or_several(text, tmp_path):
    (path := tmp_path / "stdout.txt").write_bytes(text.encode())
    found = printed(outputs_of({"a": {}, "b": {"shape": [2, 2]}, "c": {}}), path)
    assert (list(found.outputs), found.outputs["a"], found.reason) == (["a", "b"], 1.5, "")
    assert_array_equal(found.outputs["b"], [[1, 2], [3, 4]])


def test_other_text_is_quoted_with_the_names_that_were_wanted(tmp_path):
    (path := tmp_path / "stdout.txt").write_text('{"a": 1}\nDone\n')
    reason = printed(outputs_of(["a", "b"]), path).reason
    assert reason == (
        "its last line, 'Done', is not the end of JSON with ['a', 'b']; give a label, or another"
        " rule"
    )


def test_a_command_gives_a_field_far_longer_than_a_log_line():
    code = "print([index / 7 for index in range(50_000)])"
    study = jesloo.Study(SQUARE, [1], initial=[1], outputs={"field": {"shape": [50_000]}})
    study.run([jesloo.Command([sys.executable, "-c", code])], steps=0)
    assert_array_equal(study.runs[0].outputs["field"], np.arange(50_000) / 7)


def test_a_workers_field_outlives_the_driver_and_is_not_made_again(tmp_path):
    (tmp_path / "fields.py").write_text(
        "import numpy as np\n"
        "def f(x): return {'lift': x[0], 'field': np.arange(400).reshape(2, -1)}"
    )
    study = study_in(tmp_path / "study")
    store = Store.open(study.path)
    for run in study.ask(3):
        inputs, token = store.space.named(run.x), store.token(run)
        job = Job(run.id, 1, inputs, study.path / "runs", token=token, outputs=store.outputs)
        outcome = simulate(Imported("level", "fields:f", tmp_path, isolated=True), job)
        assert_array_equal(outcome.returned.outputs["field"], FIELD)
    study.run([lambda x: 1 / 0], steps=0)
    assert [run.outputs["lift"] for run in study.runs] == [run.x[0] for run in study.runs]
    assert_array_equal(study.runs[2].outputs["field"], FIELD)
