import numpy as np
import pytest
from oracles import SQUARE, random_points

import jesloo
from jesloo.problems.paper import coarse, fine
from jesloo.space.space import Space
from jesloo.study.analysis.outliers import outliers_of
from jesloo.study.records.runs import Run

CHEAP, EXPENSIVE = random_points(0, [20, 8])


def study_with(changes, cheap=coarse, expensive=fine):
    y = np.concatenate([cheap(CHEAP.T), expensive(EXPENSIVE.T)])
    for run_id, value in changes.items():
        y[run_id - 1] = value
    study = jesloo.Study(SQUARE, [1, 8])
    study.add(1, CHEAP, y[:20])
    study.add(2, EXPENSIVE, y[20:])
    return study


def suspects(study):
    loo = [study.validate(level=level) for level in (1, 2)]
    return [found.run.id for found in outliers_of(Space(SQUARE), study.runs, loo, "y")]


@pytest.mark.parametrize("changes", [{}, {25: 130}, {3: 130, 9: -999}, {3: 13}])
def test_typos_and_nothing_else_are_pointed_out(changes):
    assert suspects(study_with(changes)) == list(changes)


def test_an_output_that_spans_decades_has_no_outlier():
    def steep(x):
        return 10 ** (9 * x[0] ** 4)

    assert suspects(study_with({}, steep, steep)) == []


@pytest.mark.slow
def test_the_report_names_a_typo_and_how_to_take_it_back(tmp_path):
    page = study_with({25: 130}).report(tmp_path).read_text()
    assert "Run 25 on level 2 is an outlier: it gave 130" in page
    assert "jesloo withdraw DIR 25" in page


def test_a_far_result_that_its_partner_bears_out_is_no_suspect():
    def suspected(partner):
        tops = [(2, at / 10, 50 if at == 3 else at) for at in range(8)]
        rows = enumerate([*tops, (1, 0.3, partner)], start=1)
        runs = [
            Run(id, level, np.array([x, x]), y, "finished", 1, 0, False, outputs={"y": y})
            for id, (level, x, y) in rows
        ]
        return [found.run.id for found in outliers_of(Space(SQUARE), runs, [None] * 2, "y")]

    assert (suspected(3), suspected(48)) == ([4], [])
