"""Both emulators through their public interface."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import (
    awaiting,
    central_difference,
    cokriged,
    dense_cokriging,
    design_of,
    fitted,
    one_model,
    random_points,
)
from tinygp import kernels

import jesloo
from jesloo import InputError, criteria, emulators, gp
from jesloo.emulators.assumptions import assume
from jesloo.problems.paper import fine

LEVELS = [fine, lambda x: 0.8 * fine(x) + np.sin(7 * x[0] * x[1])]
*XS, POINTS = random_points(0, [14, 8, 5])
YS = [level(x.T) for level, x in zip(LEVELS, XS, strict=True)]
DIFFERENCES = [YS[0], YS[1] - 0.8 * fine(XS[1].T)]
FITS = {
    "default": lambda xs, ys, **options: emulators.fit(xs, ys, **options),
    "paper": lambda xs, ys, **options: emulators.fit_differences(xs, ys, 0.8, **options),
}
each_fit = pytest.mark.parametrize(
    "kind", [pytest.param("default", marks=pytest.mark.core), "paper"]
)


@cache
def emulator_of(kind):
    return FITS[kind](XS, YS if kind == "default" else DIFFERENCES)


def test_the_papers_emulator_is_a_sum_of_gps_that_are_fitted_as_one_is():
    emulator = emulator_of("paper")
    low, own = (
        gp.condition(x, y, params)
        for x, y, params in zip(XS, DIFFERENCES, emulator.hyperparameters, strict=True)
    )
    assert_allclose(own.params.lengthscales, gp.fit(XS[1], DIFFERENCES[1]).lengthscales, rtol=1e-6)
    parts = np.array([[0.8], [0.64]]) * np.array(low.predict(POINTS))
    assert_allclose(emulator.predict(POINTS), parts + np.array(own.predict(POINTS)), rtol=1e-6)
    shared = emulator.covariance(POINTS, POINTS[:2], (2, 1))
    assert_allclose(shared, 0.8 * low.covariance(POINTS, POINTS[:2]), rtol=1e-6)
    assert_allclose(np.array(emulator.loo())[:, 1, :8], own.loo(), rtol=1e-6)


@each_fit
def test_an_emulator_holds_its_data_and_its_covariance_is_one(kind):
    emulator = emulator_of(kind)
    for index, (x, y) in enumerate(zip(XS, YS if kind == "default" else DIFFERENCES, strict=True)):
        assert_array_equal(emulator.xs[index][emulator.masks[index]], x)
        assert_array_equal(emulator.ys[index][emulator.masks[index]], y)
    assert not emulator.pending.any()
    assert emulator.hyperparameters[1].lengthscales.shape == (2,)
    joint = np.block(
        [[emulator.covariance(POINTS, POINTS, (a, b)) for b in (1, 2)] for a in (1, 2)]
    )
    variances = np.concatenate([emulator.predict(POINTS, level)[1] for level in (1, None)])
    assert_allclose(np.diag(joint), variances, rtol=1e-6)
    assert_allclose(joint, joint.T, atol=1e-9)
    assert np.linalg.eigvalsh(joint).min() > 0


@each_fit
def test_a_level_counts_from_one_and_may_be_traced(kind):
    emulator = emulator_of(kind)
    means = jax.vmap(lambda level: emulator.predict(POINTS, level)[0])(np.arange(4))
    assert_allclose(means[1:3], [emulator.predict(POINTS, level)[0] for level in (1, None)])
    assert np.isnan(means[::3]).all()
    with pytest.raises(InputError, match="level is 0"):
        emulator.predict(POINTS, 0)


@pytest.mark.core
def test_cokrigings_covariance_across_levels_is_a_dense_gps():
    model = one_model(cokriged(assume(2), design_of(XS, LEVELS)))
    runs = [(0, x) for x in np.vstack(XS)] + [(1, x) for x in XS[1]]
    targets = [(level, x) for level in (0, 1) for x in POINTS]
    expected = dense_cokriging(model, runs, [LEVELS[at](x) for at, x in runs], targets)[1]
    found = jax.jit(lambda model: model.covariance(POINTS, POINTS, 0, 1))(model)
    assert_allclose(found, expected[:5, 5:], rtol=1e-4, atol=1e-8)


@pytest.mark.core
@pytest.mark.parametrize("fit", [cokriged, fitted])
def test_a_pending_run_takes_away_the_variance_at_its_point_and_leaves_the_mean(fit):
    design = design_of([np.vstack([x, POINTS[[at]]]) for at, x in enumerate(XS)], LEVELS)
    design = awaiting(design, [14, 23, 32])  # Each level's last point, and the partner.
    before = fit(assume(2), design)
    after = before.with_pending(design)
    for index in range(2):
        (mean, variance), (believed, left) = (e.predict(POINTS, index + 1) for e in (before, after))
        assert_allclose(after.xs[index][after.pending[index]][0], POINTS[index])
        assert_allclose(believed[index], mean[index], rtol=1e-4)
        assert left[index] < 1e-4 * variance[index]
    assert_allclose(after.loo(), before.loo())


@pytest.mark.parametrize("level", [1, 2])
def test_the_variance_reduction_is_what_conditioning_on_the_run_removes(level):
    emulator, (reference,) = emulator_of("paper"), random_points(1, [30])
    x, params = XS[0], emulator.hyperparameters[0]
    if level == 1:
        before, after = (
            gp.condition(seen, seen[:, 0], params).predict(reference)[1]
            for seen in (x, np.vstack([x, POINTS[:1]]))
        )
        expected = 0.64 * np.mean(before - after)
    else:
        joint = np.array(emulator.covariance(*[np.vstack([POINTS[:1], reference])] * 2))
        expected = np.mean(
            np.diag(joint)[1:] - np.diag(np.linalg.inv(np.linalg.inv(joint)[1:, 1:]))
        )
    found = criteria.log_variance_reduction(emulator, POINTS, level, reference)
    assert_allclose(np.exp(found[0]), expected, rtol=1e-3)


@pytest.mark.core
@each_fit
def test_a_fit_works_under_vmap_and_grad_with_nan_in_masked_rows(kind):
    masks = [np.arange(14) < 12, np.arange(8) > 0]
    xs = [np.where(mask[:, None], x, np.nan) for x, mask in zip(XS, masks, strict=True)]

    @jax.jit
    def mean(xs, shift):
        ys = [jnp.where(mask, y, jnp.nan) for y, mask in zip(YS, masks, strict=True)]
        return FITS[kind](xs, [y + shift for y in ys], masks=masks).predict(POINTS)[0].mean()

    by_x, by_shift = jax.vmap(jax.grad(mean, (0, 1)), (None, 0))(xs, np.array([0.0, 3.0]))
    assert_allclose(by_shift, central_difference(lambda at: mean(xs, at), 0.0, 0.1), rtol=1e-3)
    assert [np.abs(part[0]).sum(axis=1) > 0 for part in by_x][1].tolist() == masks[1].tolist()
    assert all(np.isfinite(part).all() for part in by_x)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", ["loogain", "esloo"])
def test_a_study_learns_a_sum_of_kernels_and_follows_its_regressors(strategy, tmp_path):
    def wave(x):
        return 5 * jnp.sin(40 * x[0])

    given = kernels.ExpSquared() + 0.5 * kernels.Matern32(distance=kernels.L2Distance())
    options = {"kernel": given, "mean": lambda x: jnp.array([1, wave(x)]), "initial_design": "lhs"}
    study = jesloo.Study(
        {"a": (0, 1), "b": (0, 1)}, [1], strategy=strategy, path=tmp_path, **options
    )
    study.run([lambda x: wave(x) + np.sin(2 * x[1])], steps=6)
    truth = wave(POINTS.T) + np.sin(2 * POINTS[:, 1])
    assert_allclose(study.predict(POINTS)[0], truth, atol=0.1)
    assert abs(np.log(study.explain().hyperparameters[0].kernel.kernel2.kernel1.value / 0.5)) > 0.1
    with pytest.raises(InputError, match="of your own"):
        jesloo.Study.open(tmp_path).predict(POINTS)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: emulators.fit(XS, YS[:1]), "xs has 2 levels; give ys an array for each"),
        (
            lambda: emulators.fit([XS[0], XS[1][:, :1]], YS),
            "x on level 2 has 1 inputs, and level 1 has 2",
        ),
        (lambda: emulators.fit(XS, [YS[0], np.nan * YS[1]]), "row 0 on level 2 is not finite"),
        (lambda: emulators.fit_differences(XS, YS, "estimate"), "give the factor"),
        (lambda: emulator_of("paper").predict(POINTS[0]), r"it must be \(m, 2\)"),
        (lambda: emulator_of("paper").covariance(POINTS, POINTS, 1), "give a pair"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
