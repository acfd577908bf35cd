import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import PAPER, cokriged, dense_cokriging, design_of, one_model, random_points, sample
from scipy.special import gamma, kv

from jesloo.emulators.assumptions import assume
from jesloo.gp.kernels import AUTO, KERNELS, OneOf, profile
from jesloo.problems.paper import coarse, fine

POINTS = sample(99, 200)[0]
THREE = [fine, lambda x: 0.8 * fine(x) + np.cos(3 * x[0]), lambda x: fine(x) + np.sin(5 * x[1])]
MODEL = assume(2, "auto")


def test_matern72_is_the_general_matern_kernel_at_that_order():
    r = np.sqrt(7) * 0.6
    expected = 2 ** (1 - 3.5) / gamma(3.5) * r**3.5 * kv(3.5, r)
    assert_allclose(KERNELS["matern72"].evaluate(np.array(0.6), np.array(0.0)), expected)


@pytest.mark.parametrize("choice", range(len(KERNELS)))
def test_the_one_formula_for_the_named_kernels_gives_each_ones_own_values(choice):
    kernels, distances = tuple(KERNELS.values()), np.linspace(0, 4, 9)
    expected = [kernels[choice].kernel.evaluate(r, np.array(0.0)) for r in distances]
    assert_allclose(profile(OneOf(choice, kernels), distances[None])[0], expected)


@pytest.mark.core
def test_three_levels_match_one_dense_gp_and_pass_through_each_top_level_run():
    xs = random_points(0, [8, 6, 5])
    emulator = cokriged(assume(3), design_of(xs, THREE))
    runs = [(level, x) for level, points in enumerate(xs) for x in points]
    runs += [(level - 1, x) for level, x in runs if level]
    y, model = [THREE[level](x) for level, x in runs], one_model(emulator)
    mean, covariance = dense_cokriging(model, runs, y, [(2, x) for x in POINTS])
    found = jax.jit(lambda model: model.predict(POINTS, 2))(model)
    assert_allclose(found, [mean, np.diag(covariance)], rtol=1e-5, atol=1e-6)
    assert_allclose(
        emulator.predict(np.resize(xs[2], POINTS.shape))[0][:5], THREE[2](xs[2].T), 1e-6
    )


def test_partner_runs_inform_the_level_below():
    xs = random_points(0, [3, 14])
    emulator = cokriged(MODEL, design_of(xs, [coarse, lambda x: 2 * coarse(x) + 1]))
    assert_allclose(emulator.predict(POINTS)[0], 2 * coarse(POINTS.T) + 1, atol=1e-2)


def test_runs_with_no_partner_are_interpolated():
    xs = random_points(0, [20, 10])
    design = design_of(xs, PAPER, partners=False)
    mean, variance = cokriged(MODEL, design).predict(np.resize(xs[1], POINTS.shape))
    assert_allclose(mean[:10], fine(xs[1].T), atol=1e-6)
    assert variance.max() < 1e-6


def test_the_smoothest_model_has_more_weight_on_a_smooth_response_than_on_a_kinked_one():
    def share(function):
        emulator = cokriged(MODEL, design_of(random_points(0, [20, 6]), [function, function]))
        return emulator.shares[AUTO.index("squared_exponential")]

    assert share(lambda x: np.sin(3 * x[0]) * np.cos(2 * x[1])) > 0.5
    assert share(lambda x: np.abs(x[0] - 0.4) + np.abs(x[1] - 0.6)) < 0.5


@pytest.mark.parametrize("rho", [-1.5, 300.0])
def test_rho_is_recovered(rho):
    functions = [fine, lambda x: rho * fine(x) + 0.3 * x[0] ** 2 + 5]
    emulator = cokriged(MODEL, design_of(random_points(0, [12, 10]), functions))
    assert_allclose(emulator.rho[1], rho, rtol=0.01)


def test_an_uncertain_rho_widens_the_variance_where_the_level_below_is_extreme():
    def peak(x):
        return 3 * np.exp(-8 * ((x[0] - 1) ** 2 + (x[1] - 1) ** 2))

    lower, upper = random_points(0, [20, 6])
    lower[0] = 0.98
    design = design_of([lower, upper / 2], [peak, lambda x: peak(x) + 0.1 * np.sin(9 * x[0])])
    at = np.resize(lower[0], POINTS.shape)
    fixed, estimated = (cokriged(m, design) for m in (assume(2, "auto", rho=1), MODEL))
    assert np.median(estimated.moments(at)[1][:, 0] / fixed.moments(at)[1][:, 0]) > 10


def test_a_curved_relation_to_the_level_below_is_followed():
    functions, truth = [fine, lambda x: np.exp(fine(x) / 2)], np.exp(fine(POINTS.T) / 2)
    design = design_of(random_points(0, [40, 12]), functions, 64)
    error = cokriged(MODEL, design).predict(POINTS)[0] - truth
    best_line = np.polyval(np.polyfit(fine(POINTS.T), truth, 1), fine(POINTS.T)) - truth
    assert np.median(np.abs(error)) < 0.25 * np.median(np.abs(best_line))


def test_an_unrelated_level_is_told_from_a_related_one():
    def top(x):
        return np.sin(3 * x[0] * x[1])

    def chance(cheap):
        designs = (design_of(random_points(seed, [8, 12]), [cheap, top]) for seed in range(5))
        return np.median([one_model(cokriged(MODEL, design)).related()[1] for design in designs])

    assert chance(lambda x: np.sin(91 * x[0] + 57 * x[1] ** 2)) < 0.1
    assert chance(lambda x: top(x) + x[0]) > 0.9


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_top_level_runs_leave_the_variance_wide(count):
    emulator = cokriged(MODEL, design_of(random_points(0, [24, count]), PAPER))
    assert np.median(np.sqrt(emulator.predict(POINTS)[1])) > 0.05 * np.ptp(fine(POINTS.T))


@given(st.integers(0, 2**16))
def test_padding_and_row_order_change_no_fit(seed):
    xs, functions = random_points(seed, [14, 8]), THREE[:2]
    plain = cokriged(MODEL, design_of(xs, functions)).predict(POINTS)
    other = cokriged(MODEL, design_of([x[::-1] for x in xs], functions, 64)).predict(POINTS)
    assert_allclose(other, plain, rtol=1e-3, atol=1e-4)


def test_the_prediction_is_differentiable():
    emulator = cokriged(MODEL, design_of(random_points(0, [14, 8]), THREE[:2]))
    slope = jax.jit(jax.grad(lambda points: emulator.predict(points)[0].sum()))(POINTS)
    ahead, behind = (emulator.predict(POINTS + np.array([move, 0]))[0] for move in (1e-4, -1e-4))
    assert_allclose(slope[:, 0], (ahead - behind) / 2e-4, atol=1e-3)


def test_leaving_a_point_out_matches_conditioning_without_its_runs_on_every_level():
    xs, functions = random_points(0, [14, 8]), THREE[:2]
    emulator = cokriged(assume(2, rho=0.8), design_of(xs, functions))
    model, finished = one_model(emulator), emulator.masks.any(axis=0)
    found = jax.jit(lambda model: model.leave_point_out(finished))(model)
    runs = [(0, x) for x in np.vstack([xs[0], xs[1][1:]])] + [(1, x) for x in xs[1][1:]]
    y = [functions[level](x) for level, x in runs]
    mean, covariance = dense_cokriging(model, runs, y, [(1, xs[1][0])])
    row = np.argmax(emulator.masks[1])
    expected = [mean[0] - model.t[row], covariance[0, 0]]
    assert_allclose([found.error[row], found.variance[row]], expected, rtol=1e-4)


def test_a_steep_corner_does_not_spoil_the_flat_rest():
    def steep(x):
        return 1 / (0.03 + x[0]) + np.sin(3 * x[1])

    def error(seed):
        emulator = cokriged(MODEL, design_of(random_points(seed, [20, 6]), [steep, steep]))
        return np.abs(emulator.predict(POINTS)[0] - steep(POINTS.T))[POINTS[:, 0] > 0.3].mean()

    assert np.median([error(seed) for seed in range(5)]) < 0.1  # The range is over 30.


def test_mesh_noise_on_the_cheap_level_is_not_handed_on_to_the_top():
    def smooth(x):
        return np.sin(3 * x[0]) + x[1] ** 2

    functions = [lambda x: smooth(x) + 0.05 * np.sin(913 * x[0] + 571 * x[1]), smooth]
    xs = random_points(0, [40, 12])
    emulator = cokriged(MODEL, design_of(xs, functions, 64))
    assert np.std(emulator.predict(POINTS)[0] - smooth(POINTS.T)) < 0.01
    at_runs = emulator.predict(np.resize(xs[0], POINTS.shape), 1)[0][:40]
    assert_allclose(at_runs, functions[0](xs[0].T), atol=1e-6)
