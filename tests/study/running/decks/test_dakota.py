import pytest
from drivers import PYTHON
from numpy.testing import assert_array_equal

import jesloo
from jesloo.space.outputs import outputs_of
from jesloo.study.files.run_tables import read_results
from jesloo.study.records.store import Store
from jesloo.study.running.simulators.attempts import simulate
from jesloo.study.running.simulators.simulator import Job

OUTPUTS = {"drag": {}, "p": {"shape": [2]}}
# As Dakota 6.16 writes it, but for a seventeenth digit.
PARAMETERS = """\
                                          2 variables
                                          4 n
                     3.0000000000000004e-01 x
                                          3 functions
                                          1 ASV_1:drag
                                          1 ASV_2:p_1
                                          1 ASV_3:p_2
                                          1 derivative_variables
                                          2 DVV_1:x
                                          0 analysis_components
                                          7 eval_id
                                          0 metadata
"""


def driven(tmp_path, results):
    """The driver checks that it is called as Dakota would call it."""
    code = (
        "import os, sys; assert sys.argv[2:] == ['params.in', 'results.out']\n"
        "assert os.environ['DAKOTA_PARAMETERS_FILE'] == 'params.in'\n"
        "if sys.argv[1]: open(sys.argv[3], 'w').write(sys.argv[1])"
    )
    (tmp_path / "results.out").write_text("9 9 9")
    command = jesloo.Command([*PYTHON, code, results], protocol="dakota", base=tmp_path)
    job = Job(7, 1, {"n": 4, "x": 0.1 + 0.2}, tmp_path / "runs", outputs=outputs_of(OUTPUTS))
    return simulate(command, job)


@pytest.mark.parametrize(
    "results",
    [
        "1.5\n2\n3\n",
        "  1.5D+00 f1\r\n2 f2 3 f3\r\n[ 0.1 0.2 ]\n",
        "2 p_1\n3 p_2\n1.5 drag\n",
        "1.5 drag 7 lift 2 p_1 3 p_2",
    ],
)
def test_a_driver_gets_dakotas_parameters_and_gives_its_results(tmp_path, results):
    outputs = driven(tmp_path, results).returned.outputs
    assert (tmp_path / "runs/7/params.in").read_text() == PARAMETERS
    assert outputs["drag"] == 1.5
    assert_array_equal(outputs["p"], [2, 3])


@pytest.mark.parametrize(
    ("results", "reason"),
    [
        ("FAIL: no mesh\n1 2 3", "results.out says 'FAIL: no mesh'"),
        ("1 2", "results.out has 2 values, but 3 were asked for"),
        ("1 ***** 2 3", "where a number should be"),
        ("", "it wrote no results.out"),
    ],
)
def test_a_drivers_failure_has_its_reason(tmp_path, results, reason):
    outcome = driven(tmp_path, results)
    assert not outcome.returned.outputs
    assert reason in outcome.reason


def told(tmp_path, table, outputs=None, **options):
    study = jesloo.Study({"x": (0, 1), "n": (1, 5)}, [1, 8], outputs=outputs, path=tmp_path / "s")
    (tmp_path / "table.dat").write_text(table)
    store = Store.open(study.path)
    store.tell(read_results(tmp_path / "table.dat", store.ledger, **options)[0])
    return study.runs


@pytest.mark.parametrize("names", ["drag p_1 p_2", "response_fn_1 response_fn_2 response_fn_3"])
def test_dakotas_table_is_read_as_it_is(tmp_path, names):
    table = f"%eval_id interface n     x     {names} \n5        NO_ID     4     0.25  1.5  2  3 \n"
    (run,) = told(tmp_path, table, OUTPUTS, level=2)
    assert (run.id, run.level, *run.x, run.outputs["drag"]) == (1, 2, 0.25, 4, 1.5)
    assert_array_equal(run.outputs["p"], [2, 3])


MIXED = "%eval_id interface x n obj_fn\n1 LF 0.5 2 10\n1 HF 0.5 2 11\n"


def test_an_only_response_is_the_output_and_each_interface_is_a_level(tmp_path):
    told(tmp_path, MIXED, level=1, interface="LF")
    runs = told(tmp_path, MIXED, level=2, interface="HF")
    assert [(run.level, run.y) for run in runs] == [(1, 10), (2, 11)]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (MIXED, {}, "give one with --level"),
        (MIXED, {"level": 1}, r"interfaces \['LF', 'HF'\]"),
        (MIXED, {"level": 3, "interface": "LF"}, "this study has 2 levels"),
        (MIXED, {"level": 1, "interface": "MF"}, "--interface is 'MF'"),
        ("%eval_id interface x n f g\n1 LF 0.5 2 10 11\n", {"level": 1}, "no column 'y'"),
        ("level,x,n,y\n2,0.5,2,1\n", {"level": 1}, "its level is 2, but --level is 1"),
    ],
)
def test_a_table_whose_level_or_response_is_uncertain_is_refused(tmp_path, table, options, message):
    with pytest.raises(jesloo.InputError, match=message):
        told(tmp_path, table, **options)


def test_a_longer_field_in_dakotas_table_is_not_cut_short(tmp_path):
    table = "%eval_id interface x n drag p_1 p_2 p_3\n1 NO_ID 0.5 2 1 2 3 4\n"
    with pytest.raises(jesloo.InputError, match=r"has 3 columns .* shape \(2,\)"):
        told(tmp_path, table, OUTPUTS, level=1)


def test_a_driver_finds_programs_beside_it_and_in_its_working_folder(tmp_path):
    scripts = {"driver": 'beside | copied >"$2"', "beside": "echo 2", "other": "cat"}
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    command = jesloo.Command(["driver"], protocol="dakota", base=tmp_path, copy={"copied": "other"})
    assert simulate(command, Job(1, 1, {"x": 0.5}, None)).returned.outputs == {"y": 2}


def test_a_label_of_ours_in_anothers_place_is_refused(tmp_path):
    assert "has p_1 in the place of drag" in driven(tmp_path, "1 p_1\n2 f\n3 g\n").reason


def test_white_space_parts_a_value_from_a_name_that_looks_like_an_exponent(tmp_path):
    outputs = driven(tmp_path, "137.5 E1\n0.0123 e11\n3 e2\n").returned.outputs
    assert [outputs["drag"], *outputs["p"]] == [137.5, 0.0123, 3]


@pytest.mark.parametrize(
    ("first", "last", "outputs"),
    [
        ("#!/bin/sh", "[ -f core ] && rm core", {"y": 4}),
        ("", "", {"y": 4}),
        ("#!/bin/sh", "exit 255", {}),
        ("#!/bin/sh", "kill -SEGV $$", {}),
    ],
)
def test_a_drivers_results_are_read_where_dakota_reads_them(tmp_path, first, last, outputs):
    (tmp_path / "driver").write_text(f"{first}\necho 4 > $2\n{last}\n")
    (tmp_path / "driver").chmod(0o755)
    command = jesloo.Command(["./driver"], protocol="dakota", base=tmp_path)
    assert simulate(command, Job(7, 1, {"x": 0.5}, tmp_path / "runs")).returned.outputs == outputs
