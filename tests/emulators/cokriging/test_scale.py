import numpy as np
import pytest
from numpy.testing import assert_allclose

from jesloo.emulators.cokriging.scale import Scale

CURVATURES = [-6.0, -1e-4, 0.0, 2e-3, 3.0, 20.0]


@pytest.mark.parametrize("curvature", CURVATURES)
def test_the_scale_is_undone_by_its_inverse_and_has_its_slope(curvature):
    scale, y = Scale(2.0, 3.0, np.float64(curvature)), np.linspace(2, 5, 7)
    t = scale.modelled(y)
    assert_allclose(t[np.array([0, -1])], [0, 1], atol=1e-12)
    assert_allclose(scale.output(t), y, rtol=1e-12)
    slope = (scale.output(t + 1e-5) - scale.output(t - 1e-5)) / 2e-5
    assert_allclose(scale.slope(t), slope, rtol=1e-3)


def test_the_curvature_of_the_ranges_ratio_gives_the_log():
    y = np.geomspace(1e-7, 100, 10)
    assert_allclose(Scale(y[0], np.ptp(y), np.log(1e9)).modelled(y), np.linspace(0, 1, 10))


@pytest.mark.parametrize("curvature", CURVATURES[:-1])
def test_the_moments_are_those_of_transformed_normal_draws(curvature):
    scale, mean = Scale(2.0, 3.0, np.float64(curvature)), np.array([0.3, 0.8])
    covariance = np.array([[0.01, 0.004], [0.004, 0.005]])
    draws = scale.output(np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000))
    moments = (mean, np.diag(covariance))
    found = scale.moments(*moments)[0], scale.covariance(moments, moments, covariance)
    assert_allclose(found[0], np.median(draws, axis=0), rtol=1e-3)
    assert_allclose(found[1], np.cov(draws.T), rtol=0.02)
    assert_allclose(scale.moments(*moments)[1], np.diag(found[1]))
