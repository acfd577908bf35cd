"""An input that is a list of names."""

import csv
import io

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jesloo
from jesloo import emulators, plots
from jesloo.cli.main import app

METALS = {"steel": {"E": 210e9}, "cast iron": {"E": 1.1e11}, "=tin": {"E": 5e10}}
INPUTS = {"metal": {"choices": METALS}, "width": {"low": 1, "high": 2, "unit": "mm"}}
OFFSETS = np.array([0.0, 3.0, 1.0])


def top(x):
    return OFFSETS[int(x[0])] + np.sin(3 * x[1])


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    path = tmp_path_factory.mktemp("choices") / "study"
    study = jesloo.Study(INPUTS, [1, 4], outputs={"sag": {"unit": "µm"}}, path=path)
    study.run([lambda x: 0.9 * top(x), top], budget=50)
    return study


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (["a", "a"], "'a' twice"),
        (["0", "1"], "range without quotes"),
        (["a", "b\nc"], "one line of text"),
        ({"choices": {"a": {"E": 1}, "b": {}}}, "b has no E"),
        ({"choices": ["a", "b"], "low": 0}, "low is not a known key"),
        ([f"c{n}" for n in range(21)], "1 to 20 names"),
    ],
)
def test_a_bad_choice_is_refused_with_its_cause(entry, message):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Study({"c": entry, "x": (0, 1)}, [1])


@pytest.mark.parametrize(
    "options", [{"strategy": "esloo"}, {"initial_design": "esloo"}, {"mean": lambda x: x}]
)
def test_what_would_order_the_choices_is_refused(options):
    with pytest.raises(jesloo.InputError, match="choice"):
        jesloo.Study(INPUTS, [1, 4], **options)


def test_an_array_holds_positions_and_all_else_holds_names():
    study = jesloo.Study(INPUTS, [1])
    study.add(1, pd.DataFrame({"width": [1.5, 2], "metal": ["=tin", "steel"]}), [1, 2])
    study.add(1, [["cast iron", 1.0], {"metal": "steel", "width": 1.0}, [2, 1.0]], [3, 4, 5])
    assert [run.x[0] for run in study.runs] == [2, 0, 1, 0, 2]
    assert study.runs[0].inputs == {"metal": "=tin", "width": 1.5}
    for point, message in (({"metal": "steal", "width": 1}, "'steel'"), ([0.5, 1], "position")):
        with pytest.raises(jesloo.InputError, match=message):
            study.add(1, [point], [1])


def test_names_that_are_numbers_are_never_taken_for_positions():
    study = jesloo.Study({"grade": {"choices": ["2", "0", "304"]}, "x": (0, 1)}, [1])
    study.add(1, pd.DataFrame({"grade": [0, 304], "x": 0.5}), [1, 2])
    assert [run.inputs["grade"] for run in study.runs] == ["0", "304"]
    with pytest.raises(jesloo.InputError, match="not a choice"):
        study.add(1, {"grade": [1], "x": [0.5]}, [1])


def test_a_deck_and_a_command_get_the_name_and_its_properties(tmp_path):
    (tmp_path / "deck").write_text("{{ metal }},{{ metal.E }},{{ metal.E:9.2e }}")
    script = 'printf %s "$1" >name; echo "$2"'
    command = jesloo.Command(
        ["sh", "-c", script, "sh", "{metal}", "{metal.E}"], base=tmp_path, templates=["deck"]
    )
    study = jesloo.Study(INPUTS, [1], path=tmp_path / "study")
    study.run([command], steps=0)
    assert {run.inputs["metal"] for run in study.runs} == set(METALS)
    for run in study.runs:
        name, folder = run.inputs["metal"], study.path / "runs" / str(run.id)
        assert (run.y, (folder / "name").read_text()) == (METALS[name]["E"], name)
        assert (folder / "deck").read_text() == f"{name},{run.y},{run.y:9.2e}"


@pytest.mark.parametrize(
    ("field", "argument", "message"),
    [
        ("{{ metal.e }}", "1", 'did you mean "metal.E"'),
        ("{{ metal:8.2f }}", "1", "is for numbers"),
        ("{{ metal:6 }}", "1", "does not fit"),
        ("", "echo {metal}", "argument of its own"),
        ("", "{metal.G}", "not an input"),
    ],
)
def test_a_field_that_cannot_hold_a_choice_is_refused_before_any_run(
    tmp_path, field, argument, message
):
    (tmp_path / "deck").write_text(field)
    command = jesloo.Command(["sh", "-c", argument], base=tmp_path, templates=["deck"])
    study = jesloo.Study(INPUTS, [1])
    with pytest.raises(jesloo.InputError, match=message):
        study.run([command], steps=0)
    assert not study.runs


def test_tables_hold_names_both_ways(tmp_path):
    def cli(*arguments):
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout

    first, second = (jesloo.Study(INPUTS, [1], path=tmp_path / name) for name in "ab")
    asked = list(csv.DictReader(io.StringIO(cli("ask", first.path, "-n", 9))))
    assert {row["metal"] for row in asked} == {"steel", "cast iron", "'=tin"}
    for run in first.runs:
        first.tell(run.id, run.id)
    (tmp_path / "runs.csv").write_text(cli("export", first.path).replace("steel", "Steel "))
    cli("tell", second.path, tmp_path / "runs.csv")
    assert [run.inputs for run in second.runs] == [run.inputs for run in first.runs]
    (tmp_path / "runs.csv").write_text("metal,width,y\n1,1.5,2\n")
    with pytest.raises(jesloo.InputError, match="line 2: metal is '1', which is not a choice"):
        cli("tell", second.path, tmp_path / "runs.csv")


@pytest.mark.core
def test_a_study_tries_each_choice_and_predicts_each(study):
    assert {run.x[0] for run in study.runs if run.step} == {0, 1, 2}
    points = {"metal": list(METALS), "width": 1.3}
    assert_allclose(study.predict(points)[0], OFFSETS + np.sin(3.9), atol=0.02)
    assert_allclose(study.emulator()(points), study.predict(points)[0])


@pytest.mark.core
def test_indices_and_pictures_treat_them_as_choices(study):
    found, wave = study.sensitivity(), np.sin(3 * np.linspace(1, 2, 10_001))
    assert_allclose(found.first[0], OFFSETS.var() / (OFFSETS.var() + wave.var()), atol=0.01)
    assert_allclose(found.effect[0], OFFSETS[found.grid[0].astype(int)] + wave.mean(), atol=0.02)
    for figure in (plots.slices(study), plots.effects(found)):
        axes = figure.axes[0]
        assert [label.get_text() for label in axes.get_xticklabels()] == list(METALS)
        assert not any(type(part).__name__ == "QuadContourSet" for part in axes.collections)
    assert plots.slices(study).axes[0].get_ylabel() == "width (mm)"
    assert "sag (µm)" in plots.slices(study).axes[0].get_title()


@pytest.mark.core
def test_the_emulator_learns_which_choices_are_alike_in_any_order():
    """Choices 0 and 2 are one function, and 1 and 3 another. Two are run only on the left."""
    u, probes = np.linspace(0, 1, 14), np.linspace(0.6, 1, 9)
    shapes = [np.sin(7 * u), np.cos(5 * u)] * 2
    fit = jax.jit(lambda x, y: emulators.fit([x], [y], choices=[4, 0]))

    def predicted(order):
        seen = [slice(None), slice(None), slice(7), slice(7)]
        x = [np.column_stack([0 * u + (order[c] + 0.5) / 4, u])[seen[c]] for c in range(4)]
        emulator = fit(np.vstack(x), np.hstack([y[at] for y, at in zip(shapes, seen, strict=True)]))
        return emulator.predict(np.column_stack([0 * probes + (order[2] + 0.5) / 4, probes]))[0]

    assert_allclose(predicted([0, 1, 2, 3]), np.sin(7 * probes), atol=0.15)
    assert_allclose(predicted([3, 2, 1, 0]), predicted([0, 1, 2, 3]), atol=0.01)
