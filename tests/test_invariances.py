"""What must not matter to the core: row order, masked rows, the units of `y`, and those of costs.

Every case has the same shapes, so that each function compiles once.
"""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from oracles import random_points

from jesloo import criteria, design, emulators, gp

SIZES, ROWS = (14, 8), 16
POINTS, REFERENCE = random_points(99, [6, 20])
seeds = st.integers(0, 2**16)
junk = st.sampled_from([np.nan, np.inf, -1e300, 0.5])


def runs(seed):
    """Rough enough that rounding decides nothing."""
    xs = random_points(seed, SIZES)
    cheap = [np.sin(9 * x[:, 0]) + np.abs(x[:, 1] - 0.4) for x in xs]
    return xs, [cheap[0], cheap[1] + np.cos(7 * xs[1][:, 0] * xs[1][:, 1])]


def padded(xs, ys, seed=None, filler=0.0):
    """In order at the top, or with a seed, shuffled among the masked rows."""
    levels = []
    for x, y in zip(xs, ys, strict=True):
        order = np.arange(ROWS) if seed is None else np.random.default_rng(seed).permutation(ROWS)
        table = np.pad(np.c_[x, y], ((0, ROWS - len(y)), (0, 0)), constant_values=filler)[order]
        levels.append((table[:, :2], table[:, 2], order < len(y)))
    return tuple(map(list, zip(*levels, strict=True)))


# Each gives means, variances, and values that have no units.
def of_one_gp(xs, ys, masks):
    x, y, mask = xs[0], ys[0], masks[0]
    params = gp.fit(x, y, mask)
    count = len(y) if mask is None else mask.sum()
    likelihood = gp.log_likelihood(x, y, params, mask) + count * np.log(params.variance) / 2
    return *gp.condition(x, y, params, mask).predict(POINTS), [*params.lengthscales, likelihood]


def of_es_loo(xs, ys, masks):
    emulator = emulators.fit_differences(xs, ys, 0.5, masks)
    e = criteria.es_loo(xs, ys, emulator.hyperparameters, [0.5], masks=masks)[1]
    pei = criteria.log_pei(POINTS, xs[1], e, gp.Hyperparameters(0.3, 0.1, mean=0.8), mask=masks[1])
    return *emulator.predict(POINTS, 1), pei


def of_the_default(xs, ys, masks):
    emulator = emulators.fit(xs, ys, masks)
    reduction = criteria.log_variance_reduction(emulator, POINTS, 2, REFERENCE)
    return *emulator.predict(POINTS), reduction - reduction[0]


def of_the_sampler(xs, ys, masks, costs=(1.0, 2.0)):
    sampler, key = design.sampler(costs, rho=1.0), jax.random.key(0)
    state = sampler.init(key, xs, ys, capacity=32, masks=masks)
    info = sampler.propose(key, state)[1]
    return *state.emulator.predict(POINTS), [*info.points.ravel(), *np.diff(info.scores)]


each_part = pytest.mark.parametrize(
    "answers",
    [of_one_gp, of_es_loo, pytest.param(of_the_default, marks=pytest.mark.core), of_the_sampler],
)


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)


@pytest.mark.core
@each_part
@given(seeds, junk)
def test_neither_row_order_nor_what_masked_rows_hold_matters(answers, seed, filler):
    assert_same(answers(*padded(*runs(seed), seed, filler)), answers(*padded(*runs(seed))))


@each_part
@given(seeds)
def test_masked_rows_are_as_if_they_were_not_there(answers, seed):
    assert_same(answers(*padded(*runs(seed))), answers(*runs(seed), [None, None]))


@each_part
@given(seeds, st.integers(-20, 20), st.floats(-1e3, 1e3))
def test_the_scale_and_shift_of_y_only_carry_through(answers, seed, exponent, shift):
    (xs, ys), scale = runs(seed), 10.0**exponent
    mean, variance, rest = answers(*padded(xs, [scale * (y + shift) for y in ys]))
    assert_same([mean / scale - shift, variance / scale**2, rest], answers(*padded(xs, ys)))


@given(seeds, st.floats(1e-9, 1e9))
def test_a_common_factor_on_the_costs_changes_no_proposal(seed, factor):
    data = padded(*runs(seed))
    assert_same(of_the_sampler(*data, costs=(factor, 2 * factor)), of_the_sampler(*data))


def test_a_shape_that_contradicts_its_annotation_fails_a_test():
    with pytest.raises(TypeError, match="mask"):
        gp.linalg.padded(np.eye(3), np.ones(1, bool), 0.0)
