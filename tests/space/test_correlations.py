"""Inputs with rank correlations."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jesloo
from jesloo.space.domain import typical_points
from jesloo.space.space import Space

NORMALS = dict.fromkeys("ab", stats.norm())
BOX = dict.fromkeys("abc", (0, 1))


def test_typical_points_have_the_rank_correlations_and_their_own_marginals():
    inputs = {"a": stats.lognorm(0.5), "fixed": (1, 1), "b": (2, 4), "c": stats.norm()}
    space = Space(inputs, [("b", "a", 0.6), ("a", "c", -0.3)])
    x = space.from_unit(typical_points(space.domain, 4096))[:, [0, 2, 3]]
    expected = [[1, 0.6, -0.3], [0.6, 1, 0], [-0.3, 0, 1]]
    assert_allclose(stats.spearmanr(x).statistic, expected, atol=0.03)
    assert_allclose(np.quantile(x[:, 1], [0.1, 0.5, 0.9]), [2.2, 3, 3.8], atol=0.03)


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ([("a", "d", 0.5)], "'d', which is not an input"),
        ([("a", "b", 1)], "a and b is 1"),
        ([("a", "b", 0.5), ("b", "a", 0.5)], "given twice"),
        ([("a", "kind", 0.5)], "kind, which is a choice"),
        (("a", "b", 0.5), "two names and a number"),
    ],
)
def test_a_bad_pair_is_refused(pairs, message):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Study(BOX | {"kind": ["x", "y"]}, [1], correlations=pairs)


def test_an_impossible_matrix_names_a_pair_and_the_range_that_would_do():
    pairs = {("a", "b"): 0.9, ("a", "c"): 0.9, ("b", "c"): -0.2}
    with pytest.raises(jesloo.InputError, match="cannot all hold") as raised:
        Space(BOX, [(*pair, rank) for pair, rank in pairs.items()])
    found = re.search(r"of (\w) and (\w) is .* between (\S+) and (\S+)\. ", str(raised.value))
    for share, holds in ((0.02, True), (0.98, True), (-0.02, False)):
        rank = float(found[3]) + share * (float(found[4]) - float(found[3]))
        matrix = np.eye(3)
        for (a, b), value in (pairs | {(found[1], found[2]): rank}).items():
            matrix["abc".index(b), "abc".index(a)] = 2 * np.sin(np.pi * value / 6)
        assert (np.linalg.eigvalsh(matrix)[0] > 0) == holds


@pytest.mark.core
def test_the_design_and_every_answer_follow_them(tmp_path):
    study = jesloo.Study(NORMALS, [1], correlations=[("a", "b", 0.8)], path=tmp_path)
    study.run([lambda x: x[0] + x[1]], steps=10)
    assert np.corrcoef(np.transpose([run.x for run in study.runs]))[0, 1] > 0.6
    study, sd = jesloo.Study.open(tmp_path), np.sqrt(2 + 4 * np.sin(np.pi * 0.8 / 6))
    assert_allclose(study.propagate().sd, sd, rtol=0.01)
    assert_allclose(study.probability(above=5).value, stats.norm.sf(5 / sd), rtol=0.05)
    with pytest.raises(jesloo.InputError, match="the correlation of a and b ties them"):
        study.sensitivity()
