import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracles import GRID, PAPER, SQUARE, random_points

import jesloo
from jesloo.problems.paper import coarse, fine

CHEAP, EXPENSIVE = random_points(0, [20, 8])


def study_with(outputs, **options):
    study = jesloo.Study(SQUARE, [1, 8], **options)
    study.add(1, CHEAP, coarse(CHEAP.T))
    study.add(2, EXPENSIVE, outputs)
    return study


@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_a_typo_that_is_withdrawn_and_told_again_leaves_no_trace(strategy):
    right = np.array(fine(EXPENSIVE.T))
    clean = study_with(right, strategy=strategy)
    fixed = study_with(right + 130 * (np.arange(8) == 7), strategy=strategy)
    fixed.cancel(*[run.id for run in fixed.ask(batch=[1, 0])])  # It leaves warm starts.
    assert np.abs(fixed.predict(GRID[:9])[0] - clean.predict(GRID[:9])[0]).max() > 1

    fixed.withdraw(28)
    without = study_with(np.append(right[:7], np.nan), strategy=strategy)
    without.cancel(28)
    assert_array_equal(fixed.predict(GRID[:9]), without.predict(GRID[:9]))
    fixed.tell(28, right[7])
    assert_array_equal(fixed.predict(GRID[:9]), clean.predict(GRID[:9]))
    assert fixed.spent == clean.spent


def test_a_withdrawn_run_is_made_anew_and_not_read_from_its_folder(tmp_path):
    study = jesloo.Study(SQUARE, [1, 8], path=tmp_path)
    study.run([lambda x: 130.0, fine], steps=0)
    study.withdraw(2)
    study.amend(simulators=PAPER, keep=[1])
    study.run(PAPER, steps=0)
    assert [run.y for run in study.runs[:3]] == [130, coarse(study.runs[1].x), 130]


def test_a_withdrawn_cost_and_standard_error_no_longer_count():
    study = jesloo.Study(SQUARE, [1], initial=[9])
    study.ask(2)
    study.tell(1, 0.5, cost=5000, se=0.1)
    assert study.ask()[0].cost > 100
    study.withdraw(1)
    study.tell(1, 0.5, cost=2)
    assert study.ask()[0].cost == pytest.approx(2)
    with pytest.raises(jesloo.InputError, match="same point"):  # The level has no noise again.
        study.add(1, [study.runs[0].x], [0.7])
