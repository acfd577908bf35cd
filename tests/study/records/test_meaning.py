"""A stored run keeps its meaning through an amendment, and through damage to the journal."""

import numpy as np
import pytest

import jesloo

A, B = {"low": 0, "high": 1, "unit": "mm"}, (0, 1)
INPUTS = {"a": A, "b": B, "m": ["steel", "brass"]}
CURVE = {"shape": [2], "axis": {"name": "t", "span": [0, 1], "unit": "s"}}
OUTPUTS = {"y": {"unit": "N"}, "c": CURVE}


@pytest.fixture
def study(tmp_path):
    names = ["coarse", "fine"]
    study = jesloo.Study(INPUTS, [1, 8], outputs=OUTPUTS, level_names=names, path=tmp_path)
    study.add(1, [[0.25, 0.75, "steel"]], {"y": [1], "c": [[1, 2]]})
    return study


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": {"b": B} | INPUTS}, "cannot move"),
        ({"inputs": {"new": {"low": 0, "high": 1, "was": 0}} | INPUTS}, "anything new last"),
        ({"inputs": INPUTS | {"m": ["tin", "steel", "brass"]}}, "anything new last"),
        ({"inputs": INPUTS | {"a": A | {"unit": "m"}}}, "nothing is converted"),
        ({"outputs": {"c": CURVE} | OUTPUTS}, "cannot move"),
        ({"outputs": OUTPUTS | {"y": {"unit": "kN"}}}, "nothing is converted"),
        ({"outputs": OUTPUTS | {"c": CURVE | {"axis": CURVE["axis"] | {"span": [0, 5]}}}}, "span"),
        ({"costs": [8, 1], "level_names": ["fine", "coarse"]}, "changed places"),
        ({"costs": [8, 1]}, "changed places"),
        ({"level_names": ["fine", "coarse"]}, "changed places"),
        ({"inputs": INPUTS | {"n": {"choices": ["p", "q"], "was": ["p"]}}}, "one value"),
    ],
)
def test_an_amendment_that_would_give_a_run_another_meaning_is_refused(study, change, message):
    before = (study.path / "journal.jsonl").read_bytes()
    with pytest.raises(jesloo.InputError, match=message):
        study.amend(**change)
    assert (study.path / "journal.jsonl").read_bytes() == before


def test_another_earlier_value_is_refused_and_not_passed_over(tmp_path):
    def inputs(was):
        return {"a": B, "n": {"low": 0, "high": 9, "was": was}}

    (study := jesloo.Study({"a": B}, [1], path=tmp_path)).add(1, [[0.5]], [1])
    for _ in range(2):
        study.amend(inputs=inputs(5))
    with pytest.raises(jesloo.InputError, match=r"was is 2.* stored with 5"):
        study.amend(inputs=inputs(2))
    with pytest.raises(jesloo.InputError, match=r"was is 2.* stored with 5"):
        jesloo.Study(inputs(2), [1], path=tmp_path)


def test_a_withdrawn_run_does_not_block_a_narrower_range():
    study = jesloo.Study({"a": (0, 1000)}, [1])
    study.add(1, [[900], [0.5]], [1, 2])
    with pytest.raises(jesloo.InputError, match="must still count"):
        study.amend(inputs={"a": (0, 1)})
    study.withdraw(1)
    study.amend(inputs={"a": (0, 1)})
    assert [run.status for run in study.runs] == ["failed", "finished"]


@pytest.mark.parametrize("place", [-40, -2, -1])
def test_a_last_line_that_ended_is_never_taken_for_a_torn_one(tmp_path, place):
    study = jesloo.Study({"a": B}, [1], path=tmp_path)
    study.add(1, np.linspace(0, 1, 500), np.ones(500))
    content = bytearray((file := tmp_path / "journal.jsonl").read_bytes())
    content[place] = 0xFF
    file.write_bytes(content)
    with pytest.raises(jesloo.InputError, match="line 2 is damaged"):
        jesloo.Study.open(tmp_path)
    assert file.read_bytes() == content


def test_too_many_runs_are_refused_before_their_results_are_looked_at():
    with pytest.raises(jesloo.InputError, match="limit of 1,000,000 runs"):
        jesloo.Study({"a": B}, [1]).add(1, np.linspace(0, 1, 1_000_001), "never read")
