import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, SQUARE, points_of, started
from scipy.spatial.distance import pdist
from scipy.stats import qmc

import jesloo
from jesloo.design import latin_hypercube


def is_latin(points):
    strata = np.sort(np.floor(points * len(points)), axis=0)
    return bool(np.all(strata == np.arange(len(points))[:, None]))


@pytest.mark.parametrize("shape", [(8, 2), (40, 5)])
def test_the_hypercube_is_latin_and_further_apart_than_most(shape):
    ours = [np.array(latin_hypercube(jax.random.PRNGKey(seed), *shape)) for seed in range(9)]
    plain = [qmc.LatinHypercube(shape[1], rng=seed).random(shape[0]) for seed in range(200)]
    assert all(map(is_latin, ours))
    gaps = [[pdist(points).min() for points in designs] for designs in (ours, plain)]
    assert np.median(gaps[0]) > np.quantile(gaps[1], 0.99)


def test_an_upper_level_can_have_its_own_hypercube():
    runs = started(initial=[8, 8], initial_design="lhs").runs
    lower, upper = (
        points_of(run for run in runs if run.level == level and not run.partner) for level in (1, 2)
    )
    assert is_latin(lower)
    assert is_latin(upper)
    assert not np.allclose(lower, upper)


def test_the_upper_design_is_a_single_level_batch_on_the_level_below():
    runs = started().runs
    single = jesloo.Study(SQUARE, [1], initial=[8], strategy="esloo")
    single.add(1, points_of(runs[:8]), [run.y for run in runs[:8]])
    upper = points_of(run for run in runs if run.level == 2)
    assert_allclose(upper, points_of(single.ask(4)), atol=5e-3)


def test_the_upper_design_is_the_same_when_asked_for_point_by_point():
    study = jesloo.Study(SQUARE, [1, 8], initial=[8, 4], rho=[1.0], strategy="esloo")
    for _ in range(12):
        for run in study.ask():
            study.tell(run.id, PAPER[run.level - 1](run.x))
    assert_allclose(points_of(study.runs), points_of(started().runs), atol=1e-9)
