"""Sobol indices and main effects of the top level, with the emulator's uncertainty."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from scipy.integrate import simpson
from scipy.stats import qmc

from jesloo.emulators.interface import UnitEmulator
from jesloo.planning.fitter import Fitter
from jesloo.records.space import InputDescription

# The integrals are taken over this many independent Sobol sequences, whose spread gives their
# error. Each has a power of two of rows, within these limits, for about so many points in all.
SEQUENCES = 8
ROWS = (64, 1024)
POINTS = 45_000
# A posterior sample is drawn jointly in chunks, which all share their values at the anchors.
SAMPLES = 200
ANCHORS = 192
CHUNK = 448
# A main effect is drawn at this many values, as an average over this many of the other inputs.
KNOTS = 21
BACKGROUND = 64
TAILS = (2.5, 97.5)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the top level depends on inputs that are independent, and uniform on their own scales.

    Each array has a row for each input. A fixed input's indices are zero, and its curve is flat.

    Attributes:
        inputs: As `Study.inputs`.
        first: The share of the output's variance that each input explains alone.
        total: The share that it has any part in.
        first_interval: `(d, 2)`: 95% intervals, from the emulator's uncertainty and the integrals'.
        total_interval: Likewise.
        grid: `(d, k)` values of each input.
        effect: `(d, k)`: the output there, averaged over the other inputs.
        effect_interval: `(d, k, 2)`: its 95% intervals.
    """

    inputs: dict[str, InputDescription]
    first: NDArray[np.float64]
    total: NDArray[np.float64]
    first_interval: NDArray[np.float64]
    total_interval: NDArray[np.float64]
    grid: NDArray[np.float64]
    effect: NDArray[np.float64]
    effect_interval: NDArray[np.float64]


def sensitivity_of(fitter: Fitter, seed: int) -> Sensitivity:
    """The estimates are those of the emulator's mean, and the intervals those of its samples."""
    space, rng = fitter.space, np.random.default_rng(seed)
    count, dimension = len(space.names), space.dimension
    rows = 2 ** int(np.log2(np.clip(POINTS / SEQUENCES / (dimension + 2), *ROWS)))
    sequences = [qmc.Sobol(2 * dimension, rng=rng).random(rows) for _ in range(SEQUENCES)]
    a, b = np.hsplit(np.vstack(sequences), 2)
    crossed = np.where(np.eye(dimension, dtype=bool)[None], b[:, None], a[:, None])
    values = _paths(fitter, np.concatenate([a[:, None], b[:, None], crossed], axis=1), rng)
    apart = sobol_indices(values[0].reshape(SEQUENCES, rows, -1))
    found = sobol_indices(values)
    standard_error = apart.std(axis=0, ddof=1) / np.sqrt(SEQUENCES)
    found[1:] += standard_error * rng.standard_t(SEQUENCES - 1, found[1:].shape)
    indices = np.zeros((2, count, 3))
    indices[:, space.columns] = np.clip(_with_interval(found), 0, 1)

    knots, background = np.linspace(0, 1, KNOTS), a[:BACKGROUND]
    along = np.eye(dimension, dtype=bool)[:, None, None, :]
    lines = np.where(along, knots[None, None, :, None], background[None, :, None, :])
    curves = _paths(fitter, lines.reshape(-1, KNOTS, dimension), rng)
    curves = curves.reshape(-1, dimension, BACKGROUND, KNOTS).mean(axis=2)
    # So few points misplace each curve as a whole, and the indices' many points put it right.
    overall = values[0, :, :2].mean()
    curves += overall - simpson(curves[0], x=knots)[None, :, None]
    effects = np.full((count, KNOTS, 3), overall)
    effects[space.columns] = _with_interval(curves)
    return Sensitivity(
        inputs=space.description(),
        first=indices[0, :, 0],
        total=indices[1, :, 0],
        first_interval=indices[0, :, 1:],
        total_interval=indices[1, :, 1:],
        grid=space.from_unit(np.repeat(knots[:, None], dimension, axis=1)).T,
        effect=effects[..., 0],
        effect_interval=effects[..., 1:],
    )


def sobol_indices(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """`(s, 2, d)` first-order (Saltelli, 2010) and total (Jansen, 1999) indices.

    `values` are `(s, rows, d + 2)`: at `A`, at `B`, and at `A` with each input from `B`.
    """
    values = values - values[:, :1, :1]  # A constant gives exact zeros.
    values = values - values[..., :2].mean(axis=(1, 2), keepdims=True)
    variance = np.mean(values[..., :2] ** 2, axis=(1, 2))[:, None, None]
    change = values[..., 2:] - values[..., :1]
    parts = np.stack([np.mean(values[..., 1:2] * change, 1), np.mean(change**2, 1) / 2], axis=1)
    return parts / np.where(variance > 0, variance, np.inf)


def _with_interval(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """From the mean's row and the samples', a last axis of the estimate and limits around it."""
    low, high = np.percentile(values[1:], TAILS, axis=0)
    return np.stack([values[0], np.minimum(low, values[0]), np.maximum(high, values[0])], axis=-1)


def _paths(
    fitter: Fitter, groups: NDArray[np.float64], rng: np.random.Generator
) -> NDArray[np.float64]:
    """The mean, then the samples, at `(rows, size, d)` points. No group is split among chunks."""
    emulator, space, size = fitter.emulator(), fitter.space, groups.shape[1]
    anchors = space.runnable(qmc.LatinHypercube(space.dimension, rng=rng).random(ANCHORS))
    normals, uniforms = rng.standard_normal((SAMPLES, ANCHORS + CHUNK)), rng.random(SAMPLES)
    points, parts = space.runnable(groups.reshape(-1, space.dimension)), []
    for chunk in np.split(points, range(0, len(points), CHUNK // size * size)[1:]):
        normals[:, ANCHORS:] = rng.standard_normal((SAMPLES, CHUNK))
        both = np.vstack([anchors, np.resize(chunk, (CHUNK, space.dimension))])
        with fitter.computing():
            drawn = np.asarray(_drawn(emulator, both, normals, uniforms))
        parts.append(drawn[:, ANCHORS : ANCHORS + len(chunk)])
    return np.hstack(parts).reshape(1 + SAMPLES, -1, size)


@jax.jit
def _drawn(emulator: UnitEmulator, points: Array, normals: Array, uniforms: Array) -> Array:
    return jnp.vstack([emulator.predict(points)[0], emulator.sample(points, normals, uniforms)])
