"""Tables with the headings, notes and gaps that people and programs give them."""

import io
import json
import re
import zipfile

import openpyxl
import pytest
from typer.testing import CliRunner

import jesloo
from jesloo.cli.main import app
from jesloo.study.files import sheets


def jesloo_(*words):
    return CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)


@pytest.fixture
def tell(tmp_path):
    def tell(content, *flags, inputs=None, costs=(1,), ask=0, **options):
        study = jesloo.Study(inputs or {"x": (0, 100)}, costs, path=tmp_path / "s", **options)
        study.ask(ask)
        (tmp_path / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
        jesloo_("tell", study.path, tmp_path / "t", *flags)
        return study.runs

    return tell


def test_the_header_is_the_line_just_above_the_numbers(tell):
    text = "# drag against speed\n# speed lift drag\n# [m/s] [N] [N]\n1 2 3\n"
    (run,) = tell(text, inputs={"speed": (0, 9)}, outputs=["drag"])
    assert (*run.x, run.outputs["drag"]) == (1, 3)


@pytest.mark.parametrize("separator", [",", ";", "\t", " "])
def test_a_choice_that_starts_with_a_hash_is_no_comment(tell, separator):
    text = "# Bars\nbar,x,y\n#4,1,2\n# checked\n#5,3,4\n".replace(",", separator)
    runs = tell(text, inputs={"bar": ["#4", "#5"], "x": (0, 9)})
    assert [(run.inputs["bar"], run.y) for run in runs] == [("#4", 2), ("#5", 4)]


def test_a_line_that_may_be_a_comment_or_a_labelled_row_is_refused(tell):
    with pytest.raises(jesloo.InputError, match="line 3 may be a comment, or a row"):
        tell("case,x,y\nA,1,2\n#2,3,4\n")


def test_a_title_is_not_taken_for_the_header_that_lacks_the_names(tell):
    with pytest.raises(jesloo.InputError, match=r"no column .*'speed'.*'# v L D'"):
        tell("# drag against speed\n# v L D\n1 2 3\n", inputs={"speed": (0, 9)}, outputs=["drag"])


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("case,x,y\nA,1,2\n# B,3,4\n", "left out 1 lines that start with #"),
        ("x y\n1 2\nLoop time of 3 on 1 procs\n", "left out 1 lines that are not rows"),
        ("x y\n1 2\nElapsed: 12.5\n", "The first is line 3"),
    ],
)
def test_a_line_that_is_left_out_is_counted(tell, caplog, text, note):
    assert [(*run.x, run.y) for run in tell(text)] == [(1, 2)]
    assert note in caplog.text


def test_rows_below_closing_text_are_refused(tell):
    with pytest.raises(jesloo.InputError, match="line 4 may be a row, or part of another table"):
        tell("x y\n1 2\nTimings of the solver\n3 4\n")


@pytest.mark.parametrize("heading", ["drag_se", "Drag Se", "se"])
def test_an_only_outputs_standard_error_is_read_by_any_of_its_names(tell, heading):
    runs = tell(f"x,drag,{heading}\n1,2,0.5\n3,4,NaN\n", outputs=["drag"])
    assert [dict(run.errors) for run in runs] == [{"drag": 0.5}, {}]


def test_dakotas_names_that_match_win_over_their_places(tell):
    text = "%eval_id interface x response_fn_1 response_fn_2\n1 NO_ID 5 10 20\n"
    (run,) = tell(text, outputs=["response_fn_2", "response_fn_1"])
    assert run.outputs == {"response_fn_1": 10, "response_fn_2": 20}


def test_dakotas_default_names_are_matched_by_their_places(tell):
    text = "%eval_id interface cdv_1 uuv_1 obj_fn nln_ineq_con_1\n1 NO_ID 5 6 10 20\n"
    (run,) = tell(text, inputs={"a": (0, 9), "b": (0, 9)}, outputs=["mass", "stress"])
    assert (*run.x, run.outputs) == (5, 6, {"mass": 10, "stress": 20})


@pytest.mark.parametrize(
    ("entry", "factor", "form"),
    [((0, 100), 1.02, ".1f"), ({"low": 1e-4, "high": 1e3, "scale": "log"}, 1.25, ".2e")],
)
def test_an_input_beside_an_id_may_be_off_only_by_the_rounding_it_shows(tell, entry, factor, form):
    x = tell("id,y", inputs={"x": entry}, initial=[1], ask=1)[0].x[0]
    with pytest.raises(jesloo.InputError, match="but run 1 has"):
        tell(f"id,x,y\n1,{x * factor:{form}},7", inputs={"x": entry}, initial=[1])
    assert tell(f"id,x,y\n1,{x:{form}},7", inputs={"x": entry}, initial=[1])[0].y == 7


def test_a_noisy_sheet_told_again_with_another_output_is_the_same_runs(tell):
    options = {"outputs": ["a", "b"], "noise": "constant"}
    tell("x,a,b\n1,2,\n1,2,\n1,3,\n", **options)
    runs = tell("x,a,b\n1,2,5\n1,2,6\n1,3,7\n", **options)
    assert [[run.outputs["a"], run.outputs["b"]] for run in runs] == [[2, 5], [2, 6], [3, 7]]


def test_replicates_are_not_each_compared_with_all_the_stored_ones(tell, monkeypatch):
    from jesloo.study.records import results

    tell("x,y\n" + "".join(f"1,{n}\n" for n in range(400)), noise="constant")
    calls, compare = [], results._disagreement
    monkeypatch.setattr(results, "_disagreement", lambda *a: calls.append(a) or compare(*a))
    assert (
        len(tell("x,y\n" + "".join(f"1,{n}\n" for n in range(200, 800)), noise="constant")) == 800
    )
    assert len(calls) <= 600


def test_a_wrong_header_is_matched_once_for_each_separator_and_not_code_page(tell, monkeypatch):
    calls, columns = [], sheets.Wanted.columns
    monkeypatch.setattr(sheets.Wanted, "columns", lambda *a: calls.append(a) or columns(*a))
    with pytest.raises(jesloo.InputError, match="no column"):
        tell("é,ü\n1,2\n".encode("cp1252"), outputs={"T": {"shape": [10_000]}})
    assert len(calls) < 60


@pytest.mark.parametrize(("values", "flag"), [("01", "0,1"), (["Coarse", "fine"], "coarse, fine")])
def test_levels_may_have_another_column_and_other_values(tell, values, flag):
    text = f"Mode,x,y\n{values[1]},1,2\n{values[0]},3,4\n"
    runs = tell(text, "--level-column", "Mode", "--levels", flag, costs=[1, 8])
    assert [run.level for run in runs] == [2, 1]
    with pytest.raises(jesloo.InputError, match="line 2: its level, '7', is not in"):
        tell("Mode,x,y\n7,1,2", "--level-column", "Mode", "--levels", flag, costs=[1, 8])


@pytest.mark.parametrize("name", ["level", "id"])
def test_an_input_may_have_the_name_of_one_of_our_columns(tell, name):
    inputs = {name: (0, 9), "x": (0, 9)}
    (run,) = tell(f"{name},x,y\n7,1,2\n", "--level", 2, inputs=inputs, costs=[1, 8])
    assert (run.level, *run.x, run.y) == (2, 7, 1, 2)


def test_too_many_rows_are_refused_before_they_are_read(tell, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_RUNS", 2)
    with pytest.raises(jesloo.InputError, match="has 3 rows, and a study's limit is 2"):
        tell("x,y\n1,2\n3,4\n5,oops\n")


def test_an_export_moves_runs_to_other_costs_and_leaves_out_those_given_up(tell, tmp_path):
    old = jesloo.Study({"x": (0, 100)}, [4], path=tmp_path / "old")
    first, second, third, _ = old.ask(4)
    old.tell(first.id, 1.0)
    old.tell(second.id, 2.0, cost=9)
    old.cancel(third.id)
    old.add(1, [[50]], [7.0])
    old.withdraw(5)
    runs = tell(jesloo_("export", old.path).stdout, costs=[2])
    assert [(run.y, run.cost) for run in runs] == [(1, 2), (2, 9)]


def workbook(rows, edit=lambda xml: xml, hide=()):
    book, saved, edited = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for row in hide:
        book.active.row_dimensions[row].hidden = True
    book.save(saved)
    with zipfile.ZipFile(saved) as before, zipfile.ZipFile(edited, "w") as after:
        for name in before.namelist():
            after.writestr(name, edit(before.read(name)))
    return edited.getvalue()


def strict(xml):
    for part in (b"spreadsheetml", b"officeDocument"):
        usual = b"schemas.openxmlformats.org/%s/2006/" % part
        xml = xml.replace(usual, b"purl.oclc.org/ooxml/%s/" % part)
    return xml


def computed(xml):
    return re.sub(rb"<f>(\d)\*1</f>(<v ?/>|<v></v>)", rb"<f>\1*1</f><v>\1</v>", xml)


ROWS = [["x", "y"], [1, 0], [3, 4]]
WORKBOOKS = {
    "a note beside the table": workbook([*ROWS[:2], [3, 4, None, "checked"]]),
    "Strict Open XML": workbook(ROWS, strict),
    "a computed zero": workbook([ROWS[0], [1, "=0*1"], [3, "=4*1"]], computed),
}


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_a_workbook_reads_as_its_plain_table(tell, kind):
    assert [[*run.x, run.y] for run in tell(WORKBOOKS[kind])] == ROWS[1:]


@pytest.mark.parametrize("heading", [0.5, 1.234, 20])
def test_a_workbooks_heading_may_be_a_number(tell, heading):
    (run,) = tell(workbook([["x", heading], [1, 1.234]]), outputs=[json.dumps(heading)])
    assert run.y == 1.234


def test_a_workbooks_hidden_rows_are_counted(tell, caplog):
    assert len(tell(workbook(ROWS, hide=[3]))) == 2
    assert "has 1 hidden rows" in caplog.text
