import numpy as np
import pytest
from scipy.stats import qmc

import jesloo

SEEDS = range(5)


def top(x):
    return np.sin(6 * x[0]) * np.cos(4 * x[1]) + x[0]


def verdicts(low, seed, counts=(44, 12)):
    x = qmc.Halton(2, rng=seed).random(counts[0])
    study = jesloo.Study({"a": (0, 1), "b": (0, 1)}, [1, 8])
    study.add(1, x, low(x.T))
    study.add(2, x[: counts[1]], top(x[: counts[1]].T))
    return study.levels()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_top_level_that_repeats_the_cheap_one_is_redundant(seed):
    _, upper = verdicts(top, seed)
    assert upper.verdict == "redundant"
    assert upper.rho == pytest.approx(1, abs=1e-4)
    assert max(upper.rho_sd, upper.variance_share) < 1e-3


@pytest.mark.parametrize("seed", SEEDS)
def test_an_unrelated_cheap_level_is_useless(seed):
    lower, upper = verdicts(lambda x: np.sin(11 * x[1] + 1) * np.cos(9 * x[0]), seed)
    assert (lower.verdict, upper.verdict) == ("useless", "useful")
    assert abs(upper.rho) < 2 * upper.rho_sd


@pytest.mark.parametrize("seed", SEEDS)
def test_a_cheap_level_that_has_the_hard_part_is_useful(seed):
    lower, upper = verdicts(lambda x: 0.5 * top(x) + 0.2 * x[1] ** 2, seed)
    assert (lower.verdict, upper.verdict) == ("useful", "useful")
    assert upper.rho == pytest.approx(2, abs=0.02)
    assert lower.cost_share == pytest.approx(44 / 140)
    assert lower.variance_share > 0.9
    assert lower.error_share + upper.error_share == pytest.approx(1)


def test_too_few_runs_give_no_verdict():
    assert {level.verdict for level in verdicts(top, 0, (44, 3))} == {"unclear"}
