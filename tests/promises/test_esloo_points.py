"""A better default may choose other points, but the published strategy may not."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, SQUARE

import jesloo

# Each run's level and point, as release 0.2.0 chose them.
CHOSEN = Path(__file__).parents[1] / "data" / "release_0.2.0" / "esloo_points.json"
CASES = json.loads(CHOSEN.read_text())


@pytest.mark.parametrize("case", CASES.values(), ids=list(CASES))
def test_a_seeded_study_chooses_the_points_that_it_did(case):
    study = jesloo.Study(SQUARE, [1, 8], strategy="esloo", **case["study"])
    study.run(PAPER, **case["run"])
    assert_allclose([[run.level, *run.x] for run in study.runs], case["runs"], atol=1e-3)
