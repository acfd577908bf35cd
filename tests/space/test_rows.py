"""One conversion from a user's rows to points. A value is a name, or it is refused."""

import io
import runpy
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jesloo

GRADES = {"grade": ["1", "2", "3"], "load": (0, 1)}
Row = namedtuple("Row", ["load", "grade"])
FRAME = pd.DataFrame({"load": [0.25], "grade": [2]})
NAMED = {
    "a dictionary": {"load": 0.25, "grade": "2"},
    "a dictionary with a number": {"load": 0.25, "grade": 2},
    "a frame": FRAME,
    "a frame's row": FRAME.iloc[0],
    "a named tuple": Row(0.25, "2"),
    "a frame's tuples": list(FRAME.itertuples(index=False)),
    "records": FRAME.to_records(index=False),
    "a list": [["2", 0.25]],
    "an array of text": np.array([["2", "0.25"]]),
    "an array of objects": np.array([["2", 0.25]], object),
}


@pytest.fixture(scope="module")
def readers(tmp_path_factory):
    study = jesloo.Study(GRADES, [1])
    points = {"grade": ["1", "2", "3"] * 4, "load": np.linspace(0, 1, 12)}
    study.add(1, points, np.array([10, 20, 30] * 4) + points["load"])
    saved = runpy.run_path(str(study.save_emulator(tmp_path_factory.mktemp("saved") / "it.py")))
    return study.mean, study.emulator("float32"), saved["mean"]


@pytest.mark.parametrize("form", NAMED)
def test_the_study_its_emulator_and_the_saved_file_read_a_row_alike(readers, form):
    for mean in readers:
        assert_allclose(np.ravel(mean(NAMED[form])), [20.25], atol=0.3)
    (study := jesloo.Study(GRADES, [1])).add(1, NAMED[form], [1])
    assert study.runs[0].inputs == {"grade": "2", "load": 0.25}


@pytest.mark.parametrize("points", [[[2, 0.25]], np.array([[1.0, 0.25]])])
def test_a_bare_number_that_may_be_a_name_or_a_position_is_refused(readers, points):
    for mean in readers:
        with pytest.raises(ValueError, match="position"):
            mean(points)


@pytest.mark.parametrize("choices", [["true", "false"], ["False", "True"]])
def test_a_boolean_names_its_own_choice(choices):
    table = pd.read_csv(io.StringIO("cooled,load,y\ntrue,0.2,300\nfalse,0.4,450\n"))
    study = jesloo.Study({"cooled": choices, "load": (0, 1)}, [1])
    study.add(1, table[["cooled", "load"]], table["y"])
    assert [run.inputs["cooled"].lower() for run in study.runs] == ["true", "false"]


def test_columns_are_paired_with_their_rows_by_index_or_refused():
    frame = pd.DataFrame({"a": [0.9, 0.1, 0.5], "y": [9, 1, 5], "cost": [9, 1, 5]})
    study, x = jesloo.Study({"a": (0, 1)}, [1]), frame[["a"]].sort_values("a")
    for y, more in ((frame["y"], {}), (frame["y"][x.index], {"cost": frame["cost"]})):
        with pytest.raises(jesloo.InputError, match="may pair up in two ways"):
            study.add(1, x, y, **more)
    study.add(1, x, frame["y"][::-1], cost=frame["cost"][::-1])
    assert [(run.x[0], run.y, run.cost) for run in study.runs] == [
        (0.1, 1, 1),
        (0.5, 5, 5),
        (0.9, 9, 9),
    ]
