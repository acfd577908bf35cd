from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, central_difference, design_of, last_prior, random_points
from tinygp import kernels

from jesloo.emulators import Cokriging
from jesloo.emulators.assumptions import assume
from jesloo.emulators.cokriging.conditioning import Sites
from jesloo.emulators.cokriging.evidence import negative_log_posterior
from jesloo.emulators.cokriging.observations import observations_of
from jesloo.emulators.points import Replicates, pooled

SUM = kernels.ExpSquared(0.5) + 0.3 * kernels.RationalQuadratic(1.0, kernels.L2Distance(), 2.0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"noise": "constant"}, marks=pytest.mark.core),
        pytest.param({"kernel": SUM, "mean": [jax.numpy.sin, "linear"]}, marks=pytest.mark.core),
    ],
    ids=["plain", "noise", "a user's kernel and mean"],
)
def test_the_gradient_is_that_of_the_value(options):
    rng, model = np.random.default_rng(0), assume(2, **options)
    runs = design_of(random_points(0, [12, 6]), PAPER)
    design, warm = pooled(runs, False), Cokriging(assumptions=model).start(runs)
    if "noise" in options:
        counts = rng.integers(1, 4, design.y.shape).astype(float)
        design = design._replace(
            replicates=Replicates(counts, counts, 0.01 * (counts - 1), 0 * counts)
        )
    below = rng.normal(size=(2, 32))

    @jax.jit
    def objective(model, design, draws):
        runs, model_prior = design, last_prior()
        data, sites = observations_of(model, runs, warm.noise), Sites(runs.x, runs.level, below)
        model = replace(model, kernel=model.kernel.choosing(model.kernel.choice[:, 0]))
        return negative_log_posterior(model, model_prior, data, sites, runs.finished, draws)

    draws = 0.5 * rng.normal(size=warm.whitened.shape[1])
    found = objective(model, design, draws)
    expected = central_difference(lambda at: objective(model, design, at).value, draws, 1e-4)
    assert_allclose(found.gradient, expected, rtol=1e-4, atol=1e-4)
    assert np.linalg.eigvalsh(found.curvature).min() > 0.99
