from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

from jesloo import Hyperparameters, criteria
from jesloo.criteria import e_statistic, log_repulsion, repellers
from jesloo.criteria.repulsion import frame


@pytest.mark.parametrize(("mean", "variance"), [(0.0, 1.0), (1.5, 0.3), (-4.0, 2.0)])
def test_the_e_statistic_matches_monte_carlo(mean, variance):
    squares = np.random.default_rng(0).normal(mean, np.sqrt(variance), 2_000_000) ** 2
    assert_allclose(e_statistic(mean, variance), squares.mean() / squares.std(), rtol=3e-3)


@jax.jit
@jax.value_and_grad
def log_ei(z):
    return criteria.log_ei(z, jnp.ones_like(z), 0.0)


@pytest.mark.parametrize("z", [3.0, 0.0, -2.0, -7.999, -8.001, -9.3, -26.6, -40.0, -300.0])
def test_log_ei_and_its_slope_match_quadrature_far_into_the_tail(z):
    def moment(power):
        return quad(lambda u: u**power * np.exp(u * z - u * u / 2), 0, np.inf, epsabs=0)[0]

    expected = np.log(moment(1)) - z**2 / 2 - np.log(2 * np.pi) / 2
    for dtype, tolerance in ((np.float64, 1e-8), (np.float32, 1e-3)):
        value, slope = log_ei(dtype(z))
        assert_allclose([value, slope], [expected, moment(0) / moment(1)], rtol=tolerance)


def repulsion(points, x, edge_points=0, finished=None):
    pending = None if finished is None else ~finished
    sources = repellers(x, finished, edge_points, pending=pending)
    return log_repulsion(points, sources, Hyperparameters(0.3, 1.0, kernel="squared_exponential"))


def by_hand(points, sources):
    squared = np.sum((np.array(points)[:, None] - np.array(sources)[None]) ** 2, axis=2)
    return np.log1p(-np.exp(-squared / (2 * 0.3**2))).sum(axis=1)


CORNERS = list(product((0, 1), repeat=2))


def test_a_pseudo_point_on_a_corner_or_a_design_point_counts_once():
    x, points = [[0.0, 0.4], [0.8, 1.0], [1.0, 0.0]], [[0.2, 0.5], [0.7, 0.1]]
    assert_allclose(repulsion(points, x), by_hand(points, x[:2] + CORNERS))


def test_in_one_input_the_faces_are_the_corners():
    assert_allclose(repulsion([[0.2]], [[0.6]]), by_hand([[0.2]], [[0.6], [0], [1]]))


def test_edge_points_repel_and_count_once():
    x, points = [[0.5, 0.3]], [[0.2, 0.5], [0.7, 0.1]]
    middles = [[0.5, 0], [0.5, 1], [0, 0.5], [1, 0.5]]
    expected = by_hand(points, [*x, [0, 0.3], [1, 0.3], *middles, *CORNERS])
    assert_allclose(repulsion(points, x, edge_points=1), expected)


def test_a_pending_point_repels_but_moves_no_pseudo_point():
    x, points = [[0.4, 0.3], [0.1, 0.9]], [[0.2, 0.5]]
    faces = [[0, 0.3], [1, 0.3], [0.4, 0], [0.4, 1]]
    found = repulsion(points, x, finished=np.array([True, False]))
    assert_allclose(found, by_hand(points, x + faces + CORNERS))


def test_past_ten_inputs_the_nearest_corner_and_its_neighbours_repel():
    assert len(frame(10, 0)[0]) == 2**10
    x, point = np.full((1, 12), 0.4), np.array([0.05, 0.9] * 6)
    faces = [np.where(axis, side, x[0]) for axis in np.eye(12) for side in (0, 1)]
    corners = np.abs(np.round(point) - np.vstack([np.zeros(12), np.eye(12)]))
    assert_allclose(repulsion([point], x), by_hand([point], [*x, *faces, *corners]))
