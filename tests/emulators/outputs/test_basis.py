import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import subspace_angles

from jesloo.emulators.outputs.basis import reduced
from jesloo.emulators.outputs.blocks import WIDTH

ROWS, MODES = 48, 6


def waves(seed, count, size):
    """Narrow bumps that move, which no few modes can hold."""
    centres, heights = np.random.default_rng(seed).random((2, count, 1))
    return (1 + heights) * np.exp(-(((np.linspace(0, 1, size)[None] - centres) / 0.08) ** 2))


def basis_of(*levels):
    values = np.vstack(levels)
    level = np.repeat(np.arange(len(levels), dtype=np.int32), list(map(len, levels)))
    padding = ROWS - len(values)
    values = np.pad(values, ((0, padding), (0, 0)), constant_values=np.nan)
    apart = np.linspace(0, 1, ROWS)[:, None]
    return jax.device_get(reduced(values, apart, np.pad(level, (0, padding)), 2, MODES))


@pytest.mark.parametrize("size", [30, 200, 2 * WIDTH + 5])
def test_the_modes_are_the_principal_components_with_each_level_counted_alike(size):
    levels = [waves(0, 30, size), 1e3 * waves(1, 10, size) + 5]
    basis, coefficients = basis_of(*levels)
    centred = [level - level.mean(axis=0) for level in levels]
    _, values, vectors = np.linalg.svd(
        np.vstack([c / np.linalg.norm(c) for c in centred]), full_matrices=False
    )
    assert subspace_angles(basis.modes.T, vectors[:MODES].T).max() < 1e-6
    assert_allclose(basis.modes @ basis.modes.T / size, np.eye(MODES), atol=1e-9)
    assert_allclose(coefficients[:, :40], basis.modes @ np.vstack(levels).T / size, atol=1e-8)
    assert np.isnan(coefficients[:, 40:]).all()
    assert_allclose(basis.tail[0], np.sum(values[:MODES] ** 2) / 2)
    assert_allclose(basis.centre[1] + basis.mean[1] @ basis.modes, levels[1].mean(axis=0))


@pytest.mark.parametrize("size", [30, 200])
def test_the_leftover_is_that_of_new_runs_and_not_the_flattering_one_of_its_own(size):
    def missed(basis, runs):
        runs = runs - basis.centre[1]
        return np.mean((runs - runs @ basis.modes.T @ basis.modes / size) ** 2)

    stated, own = [], []
    for seed in range(20):
        top = waves(seed, 12, size)
        basis, _ = basis_of(waves(seed + 100, 24, size), top)
        new = missed(basis, waves(seed + 200, 500, size))
        stated.append(basis.leftover[1].mean() / new)
        own.append(missed(basis, top) / new)
    assert np.median(own) < 0.6
    assert 0.8 < np.median(stated) < 1.6


@pytest.mark.parametrize("size", [30, 200, 2 * WIDTH + 5])
def test_a_constant_element_is_exact_and_a_constant_array_has_no_mode(size):
    cheap, top = waves(0, 20, size), waves(1, 7, size)
    cheap[:, 3], top[:, 3] = 0.1, 0.3
    basis, _ = basis_of(cheap, top)
    assert_array_equal(basis.centre[:, 3], [0.1, 0.3])
    assert not basis.modes[:, 3].any()
    assert not basis.leftover[:, 3].any()

    rounded = 1 + 1e-16 * np.random.default_rng(0).normal(size=(20, size))
    basis, coefficients = basis_of(rounded, np.ones((7, size)))
    assert not basis.modes.any()
    assert not coefficients[:, :27].any()


def test_the_basis_grows_with_the_runs_and_a_lone_run_borrows_its_spread():
    counts = [
        basis_of(waves(0, n, 30), waves(1, 1, 30))[0].modes.any(axis=1).sum() for n in (3, 7, 30)
    ]
    assert counts == [1, 3, MODES]
    basis, _ = basis_of(waves(0, 30, 30), waves(1, 1, 30))
    assert np.all(basis.leftover[1] >= basis.leftover[0])
    assert basis.leftover[0].mean() > 1e-3
