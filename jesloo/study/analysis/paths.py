"""An output's posterior samples at many points."""

import numpy as np
import scipy

from jesloo._support.arrays import Floats, on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import in_chunks
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.array_emulator import ArrayEmulator
from jesloo.study.planning.fitter import Fitter

SEQUENCES = 8  # An integral takes this many independent ones, whose spread gives its error.
# A posterior sample is drawn jointly in chunks, which all share their values at the anchors.
SAMPLES = 200
ANCHORS = 192
CHUNK = 448
TAILS = (2.5, 97.5)


def sobol_sequences(dimension: int, rows: int, rng: np.random.Generator) -> Floats:
    """`(SEQUENCES, rows, d)` shares: independently scrambled Sobol sequences."""
    return np.array(
        [scipy.stats.qmc.Sobol(dimension, rng=rng).random(rows) for _ in range(SEQUENCES)]
    )


def expansion(fitter: Fitter, output: int) -> tuple[list[UnitEmulator], Floats, Floats]:
    """An output's channels, their modes, and the mean of the rest. A number's one mode is 1."""
    emulator = fitter.emulator(output)
    with fitter.computing():
        channels = fitter.emulators().channels(output)
        if not isinstance(emulator, ArrayEmulator):
            return list(channels.values()), np.ones((1, 1)), np.zeros(1)
        modes, rest = (
            np.asarray(emulator.basis.modes),
            np.asarray(compiled(emulator.truncation)().mean),
        )
    return list(channels.values()), modes[list(channels)], rest


def paths(
    fitter: Fitter, emulator: UnitEmulator, groups: Floats, rng: np.random.Generator
) -> Floats:
    """The mean, then the samples, at `(rows, size, d)` points. No group is split among chunks."""
    space, size = fitter.ledger.space, groups.shape[1]
    shares = scipy.stats.qmc.LatinHypercube(space.dimension, rng=rng).random(ANCHORS)
    anchors = space.runnable(space.at_shares(shares))
    normals, uniforms = rng.standard_normal((SAMPLES, ANCHORS + CHUNK)), rng.random(SAMPLES)
    points, parts = space.runnable(groups.reshape(-1, space.dimension)), []
    for chunk in np.split(points, range(0, len(points), CHUNK // size * size)[1:]):
        normals[:, ANCHORS:] = rng.standard_normal((SAMPLES, CHUNK))
        both = np.vstack([anchors, np.resize(chunk, (CHUNK, space.dimension))])
        with fitter.computing():
            drawn = np.asarray(compiled(emulator.sample)(*map(on_host, (both, normals, uniforms))))
        parts.append(drawn[:, ANCHORS : ANCHORS + len(chunk)])
    samples = np.hstack(parts).reshape(SAMPLES, -1, size)
    return np.concatenate([mean_at(fitter, emulator, groups)[None], samples])


def mean_at(fitter: Fitter, emulator: UnitEmulator, groups: Floats) -> Floats:
    """The mean at `(rows, size, d)` points."""
    points = fitter.ledger.space.runnable(groups.reshape(-1, fitter.ledger.space.dimension))
    with fitter.computing():
        means = in_chunks(lambda chunk: compiled(emulator.predict)(chunk, None)[0], points)
    return means.reshape(groups.shape[:2])


def with_interval(values: Floats) -> Floats:
    """The estimate and its limits on a last axis, from the mean's row and the samples'."""
    low, high = np.percentile(values[1:], TAILS, axis=0)
    return np.stack([values[0], np.minimum(low, values[0]), np.maximum(high, values[0])], axis=-1)


def with_sampling_error(values: Floats, apart: Floats, rng: np.random.Generator) -> Floats:
    """Add to each sample's row a draw of the error that independent estimates, `apart`, show."""
    standard_error = apart.std(axis=0, ddof=1) / np.sqrt(len(apart))
    errors = standard_error * rng.standard_t(len(apart) - 1, values[1:].shape)
    return np.concatenate([values[:1], values[1:] + errors])
