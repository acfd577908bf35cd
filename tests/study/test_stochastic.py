import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import GRID, SQUARE, points_of, random_points

import jesloo
from jesloo.study.files.run_tables import read_results
from jesloo.study.records.store import Store

slow = pytest.mark.slow
POINTS = GRID[::13]


def smooth(x):
    return x.__array_namespace__().sin(3 * x[0]) + x[1] ** 2


def deviation(x):
    return 0.02 * 20 ** x[0]


def noisy(x, seed):
    return smooth(x) + deviation(x) * np.random.default_rng(seed).normal()


def replicated(noise, count, upper=deviation):
    study, rng = jesloo.Study(SQUARE, [1, 4], noise=noise), np.random.default_rng(0)
    x = np.repeat(random_points(0, [15])[0], count, axis=0)
    for level, spread in enumerate([deviation, upper], start=1):
        study.add(level, x, smooth(x.T) + spread(x.T) * rng.normal(size=len(x)))
    return study


@pytest.mark.core
def test_varying_noise_is_learnt_and_kept_apart_from_the_uncertainty_about_the_mean():
    study = replicated("varying", 60)
    ratios = np.sqrt(study.noise_variance(POINTS)) / deviation(POINTS.T)
    assert 0.8 < np.quantile(ratios, 0.1) < np.quantile(ratios, 0.9) < 1.25
    mean, variance = study.predict(POINTS)
    assert np.median(variance / study.noise_variance(POINTS)) < 0.1
    assert np.mean(np.abs(mean - smooth(POINTS.T)) < 1.96 * np.sqrt(variance)) > 0.8


@pytest.mark.core
def test_constant_noise_is_one_number_and_a_level_may_have_none():
    study = replicated("constant", 20, upper=lambda x: 0.3)
    assert_allclose(np.sqrt(study.noise_variance(POINTS)), 0.3, rtol=0.1)
    study = replicated(["constant", "none"], 1, upper=lambda x: 0)
    x = points_of(study.runs[-15:])
    assert_allclose(study.predict(x)[0], smooth(x.T), atol=1e-4)
    assert not study.noise_variance(x).any()


@pytest.mark.slow
def test_noise_in_partner_runs_does_not_draw_rho_towards_zero():
    def wavy(x):
        return np.sin(5 * x[0]) + np.cos(4 * x[0] * x[1])

    def estimates(seed):
        study, rng = jesloo.Study(SQUARE, [1, 4], noise="constant"), np.random.default_rng(seed)
        x = np.tile(rng.random((45, 2)), (4, 1))
        lower = wavy(x.T) + 0.6 * rng.normal(size=len(x))
        upper = 2 * wavy(x[:15].T) + 0.3 * rng.normal(size=15)
        study.add(1, x, lower)
        study.add(2, x[:15], upper)
        return study.rho[0], np.polyfit(lower[:15], upper, 1)[0]

    ours, regression_on_partners = np.median([estimates(seed) for seed in range(20)], axis=0)
    assert abs(ours - 2) < (2 - regression_on_partners) / 2


@pytest.mark.core
def test_a_told_standard_error_sets_a_runs_weight():
    (x,) = random_points(0, [14])
    study = jesloo.Study(SQUARE, [1, 4])
    study.add(1, x, smooth(x.T))
    study.add(2, x[1:], smooth(x[1:].T), se=0.01)
    study.add(2, x[:1], [50.0], se=100)
    mean, variance = study.predict(x)
    assert_allclose(mean, smooth(x.T), atol=0.02)
    assert variance[1:].max() < 0.011**2


@pytest.mark.parametrize(
    "strategy", [pytest.param("loogain", marks=pytest.mark.core), pytest.param("esloo", marks=slow)]
)
def test_steps_mix_replicates_with_new_points_and_resume_exactly(strategy, tmp_path):
    options = {"noise": "varying", "initial": [6, 4], "strategy": strategy}
    simulators = [lambda x, seed: noisy(x, seed) + 0.3 * np.random.default_rng(seed).normal()] * 2
    unbroken, broken = (jesloo.Study(SQUARE, [1, 4], **options, path=p) for p in (None, tmp_path))
    unbroken.run(simulators, steps=48)
    places = [(run.level, *run.x) for run in unbroken.runs]
    assert 14 < len(set(places)) < len(places) == len({run.seed for run in unbroken.runs})

    broken.run(simulators, steps=41)
    jesloo.Study.open(tmp_path).run(simulators, steps=48)
    assert_array_equal([run.y for run in broken.runs], [run.y for run in unbroken.runs])


@pytest.mark.core
def test_a_command_gets_its_runs_seed_and_a_default_seed_is_left_alone_without_noise():
    study = jesloo.Study({"x": (0, 1)}, [1, 2], initial=[2, 2], noise=["none", "constant"])
    echo = jesloo.Command([sys.executable, "-I", "-S", "-c", "print({seed})"])
    study.run([lambda x, seed=7: seed, echo], steps=0)
    assert [run.y for run in study.runs] == [7 if r.level == 1 else r.seed for r in study.runs]


@pytest.mark.core
def test_a_file_of_replicates_told_twice_counts_once_unless_it_is_fresh(tmp_path):
    jesloo.Study({"x": (0, 1)}, [1], noise="constant", path=tmp_path)
    (file := tmp_path / "runs.csv").write_text("x,y\n0.5,1\n0.5,1\n0.5,2\n")
    store = Store.open(tmp_path)
    told = [store.tell(read_results(file, store.ledger, f)[0]) for f in (False, False, True)]
    assert told == [3, 0, 3]


@pytest.mark.slow
@slow
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_a_compiled_campaign_replicates_and_learns(strategy):
    def simulator(x, key):
        return smooth(x) + deviation(x) * jax.random.normal(key)

    options = {"noise": "varying", "test_points": POINTS, "truth": smooth, "strategy": strategy}
    found = jesloo.campaign(jax.random.key(0), [simulator] * 2, 2, [1, 4], steps=50, **options)
    assert len(np.unique(found.x[1:], axis=0)) < 50
    assert found.nrmse[-1] < found.nrmse[0]
