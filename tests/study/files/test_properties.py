"""What we write reads back the same, and whatever we are given is read or clearly refused."""

import io
import math
import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import openpyxl
from hypothesis import given, settings
from hypothesis import strategies as st

import jesloo
from jesloo.space.outputs import UNNAMED
from jesloo.space.space import Space
from jesloo.study.files.decoding import folded
from jesloo.study.files.numerals import local_number, plain_number
from jesloo.study.files.run_tables import read_results, result_table
from jesloo.study.files.writing import as_csv, cell
from jesloo.study.records.returned import NO_VALUE
from jesloo.study.records.runs import Run

QUICK = settings(max_examples=300)
FINITE = st.floats(-NO_VALUE, NO_VALUE, exclude_min=True, exclude_max=True)
NAMES = st.text(st.characters(exclude_categories=["C", "Zl", "Zp"]), min_size=1, max_size=6)
AWKWARD = st.sampled_from(["y", "id", "level", "cost", "status", "=a", "-b", "#n", 'c"d', "e, f;g"])
PIECES = ["id", "level", "x", "y", "status", "cost", "se", "1", "0.5", "1,5", "1e999", "nan", "-"]
PIECES += [",", ",", ";", "\t", " ", "\n", "\n", "\r", '"', "#", "%", "\0", "é", "\ufeff", "٣"]
TEXT = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)


def empty_ledger(space, levels):
    inputs = {entry.name: (entry.low, entry.high) for entry in space.inputs}
    return jesloo.Study(inputs, [1] * levels)._store.ledger


def read(content, space, levels=2):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "runs").write_bytes(content)
        return read_results(path, empty_ledger(space, levels))[0]


def read_or_refuse(content):
    with suppress(jesloo.InputError):
        for result in read(content, Space({"x": (0, 1)}), levels=1):
            assert (result.level, result.x.shape) == (1, (1,))
            assert np.isfinite(result.x).all()


@QUICK
@given(st.floats())
def test_a_written_number_reads_back_with_every_digit(value):
    if not math.isnan(value):
        assert plain_number(cell(value)) == local_number(cell(value))[0] == value
        assert local_number(cell(value).replace(".", ","))[0] == value


@QUICK
@given(st.text() | st.text("0123456789.,' -+eEdD_\u2212٣²", max_size=12))
def test_any_text_is_a_number_or_none(text):
    for value in (plain_number(text), local_number(text)[0]):
        assert value is None or isinstance(value, float)


@QUICK
@given(st.lists(NAMES | AWKWARD, min_size=1, max_size=3, unique_by=folded), st.data())
def test_an_exported_table_reads_back_the_same(names, data):
    space = Space(dict.fromkeys(names, (-1e300, 1e300)))
    ledger = empty_ledger(space, 2)
    runs = ledger.runs
    for run_id in range(1, 4):
        x, y = np.array([data.draw(FINITE) for _ in names]), data.draw(FINITE | st.just(math.nan))
        status, cost = "failed" if math.isnan(y) else "finished", abs(data.draw(FINITE))
        level, outputs = data.draw(st.integers(1, 2)), {} if math.isnan(y) else {"y": y}
        ledger.real_costs.add(run_id)
        runs.append(Run(run_id, level, x, y, status, cost, 0, False, outputs=outputs))
    results = read(as_csv(result_table(ledger, UNNAMED, seeds=False)).encode(), space)
    np.testing.assert_array_equal(
        [[r.level, *r.x, r.outputs.get("y", math.nan), r.cost] for r in results],
        [[r.level, *r.x, r.y, r.cost] for r in runs],
    )


@QUICK
@given(st.binary(max_size=80), st.sampled_from([b"", b"x,y\n", b"\xff\xfe", b"PK\x03\x04"]))
def test_any_bytes_give_rows_or_an_input_error(content, start):
    read_or_refuse(start + content)


@QUICK
@given(st.sampled_from(["", "x,y\n", "id;x;y;cost\n", "x y\n"]), TEXT)
def test_any_jumble_of_a_tables_parts_gives_rows_or_an_input_error(header, text):
    read_or_refuse((header + text).encode())


def saved_workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["x", "y"], [0.5, 1], [0.25, 2]):
        book.active.append(row)
    book.save(file)
    return file.getvalue()


WORKBOOK = saved_workbook()


@settings(max_examples=100)
@given(st.integers(0, len(WORKBOOK)), st.binary(max_size=4))
def test_a_damaged_workbook_gives_rows_or_an_input_error(place, damage):
    read_or_refuse(WORKBOOK[:place] + damage + WORKBOOK[place + len(damage) :])
