"""Missing values and names, in the containers that users hold their data in."""

from collections import namedtuple

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import SQUARE, points_of, started

import jesloo

X = np.array([[0.1, 0.8], [0.3, 0.6]])
FRAME = pd.DataFrame({"note": ["a", "b"], "x2": X[:, 1], "x1": X[:, 0]})
MISSING = {
    "masked": np.ma.masked,
    "masked array": np.ma.array([3.0], mask=[True]),
    "NA": pd.NA,
    "NA in a column": pd.Series([pd.NA]),
}
NAMED = {
    "row": (FRAME.iloc[0], X[:1]),
    "rows": ([row for _, row in FRAME.iterrows()], X),
    "tuples": (list(FRAME.itertuples()), X),
    "tuple": (namedtuple("Point", "x2 x1")(0.8, 0.1), X[:1]),
    "records": (FRAME.to_records(), X),
    "mapping": ({"x2": X[:, 1], "x1": X[:, 0]}, X),
    "mappings": (FRAME.to_dict("records"), X),
}


@pytest.fixture(scope="module")
def study():
    return started()


@pytest.mark.parametrize("kind", MISSING)
def test_a_missing_value_that_is_returned_or_told_is_a_failed_run(kind):
    study = jesloo.Study(SQUARE, [1], initial=[3])
    study.tell(study.ask()[0].id, MISSING[kind])
    answers = iter([1.0, MISSING[kind]])
    study.run([lambda x: next(answers)], steps=0)
    assert [run.status for run in study.runs] == ["failed", "finished", "failed"]


@pytest.mark.parametrize(
    "y", [np.ma.array([0.0, 2.0], mask=[1, 0]), [np.ma.masked, 2], [pd.NA, 2], [None, 2]]
)
def test_a_missing_value_among_added_outputs_is_a_failed_run(y):
    study = jesloo.Study(SQUARE, [1])
    study.add(1, X, y)
    assert_array_equal([run.y for run in study.runs], [np.nan, 2])


def test_a_masked_input_is_refused():
    with pytest.raises(jesloo.InputError, match=r"x\[1\] has x1 = nan"):
        jesloo.Study(SQUARE, [1]).add(1, np.ma.masked_equal(X, 0.3), [1, 2])


@pytest.mark.parametrize("kind", NAMED)
def test_whatever_has_names_is_matched_by_them(study, kind):
    named, plain = NAMED[kind]
    assert_array_equal(study.predict(named), study.predict(plain))
    assert_allclose(np.ravel(study.emulator()(named)), study.predict(plain)[0], rtol=1e-9)
    other = jesloo.Study(SQUARE, [1])
    other.add(1, named, np.ones(len(plain)))
    assert_array_equal(points_of(other.runs), plain)


def test_the_emulator_takes_a_gradient_by_name(study):
    slopes = jax.grad(study.emulator())({"x2": 0.8, "x1": 0.1})
    assert_allclose([slopes["x1"], slopes["x2"]], jax.grad(study.emulator())(X[0]))


def test_a_row_with_other_names_is_refused_and_one_with_none_is_read_by_position(study):
    with pytest.raises(jesloo.InputError, match="no column 'x1'"):
        study.predict(pd.Series({"X2": 0.8, "X1": 0.1}))
    assert_array_equal(study.predict(pd.Series(X[0])), study.predict(X[0]))


def test_outputs_follow_the_names_of_a_frames_rows():
    frame, study = FRAME.set_index("note"), jesloo.Study(SQUARE, [1, 8])
    study.add(1, frame, pd.Series({"b": 2.0, "a": 1.0}))
    assert [run.y for run in study.runs] == [1, 2]
    with pytest.raises(jesloo.InputError, match="may pair up in two ways"):
        study.add(2, FRAME[::-1], pd.Series([2.0, 1.0]))
