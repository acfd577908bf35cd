import io
import math
from functools import partial

import numpy as np
import pytest
from drivers import reading
from numpy.testing import assert_allclose, assert_array_equal

import jesloo


@pytest.fixture
def read(tmp_path):
    return partial(reading, tmp_path)


def value(found):
    assert found.returned.reason == ""
    return found.returned.outputs["v"]


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


@pytest.mark.parametrize(
    "text",
    [
        "Cd = 9\nCd = 0.42\ndCd = 7\nCd_p = 7\nDone in 3 s\n",
        "Cl = 7, Cd=0.42, Cm = 7",
        "Cd        =  4.2D-01 at= 7\r\n",
        "Cd = 7\rCd = +.42m/s",
        "\x1b[1mCd\x1b[0m = \x1b[32m0.42\x1b[0m.",
        "Cd =\n\n  0.42\n 7\n",
        "Cd = 0,42 N",
        "Cd = 0.42,7",
        "20 °C\nCd = 0.42".encode("cp1252"),
        "Cd = 0.42".encode("utf-16"),
        b"\0\0\0\0Cd = 0.42",
    ],
)
def test_a_label_gives_the_number_after_its_last_use(read, text):
    assert value(read(text, label="Cd =")) == 0.42


def test_a_label_needs_no_sign_and_may_be_in_a_code_page(read):
    assert value(read("Traînée (N): -1.5-103".encode("cp1252"), label="Traînée (N)")) == -1.5e-103


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("Cd = 1\nCd = ******", "line 2: after 'Cd =', there is '******', and not a number"),
        ("Cd = 1\nCd =\n12 iterations", "there is nothing"),
        ("Cd = 1\nCd = -nan", "its result was nan"),
        ("Cd = 1.5k", "more than one way"),
        ("Cd = 1.5e", "more than one way"),
        ("Cd = 1,234", "more than one way"),
        ("Cd = 1,234.5", "more than one way"),
        ("Cd = 1.#INF", "more than one way"),
        ("Cd = 1:30", "more than one way"),
        ("Cl = 1", "for v, stdout.txt has no 'Cd ='"),
    ],
)
def test_a_label_never_guesses_or_falls_back_on_an_earlier_value(read, text, reason):
    returned = read(text, label="Cd =").returned
    assert not returned.outputs
    assert reason in returned.reason


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("p = [0.5, -2,\n 3, 4.]\n5 steps", {"label": "p"}),
        ("p:\n5.0E-01-2.0E+00\n3.0E+00 4.0E+00\nend", {"label": "p"}),
        ("p 0,5 -2 3,0 4,0", {"label": "p"}),
        ("p(1) 0.5\np(2) -2\np(3) 3\np(4) 4", {"pattern": r"^p\(\d\) (\S+)$"}),
        ("p 1 1 1 1;\r\np 0.5 -2 3 4;\r\n", {"pattern": r"^p (.*);$"}),
        ('log\n{"a": {"b.c": [0, [[0.5, -2], [3, 4]]]}}', {"key": "a.b.c.-1"}),
        ("# x p\n0 0.5\n1 -2\n2 3\n3 4\n", {"file": "t", "column": "p"}),
        ("Title\nx;P\n0;0,5\n1;-2\n2;3\n3;4", {"file": "t", "column": "p"}),
        ("Run 2 of 3\n0 0.5\n1 -2\n2 3\n3 4\n", {"file": "t", "column": 2}),
        ("0,0.5\n1,-2\n2,3\n3,4\n", {"file": "t", "column": 2}),
        ("# p\n0.5 -2\n3 4\n", {"file": "t"}),
        (npy(np.array([[0.5, 3], [-2, 4]], ">f4").T), {"file": "t.npy"}),
        (npy(np.array([0.5, -2, 3, 4])), {"file": "t.npy"}),
    ],
)
def test_every_rule_reads_an_array(read, text, rule):
    assert_array_equal(value(read(text, shape=[2, 2], **rule)), [[0.5, -2], [3, 4]])


@pytest.mark.parametrize(
    ("text", "rule", "place"),
    [
        ("drag is 1 N\ndrag is 0.42 N", {"pattern": r"is (\S+) N"}, "stdout.txt, line 2, by its"),
        ('\ufeff{"v": "0.42", "w": nan}', {"file": "f", "key": "v"}, "f, key 'v'"),
        ('{"v": 1}\n{"v": 0.42}\n', {"file": "f", "key": "v"}, "f, key 'v'"),
        ('"Iter",  "CD"  \n1, 0.5\n2, 0.42\n', {"file": "f", "column": "CD"}, "f, line 3, column"),
        ("0.42\n", {"file": "f"}, "f, whole"),
        (npy(0.42), {"file": "f.npy"}, "f.npy, whole"),
        ("v = 0.42\nDone", {}, "stdout.txt, line 1, after 'v ='"),
    ],
)
def test_every_rule_reads_a_number_and_says_where(read, text, rule, place):
    found = read(text, **rule)
    assert value(found) == 0.42
    assert found.places["v"].startswith(place)


@pytest.mark.parametrize("order", [1, -1])
def test_a_curve_on_any_mesh_is_taken_onto_one_grid(read, order):
    rows = [f"{t:.6e} {math.sin(t)}" for t in 2 * np.linspace(0, 1, 300) ** 2][::order]
    rule = {"file": "t", "column": "v", "against": "t", "span": [0, 2], "shape": [9]}
    curve = value(read("\n".join(["t v", *rows]), **rule))
    assert_allclose(curve, np.sin(np.linspace(0, 2, 9)), atol=1e-4)


CURVE = {"column": 2, "against": 1, "span": [0, 2], "shape": [3]}


@pytest.mark.parametrize(
    ("text", "rule", "reason"),
    [
        ("0 1\n1.9 2", CURVE, "runs from 0 to 1.9, short of the span"),
        ("0 1\n2 2\n0 3", CURVE, "has 0 twice, with 1.0 and 3.0"),
        (
            "p\n1\n2\n",
            {"column": "p", "shape": [3]},
            "v has shape (2,), but it must have shape (3,)",
        ),
        ("p = 1 2 3 4", {"label": "p", "shape": [3]}, "v has shape (4,)"),
        ("i,p\n1,2\n2,", {"column": "p"}, "line 3: column 'p' is blank"),
        ("i,p\n1,2\n2,***", {"column": "p"}, "which is not a number"),
        ("i,q\n1,2", {"column": "p"}, "no column 'p'; its header seems to be 'i, q'"),
        ("i,p\n", {"column": "p"}, "no rows"),
        ('{"a": {"lift": 1}}', {"key": "a.drag"}, "no key 'drag', only ['lift']"),
        ('{"a": [1, 2', {"key": "a"}, "is cut short"),
        ("is high", {"pattern": r"is (\S+)"}, "takes 'high'"),
        ("drag 1", {"file": "f"}, "more than numbers"),
        (npy(np.array([{}])), {"file": "f.npy"}, "not a whole .npy file of numbers"),
        (npy(np.ones(9))[:-8], {"file": "f.npy", "shape": [9]}, "not a whole .npy file"),
        (npy(np.ones((2, 3))), {"file": "f.npy", "shape": [3, 2]}, "has shape (2, 3)"),
    ],
)
def test_what_cannot_be_read_is_lacking_with_its_cause(read, text, rule, reason, tmp_path):
    returned = read(text, **rule).returned
    assert not returned.outputs
    assert reason in returned.reason
    assert str(tmp_path) not in returned.reason


def test_outputs_with_and_without_rules_are_read_together_and_one_may_be_lacking(read):
    outputs = {"a": {"label": "A"}, "b": {}, "c": {"file": "absent"}}
    returned = read('A = 1\n{"a": 7, "b": 2}', outputs).returned
    assert (dict(returned.outputs), returned.mistaken) == ({"a": 1, "b": 2}, False)
    assert returned.reason == "for c, it wrote no absent"


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ({"lable": "Cd"}, 'did you mean "label"'),
        ({"label": "Cd", "key": "Cd"}, "both label and key"),
        ({"label": " "}, "use some text"),
        ({"pattern": "(1"}, "outputs.v.pattern is not a regular expression"),
        ({"pattern": "(a)(b)"}, "2 groups"),
        ({"file": "/tmp/out"}, "inside the run's folder"),
        ({"column": 0}, "1 or more"),
        ({"column": "p", "against": "x"}, "span is missing"),
        ("Cd", "give a table"),
    ],
)
def test_a_mistake_in_a_rule_is_named(rule, message):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Command(["solver"], outputs={"v": rule})
