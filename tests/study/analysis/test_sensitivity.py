import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import qmc

import jesloo


def ishigami_study(seed):
    study = jesloo.Study(dict.fromkeys("abc", (-np.pi, np.pi)), [1], kernel="squared_exponential")
    x = np.pi * (2 * qmc.Halton(3, rng=seed).random(190) - 1)
    study.add(1, x, np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2)
    return study


@pytest.fixture(scope="module")
def ishigami():
    study = ishigami_study(0)
    return study, study.sensitivity()


@pytest.mark.core
def test_ishigami_matches_its_closed_forms(ishigami):
    first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
    both = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    found, variance = ishigami[1], first + second + both
    assert_allclose(found.first, np.array([first, second, 0]) / variance, atol=0.02)
    assert_allclose(found.total, np.array([first + both, second, both]) / variance, atol=0.02)


def test_a_main_effect_and_its_interval_are_those_of_the_exact_posterior(ishigami):
    study, found = ishigami
    others = np.pi * (2 * qmc.Sobol(3, rng=1).random(1024) - 1)
    averages = [study.predict(np.where([0, 1, 0], b, others))[0].mean() for b in found.grid[1]]
    assert_allclose(found.effect[1], averages, atol=0.1)
    emulator, key, knots = study.emulator(), jax.random.key(0), found.grid[1, ::4]
    draws = [emulator.sample(key, np.where([0, 1, 0], b, others[:512]), 1000) for b in knots]
    exact = np.percentile(np.mean(draws, axis=2), [2.5, 97.5], axis=1)
    assert_allclose(np.ptp(found.effect_interval[1, ::4], axis=1), np.ptp(exact, axis=0), rtol=0.25)


@pytest.mark.slow
def test_main_effects_intervals_cover_the_true_curves(ishigami):
    """Along one curve the errors move together, so coverage is taken over several designs."""
    covered = []
    for found in [ishigami[1], *(ishigami_study(seed).sensitivity() for seed in range(1, 5))]:
        a, b, c = found.grid
        truth = [np.sin(a) * (1 + 0.1 * np.pi**4 / 5) + 3.5, 7 * np.sin(b) ** 2, 0 * c + 3.5]
        low, high = np.moveaxis(found.effect_interval, -1, 0)
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) >= 0.85


def in_users_units(count):
    """`sin(2 pi u) + v`, with `u` on a log scale and a fixed input between the two."""
    inputs = {"k": {"low": 1, "high": 100, "scale": "log"}, "held": (3, 3), "v": (0, 2)}
    study, unit = jesloo.Study(inputs, [1, 8]), qmc.Halton(2, rng=0).random(count)
    x = np.column_stack([100 ** unit[:, 0], np.full(count, 3), 2 * unit[:, 1]])
    y = np.sin(2 * np.pi * unit[:, 0]) + x[:, 2]
    study.add(1, x, y / 2)
    study.add(2, x[:5], y[:5])
    return study.sensitivity()


@pytest.mark.slow
def test_intervals_hold_the_truth_and_narrow_as_runs_are_added():
    truth, few, many = np.array([0.6, 0, 0.4]), in_users_units(7), in_users_units(26)
    assert_allclose([many.first, many.total], [truth, truth], atol=0.01)
    for low, high in (few.first_interval.T, many.first_interval.T, many.total_interval.T):
        assert np.all((low <= truth) & (truth <= high))
    assert np.ptp(few.first_interval[0]) > 5 * np.ptp(many.first_interval[0])
    assert many.effect[2] == pytest.approx(many.grid[2], abs=0.02)
