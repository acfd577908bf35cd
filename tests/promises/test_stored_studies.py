"""A study stored by a release opens whole, and goes on."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from oracles import PAPER, SEVERAL, SQUARE, WING

import jesloo
from jesloo.study.records.store import FORMAT

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1.0"
OPTIONS = {"default": {}, "esloo": {"strategy": "esloo", "rho": 1.0}}


def rows(runs):
    """As in `runs.json`."""
    later = ("status", "cost", "step", "partner", "reason", "seed")
    return [
        [run.id, run.level, run.x.tolist(), None if math.isnan(run.y) else run.y]
        + [getattr(run, name) for name in later]
        for run in runs
    ]


@pytest.mark.parametrize("name", OPTIONS)
def test_the_call_that_made_a_study_opens_it_whole_and_goes_on(name, tmp_path):
    folder = shutil.copytree(RELEASE / name, tmp_path / name)
    stored = json.loads((folder / "runs.json").read_text())
    assert rows(jesloo.Study.open(folder).runs) == stored
    study = jesloo.Study(SQUARE, [1, 8], seed=5, path=folder, **OPTIONS[name])
    assert rows(study.runs) == stored
    assert study.pending

    assert study.run(PAPER, steps=7) == "steps"
    runs = jesloo.Study.open(folder).runs
    assert [row[:3] for row in rows(runs[: len(stored)])] == [row[:3] for row in stored]
    assert [run.y for run in runs] == pytest.approx([PAPER[r.level - 1](r.x) for r in runs])
    assert runs[-1].step == 7


def test_esloo_goes_on_to_the_points_that_the_release_chose(tmp_path):
    folder = shutil.copytree(RELEASE / "esloo", tmp_path / "study")
    study = jesloo.Study.open(folder)
    known = len(study.runs)
    study.run(PAPER, steps=7)
    chosen, released = study.runs[known:], json.loads((folder / "later_runs.json").read_text())
    assert [run.level for run in chosen] == [row[1] for row in released]
    np.testing.assert_allclose([run.x for run in chosen], [row[2] for row in released], atol=1e-5)


def test_the_command_that_made_a_study_goes_on_with_it(tmp_path):
    folder = shutil.copytree(RELEASE / "configured", tmp_path / "study")
    config, before = folder / "study.toml", (folder / "runs.csv").read_text()
    config.write_text(config.read_text().replace("steps = 2", "steps = 3"))
    command = [sys.executable, "-m", "jesloo", "run", config, "--out", folder]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert (folder / "runs.csv").read_text().startswith(before)
    assert jesloo.Study.open(folder).runs[-1].step == 3


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
def test_a_stored_study_of_each_format_opens_whole_and_goes_on(version, tmp_path):
    folder = shutil.copytree(RELEASE.parent / f"format_{version}", tmp_path / "copy")
    study, expected = jesloo.Study.open(folder), json.loads((folder / "runs.json").read_text())
    for run, stored in zip(study.runs, expected, strict=True):
        found = vars(run) | {"x": run.x.tolist(), "y": None if math.isnan(run.y) else run.y}
        assert {key: found[key] for key in stored} == stored
    study.amend(simulators=PAPER, keep=[1, 2])  # Some were made by commands.
    study.run(PAPER, steps=6)
    assert (study.pending, study.runs[-1].step) == ([], 6)


def test_a_study_with_outputs_and_a_goal_opens_whole_and_collects_the_run_that_was_out(tmp_path):
    folder = shutil.copytree(RELEASE.with_name("release_0.2.0") / "aimed", tmp_path / "study")
    goal, stored = jesloo.Threshold(1.0, "lift"), json.loads((folder / "runs.json").read_text())
    assert jesloo.Study.open(folder).goal == goal
    study = jesloo.Study(SQUARE, [1, 8], outputs=SEVERAL, goal=goal, seed=5, path=folder)
    for run, expected in zip(study.runs, stored, strict=True):
        np.testing.assert_equal(run.x, expected.pop("x"))
        np.testing.assert_equal(dict(run.outputs), expected.pop("outputs"))
        assert {key: getattr(run, key) for key in expected} == expected

    (out, *waiting), made = study.pending, []
    study.run([lambda x, f=f: made.append(x) or f(x) for f in WING], steps=4)
    np.testing.assert_equal(made, [run.x for run in waiting])
    assert study.runs[out.id - 1].outputs["lift"] == WING[out.level - 1](out.x)["lift"]
    assert not study.pending


def test_a_withdrawal_from_format_one_only_adds_lines_and_says_the_new_format(tmp_path):
    folder = shutil.copytree(RELEASE / "default", tmp_path / "study")
    file = folder / "journal.jsonl"
    before = file.read_text()
    for run_id in (1, 2):
        jesloo.Study.open(folder).withdraw(run_id)
    assert list(map(json.loads, file.read_text().removeprefix(before).splitlines())) == [
        {"event": "upgrade", "format": FORMAT},
        {"event": "withdraw", "id": 1},
        {"event": "withdraw", "id": 2},
    ]
    file.write_text(file.read_text().replace(f'"format": {FORMAT}', '"format": 99'))
    with pytest.raises(jesloo.InputError, match=r"format 99.*upgrade"):
        jesloo.Study.open(folder)


def test_a_stored_study_whose_runs_were_read_again_opens_with_the_later_values(tmp_path):
    folder = shutil.copytree(RELEASE.parent / "format_2_reread", tmp_path / "copy")
    study = jesloo.Study.open(folder)
    assert [run.status for run in study.runs if run.x[0] > 0.5] == ["failed"]
    assert [run.y / run.x[0] for run in study.runs if run.x[0] < 0.5] == [2]
    assert study.spent == 2


def test_a_stored_study_keeps_its_distribution_its_region_and_its_goal(tmp_path):
    study = jesloo.Study.open(shutil.copytree(RELEASE.parent / "format_2_goal", tmp_path / "copy"))
    assert study.inputs["load"]["distribution"] == {"name": "norm", "loc": 5, "scale": 1}
    assert study.goal == jesloo.Match({"y": (0.42, 0.01)})
    assert study.is_feasible([[5.0], [7.0]]).tolist() == [True, False]
    assert [run.x[0] < 6 for run in study.ask(4)] == [True] * 4


def test_a_stored_study_of_several_outputs_opens_whole_and_goes_on(tmp_path):
    study = jesloo.Study.open(
        shutil.copytree(RELEASE.parent / "format_2_outputs", tmp_path / "copy")
    )
    assert [output["shape"] for output in study.outputs.values()] == [[], [3], [2, 150]]
    whole, later, wrong, added, *_ = study.runs
    field = np.arange(300).reshape(2, 150) / 7
    assert (whole.outputs["lift"], whole.errors, later.outputs["lift"]) == (
        0.1,
        {"lift": 0.01},
        0.2,
    )
    np.testing.assert_array_equal([whole.outputs["curve"], later.outputs["curve"]], [[1, 2, 3]] * 2)
    np.testing.assert_array_equal([whole.outputs["field"], -added.outputs["field"]], [field] * 2)
    np.testing.assert_array_equal(wrong.rejected["field"], field.T)
    assert (list(wrong.outputs), study.spent) == (["lift"], 5)
    study.tell(wrong.id, {"field": wrong.rejected["field"].T})
    np.testing.assert_array_equal(study.runs[2].outputs["field"], field)


def test_a_stored_study_that_was_amended_opens_whole(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "data" / "format_3_amended", tmp_path / "study")
    study = jesloo.Study.open(tmp_path / "study")
    assert [(run.inputs, run.level, dict(run.outputs)) for run in study.runs] == [
        ({"metal": "steel", "width": 12, "angle": 5}, 1, {"mass": 1.5, "sag": 0.25}),
        ({"metal": "tin", "width": 30, "angle": 5}, 2, {"mass": 4}),
        ({"metal": "zinc", "width": 55, "angle": 1}, 3, {"mass": 7, "sag": 0.5}),
    ]
    assert study.inputs["metal"]["choices"]["zinc"] == {"E": 108}
    assert study.outputs["sag"]["unit"] == "mm"
    assert study.goal == jesloo.Optimum("mass", limits={"sag": (None, 1)}, given={"angle": 5})
    assert "The rank correlation of width and angle is 0.5" in study._repr_html_()
