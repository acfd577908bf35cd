import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jesloo
from jesloo.space.space import Space

SHARES = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
HISTOGRAM = stats.rv_histogram(([1, 3, 2], [0.0, 1, 2, 4]), density=False)


@pytest.mark.parametrize(
    ("entry", "expected", "scale"),
    [
        ({"distribution": "normal", "mean": 5, "sd": 2}, stats.norm(5, 2), "linear"),
        ({"distribution": "normal", "mean": 1e6, "sd": 1e-3}, stats.norm(1e6, 1e-3), "linear"),
        (
            {"distribution": "normal", "mean": 0, "sd": 1, "low": 9},
            stats.truncnorm(9, 99),
            "linear",
        ),
        (
            {"distribution": "lognormal", "log_mean": -30, "log_sd": 2},
            stats.lognorm(2, scale=np.exp(-30)),
            "log",
        ),
        ({"distribution": "weibull_min", "c": 2, "scale": 3}, stats.weibull_min(2, 0, 3), "linear"),
        (stats.beta(2, 5, scale=4), stats.beta(2, 5, scale=4), "linear"),
        (stats.cauchy(3), stats.cauchy(3), "asinh"),
        ({"distribution": stats.expon(), "high": 2}, stats.truncexpon(2), "linear"),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2), "linear"),
        (HISTOGRAM, HISTOGRAM, "linear"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_axis_has_scipys_quantiles_and_keeps_them_through_json(entry, expected, scale):
    described = json.loads(json.dumps(Space({"x": entry}).description()))
    space = Space(described)
    assert (space.description(), described["x"]["scale"]) == (described, scale)
    x = space.from_unit(space.at_shares(SHARES[:, None]))[:, 0]
    assert_allclose(expected.cdf(x), SHARES, rtol=3e-3)
    assert_allclose(expected.sf(x), 1 - SHARES, rtol=3e-3)


def test_a_log_normals_mean_and_sd_are_the_inputs_own():
    found = Space({"x": {"distribution": "lognormal", "mean": 3, "sd": 2}}).inputs[0].distribution
    assert_allclose(stats.lognorm(found["s"], scale=found["scale"]).stats(), [3, 4])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"distribution": "norml", "mean": 0, "sd": 1}, 'did you mean "normal"'),
        ({"distribution": "normal", "mean": 0}, "sd is missing"),
        ({"distribution": "normal", "mean": 0, "std": 1}, 'did you mean "sd"'),
        ({"distribution": "normal", "mean": 0, "sd": 0}, "above zero"),
        ({"distribution": "normal", "mean": 0, "sd": 1, "integer": True}, "integer input"),
        ({"distribution": "normal", "mean": 0, "sd": 1, "scale": "log"}, "on a log scale"),
        ({"distribution": "lognormal", "mean": 1, "sd": 1, "high": -1}, "no probability between"),
        ({"distribution": "gamma", "a": -1}, "SciPy does not allow"),
        ({"distribution": "gamma"}, "a is missing"),
        (stats.poisson(3), "discrete"),
        ({"distribution": 3}, "use a name"),
    ],
)
def test_a_mistake_in_a_distribution_is_named(entry, message):
    with pytest.raises(jesloo.InputError, match=message):
        jesloo.Study({"x": entry}, [1])


def test_the_initial_design_has_one_point_in_each_stratum_of_the_distribution():
    study = jesloo.Study({"a": stats.gamma(2), "b": (0, 1)}, [1])
    a, b = np.transpose([run.x for run in study.ask(8)])
    assert sorted((8 * stats.gamma(2).cdf(a)).astype(int)) == list(range(8))
    assert sorted((8 * b).astype(int)) == list(range(8))


def test_a_stored_study_refuses_another_distribution(tmp_path):
    for _ in range(2):
        jesloo.Study({"a": {"distribution": stats.norm(), "low": 0, "high": 1}}, [1], path=tmp_path)
    with pytest.raises(jesloo.InputError, match=r"inputs\.a\.distribution"):
        jesloo.Study({"a": (0, 1)}, [1], path=tmp_path)


def test_a_truncated_normal_whose_ends_are_not_in_deviations_is_refused():
    entry = {"distribution": "truncnorm", "a": 0, "b": 10, "loc": 5, "scale": 1}
    with pytest.raises(jesloo.InputError, match="SciPy counts a and b in deviations"):
        Space({"x": entry})
    assert Space({"x": entry | {"a": -2, "b": 2}}).inputs[0].low == pytest.approx(3)


def test_a_text_or_a_value_is_taken_or_else_its_cause_is_named():
    inputs = {"a": (0, 1), "b": (0, 1)}
    assert jesloo.Study({"a": {"low": 0, "high": 1, "unit": "N\u00a0m"}}, [1], title="5\u00a0mm")
    with pytest.raises(jesloo.InputError, match=r"has '\\n'; use one line"):
        jesloo.Study(inputs, [1], title="Plate\n")
    with pytest.raises(jesloo.InputError, match="give one value"):
        jesloo.Study(inputs, [1], goal=jesloo.Optimum(given={"a": [0.1, 0.2]}))
