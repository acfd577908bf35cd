"""Questions whose right answer is known, at the edges of what an emulator is good at."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jesloo
from jesloo import emulators, gp, plots
from jesloo.problems.paper import coarse, fine

SQUARE = {"a": (0, 1), "b": (0, 1)}
X = stats.qmc.LatinHypercube(2, optimization="random-cd", rng=0).random(30)
TESTS = stats.qmc.Sobol(2, rng=1).random(256)
NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}


def told(function, **options):
    study = jesloo.Study(SQUARE, [1], **options)
    study.add(1, X, [function(*x) for x in X])
    return study


def ran(inputs, function, count=30, **options):
    study = jesloo.Study(inputs, [1], initial=[count], **options)
    study.run([lambda x: function(*x)], steps=0)
    return study


@pytest.mark.slow
def test_the_error_is_estimated_only_where_an_integer_is_whole():
    def wave(a, k):
        return np.sin(k * a) * (-1) ** k

    study = ran({"a": (0, 1), "k": {"low": 1, "high": 3, "integer": True}}, wave)
    x = np.column_stack([TESTS[:, 0], 1 + np.arange(256) % 3])
    assert study.estimated_nrmse() < max(10 * study.validate(x, wave(*x.T)).nrmse, 1e-4)


@pytest.mark.slow
def test_a_threshold_on_a_plateau_is_refused_and_one_beside_it_is_answered(tmp_path):
    study = told(lambda a, b: max(0, 2 * a + b - 2.2))
    with pytest.raises(jesloo.InputError, match="threshold 0 lies on a plateau"):
        study.probability(above=0)
    assert_allclose(study.probability(above=0.2).value, 0.09, atol=0.025)


@pytest.mark.slow
def test_an_output_that_is_constant_but_for_its_last_bit_depends_on_nothing():
    study = told(lambda a, b: 0.3 + math.ulp(0.3) * (a + b > 1))
    assert not study.sensitivity().total.any()
    assert study.estimated_nrmse() == np.inf


def test_a_rate_over_nine_decades_stays_positive_though_most_runs_are_where_it_is_large():
    def rate(a, b):
        return 10 ** (9 * a - 9) * (1.5 + np.sin(4 * b))

    x = np.vstack([X[:10], [0.85, 0] + [0.15, 1] * X[10:]])
    study = jesloo.Study(SQUARE, [1])
    study.add(1, x, rate(*x.T))
    (low, high), y = study.interval(TESTS), rate(*TESTS.T)
    assert low.min() > 0
    assert np.mean((low <= y) & (y <= high)) > 0.88


@pytest.mark.core
@pytest.mark.parametrize("kind", ["default", "differences", "gp"])
def test_the_second_derivative_at_a_run_is_that_beside_it(kind):
    x = np.linspace(0, 1, 8)[:, None]
    y = np.sin(6 * x[:, 0])
    fitted = {
        "default": lambda: emulators.fit([x], [y]),
        "differences": lambda: emulators.fit_differences([x], [y]),
        "gp": lambda: gp.condition(x, y, gp.fit(x, y)),
    }[kind]()
    hessian = jax.jit(jax.hessian(lambda at: fitted.predict(at.reshape(1, 1))[0][0]))
    assert_allclose(hessian(x[2, 0]), hessian(x[2, 0] + 1e-5), rtol=1e-2)
    assert_allclose(hessian(x[2, 0]), -36 * y[2], rtol=0.15)


def test_a_folder_is_refused_under_another_strategy_of_ones_own(tmp_path):
    def leftmost(emulator, x, level):
        return -x[0]

    def rightmost(emulator, x, level):
        return x[0]

    for _ in range(2):
        jesloo.Study(SQUARE, [1], strategy=jesloo.design.strategy(leftmost), path=tmp_path)
    with pytest.raises(jesloo.InputError, match=r"strategy is 'rightmost'.*has 'leftmost'"):
        jesloo.Study(SQUARE, [1], strategy=jesloo.design.strategy(rightmost), path=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("point", "cause"), [([0.5, 1.5], "it is an integer input"), ([7, 2], "a = 7, outside 0 to 1")]
)
def test_a_point_that_could_not_be_run_gets_one_warning(point, cause, caplog):
    study = ran({"a": (0, 1), "k": {"low": 1, "high": 3, "integer": True}}, np.add, 9)
    study.predict([[1.02, 3]])
    assert not caplog.records
    for _ in range(2):
        study.predict([point])
    assert [cause in record.getMessage() for record in caplog.records] == [True]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ({"distribution": "beta", "a": 2, "b": 2, "low": 0, "high": 10}, "from 0 to 1.*scale"),
        ({"distribution": "uniform", "loc": 2, "low": 2, "high": 7}, "from 2 to 3.*scale"),
        ({"distribution": "triang", "c": 0.5, "low": 0, "high": 10}, "from 0 to 1.*scale"),
        (lambda: stats.Binomial(n=10000, p=0.5), "is discrete"),
        (lambda: stats.Normal(sigma=-1), "parameters that SciPy does not allow"),
    ],
)
def test_a_distribution_that_is_not_what_was_meant_is_refused(entry, cause):
    if callable(entry) and not hasattr(stats, "Binomial"):
        pytest.skip("This SciPy lacks the newer distributions.")
    with pytest.raises(jesloo.InputError, match=cause):
        jesloo.Study({"x": entry() if callable(entry) else entry}, [1])


@pytest.mark.parametrize(
    ("entry", "mean", "sd"),
    [
        (stats.truncnorm(0, np.inf), 0.7979, 0.6028),
        ({"distribution": "truncnorm", "a": 0, "b": np.inf}, 0.7979, 0.6028),
        ({"distribution": "gumbel", "mean": 10, "sd": 2}, 10, 2),
        ({"distribution": "weibull", "mean": 10, "sd": 2}, 10, 2),
        ({"distribution": "gamma", "mean": 10, "sd": 2}, 10, 2),
        ({"distribution": "vonmises", "kappa": 400, "loc": 1, "low": -3, "high": 3}, 1, 0.05),
        ({"distribution": "beta", "a": 2, "b": 2, "scale": 10, "low": 0, "high": 10}, 5, 5**0.5),
    ],
)
def test_a_distribution_has_the_moments_that_it_was_given(entry, mean, sd, tmp_path):
    jesloo.Study({"x": entry}, [1], path=tmp_path)
    space = jesloo.Study.open(tmp_path)._store.space
    x = space.from_unit(space.at_shares((np.arange(20000)[:, None] + 0.5) / 20000))
    assert_allclose([x.mean(), x.std()], [mean, sd], rtol=5e-3)


@pytest.mark.slow
def test_a_standard_error_of_zero_on_a_noisy_level_is_not_exact():
    def chance(x):
        return 1 / (1 + np.exp(-12 * (x[:, 0] - 0.5)))

    x, tests = np.linspace(0, 1, 40)[:, None], TESTS[:, :1]
    shares = np.random.default_rng(0).binomial(10, chance(x)) / 10
    study = jesloo.Study({"x": (0, 1)}, [1], noise="varying")
    study.add(1, x, shares, se=np.sqrt(shares * (1 - shares) / 10))
    low, high = study.interval(tests)
    assert study.validate(tests, chance(tests)).nrmse < 0.06
    assert np.mean((low <= chance(tests)) & (chance(tests) <= high)) > 0.8


def test_a_missing_standard_error_is_a_blank():
    study = jesloo.Study(SQUARE, [1], noise="constant")
    study.add(1, X[:3], [1, 2, 3], se=[0.1, None, np.nan])
    study.add(1, X[3:5], [1, 2], se=pd.Series([0.2, pd.NA]))
    assert [run.se for run in study.runs] == [0.1, None, None, 0.2, None]


@pytest.mark.slow
def test_a_gamma_input_that_is_mostly_near_zero_keeps_its_share():
    study = ran({"k": stats.gamma(0.1), "b": (0, 1)}, np.add)
    assert_allclose(study.sensitivity().first[0], 0.545, atol=0.03)
    assert_allclose(study.predict([[4, 0.5]])[0], 4.5, rtol=0.1)


@pytest.mark.slow
def test_a_heavy_tail_counts_in_the_deviation():
    inputs = {"k": {"distribution": "lognormal", "log_mean": 0, "log_sd": 1.5}, "b": (1, 2)}
    found = ran(inputs, np.multiply).propagate()
    assert 11 < found.sd_interval[0] < 13.74 < found.sd_interval[1] < 17
    assert_allclose(found.quantile(0.5), 1.474, rtol=0.02)


@pytest.mark.slow
def test_the_two_sides_of_a_threshold_add_up_to_one():
    study = ran({"a": NORMAL, "b": NORMAL}, np.add)
    assert study.probability(below=5000).value == 1
    below, above = (study.probability(**{side: 6.364}).value for side in ("below", "above"))
    assert_allclose([1 - below, above], 3.4e-6, rtol=0.1)


@pytest.mark.slow
def test_a_cheap_level_that_is_constant_does_no_harm():
    def top(a, b):
        return a**2 + np.cos(2 * b)

    errors = []
    for cheap in ({"w": np.zeros(28)}, {}):
        study = jesloo.Study(SQUARE, [1, 8], outputs=["v", "w"])
        study.add(1, X[:28], {"v": X[:28, 0]} | cheap)
        study.add(2, X[:9], {"v": X[:9, 0], "w": top(*X[:9].T)})
        errors.append(study.validate(TESTS, top(*TESTS.T), output="w").nrmse)
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.slow
def test_each_element_of_an_array_is_right_on_its_own_scale():
    def both(a, b):
        t = np.linspace(1, 2, 10)
        return np.append(1e5 * (1 + t * a), 1e-3 * (np.sin(2 * t * b) - 0.3))

    study, y = told(lambda *x: {"y": both(*x)}, outputs={"y": {"shape": [20]}}), TESTS
    truth = np.array([both(*x) for x in y])
    assert np.max(np.std(study.predict(y)[0] - truth, axis=0) / np.std(truth, axis=0)) < 0.02
    assert_allclose(study.sensitivity().total_by_element[1], [0] * 10 + [1] * 10, atol=0.03)


@pytest.mark.slow
def test_a_curve_is_accurate_where_its_levels_agree():
    along = np.linspace(0, 1, 30)[None]

    def cheap(x):
        a, b = x.T[:, :, None]
        return 2 + a * np.exp(-4 * along) + 0.3 * b * (1 - along) + 0.05 * a * b * np.cos(5 * along)

    def top(x):
        return cheap(x) + along**4 * (0.5 + 0.4 * np.sin(4 * x[:, 1:]) * x[:, :1])

    study = jesloo.Study(SQUARE, [1, 20], outputs={"curve": {"shape": [30]}})
    study.add(1, X, {"curve": cheap(X)})
    study.add(2, X[:3], {"curve": top(X[:3])})
    errors = np.sqrt(np.mean((study.predict(TESTS)[0] - top(TESTS)) ** 2, axis=0))
    assert np.all((errors / np.ptp(top(TESTS), axis=0))[:4] < 0.01)


@pytest.mark.slow
def test_a_curve_over_decades_takes_the_log_and_every_answer_follows():
    def decay(a, b):
        return (1 + b) * np.exp(-(5 + 15 * a) * np.linspace(0, 1, 20))

    study = told(lambda *x: {"y": decay(*x)}, outputs={"y": {"shape": [20]}})
    truth, (low, high) = np.array([decay(*x) for x in TESTS]), study.interval(TESTS)
    assert_allclose(study.predict(TESTS)[0], truth, rtol=0.02)
    assert low.min() > 0
    assert np.mean((low <= truth) & (truth <= high)) > 0.88
    assert_allclose((left_out := study.validate()).mean, left_out.y, rtol=0.1)
    assert_allclose(study.propagate().mean[:10], truth.mean(axis=0)[:10], rtol=0.02)
    found = study.sensitivity()
    assert_allclose(found.total_by_element[:, 0], [0, 1], atol=0.02)
    assert found.total_by_element[0, -1] > 0.9
    assert 0.1 < study.estimated_nrmse() / study.validate(TESTS, truth).nrmse < 10


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
@pytest.mark.parametrize("shape", [[], [3]])
def test_no_mean_interval_or_sample_leaves_an_outputs_bounds(strategy, shape):
    def share(a, b):
        return {"y": np.clip(3 * a + b - 1.5 + np.linspace(0, 0.3, 3), 0, 1)[... if shape else 0]}

    outputs = {"y": {"low": 0, "high": 1, "shape": shape}}
    study = told(share, outputs=outputs, strategy=strategy)
    drawn = study.emulator().sample(jax.random.key(0), TESTS[:50], 20)
    for values in (study.predict(TESTS)[0], study.interval(TESTS), drawn, study.validate().mean):
        assert (np.min(values), np.max(values)) == (0, 1)


def test_a_result_past_a_bound_is_kept_and_pointed_out(caplog):
    study = told(lambda a, b: a - 0.5, outputs={"y": {"low": 0}})
    assert study.probability(below=-0.1).value == 0
    assert min(run.y for run in study.runs) < 0
    assert caplog.text.count("outside its bounds") == 1


@pytest.mark.slow
def test_es_loos_picture_sets_partners_and_pseudo_points_apart():
    study = jesloo.Study({"x1": (0, 1), "x2": (0, 1)}, [1, 8], strategy="esloo")
    study.run([coarse, fine], steps=1)
    drawn = {
        line.get_label(): len(line.get_xdata())
        for line in plots.criterion(study.explain()).axes[0].lines
    }
    assert drawn["Partner run, which does not repel"] == 4
    assert drawn["Pseudo point"] == len(study.explain().pseudo_points[0]) > 0
