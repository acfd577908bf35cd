import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import GRID, awaiting, cokriged, dense_cokriging, design_of, one_model, random_points

from jesloo.criteria import log_gain, surprise
from jesloo.emulators.assumptions import assume
from jesloo.problems.paper import fine

FUNCTIONS = [fine, lambda x: 0.7 * fine(x) + np.sin(7 * x[0] * x[1])]


@jax.jit
def reductions(emulator, design, reference, weights, points, level):
    outlook = emulator.outlook(design, reference, 0.999)  # That draws the last model.
    return log_gain(outlook, points, level + 1, weights / outlook.variance)


@pytest.mark.parametrize("level", [0, 1])
def test_the_reduction_is_the_fall_in_a_dense_gps_variance_with_pending_runs_counted(level):
    *xs, reference, points = random_points(0, [10, 7, 20, 3])
    design, weights = design_of(xs, FUNCTIONS), np.linspace(0.5, 2, 20)
    design = awaiting(design, [16, 23])  # The last top-level run, and its partner.
    model = one_model(emulator := cokriged(assume(2, rho=0.7), design))
    runs = [(0, x) for x in np.vstack(xs)] + [(1, x) for x in xs[1]]
    found = np.exp(reductions(emulator, design, reference, weights, points, level))

    for index, x in enumerate(points):
        targets = [(1, point) for point in reference]
        now, before, after = (
            np.diag(dense_cokriging(model, seen, np.ones(len(seen)), targets)[1])
            for seen in (runs[:16] + runs[17:-1], runs, [*runs, (level, x)])
        )
        assert_allclose(found[index], np.mean(weights * (before - after) / now), rtol=1e-3)


def test_the_surprise_is_greatest_beside_a_feature_that_the_kernel_cannot_follow():
    def kinked(x):
        return x[1] + np.maximum(0, 0.3 - np.hypot(x[0] - 0.8, x[1] - 0.8))

    design = design_of(random_points(1, [50, 12]), [kinked, kinked], 96)
    weights = np.array(jax.jit(surprise)(cokriged(assume(2, "auto"), design), GRID))
    beside = np.hypot(*(GRID - 0.8).T) < 0.35
    assert beside[weights.argmax()]
    assert weights[beside].mean() > 1 > weights[~beside].mean()
