"""An output's posterior samples at many points."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.stats import qmc

from jesloo.analysis.prediction import Floats
from jesloo.emulators.interface import UnitEmulator
from jesloo.outputs.array_emulator import ArrayEmulator
from jesloo.planning.fitter import Fitter

SEQUENCES = 8  # An integral takes this many independent ones, whose spread gives its error.
# A posterior sample is drawn jointly in chunks, which all share their values at the anchors.
SAMPLES = 200
ANCHORS = 192
CHUNK = 448
TAILS = (2.5, 97.5)


def expansion(fitter: Fitter, output: int) -> tuple[list[UnitEmulator], Floats, Floats]:
    """An output's channels, their modes, and the mean of the rest. A number's one mode is 1."""
    emulator = fitter.emulator(output)
    with fitter.computing():
        channels = fitter.emulators().channels(output)
        if not isinstance(emulator, ArrayEmulator):
            return list(channels.values()), np.ones((1, 1)), np.zeros(1)
        modes, rest = np.asarray(emulator.basis.modes), np.asarray(emulator.truncation().mean)
    return list(channels.values()), modes[list(channels)], rest


def paths(
    fitter: Fitter, emulator: UnitEmulator, groups: Floats, rng: np.random.Generator
) -> Floats:
    """The mean, then the samples, at `(rows, size, d)` points. No group is split among chunks."""
    space, size = fitter.space, groups.shape[1]
    anchors = space.at_shares(qmc.LatinHypercube(space.dimension, rng=rng).random(ANCHORS))
    anchors = space.runnable(anchors)
    normals, uniforms = rng.standard_normal((SAMPLES, ANCHORS + CHUNK)), rng.random(SAMPLES)
    points, parts = space.runnable(groups.reshape(-1, space.dimension)), []
    for chunk in np.split(points, range(0, len(points), CHUNK // size * size)[1:]):
        normals[:, ANCHORS:] = rng.standard_normal((SAMPLES, CHUNK))
        both = np.vstack([anchors, np.resize(chunk, (CHUNK, space.dimension))])
        with fitter.computing():
            drawn = np.asarray(_drawn(emulator, both, normals, uniforms))
        parts.append(drawn[:, ANCHORS : ANCHORS + len(chunk)])
    return np.hstack(parts).reshape(1 + SAMPLES, -1, size)


def with_interval(values: Floats) -> Floats:
    """From the mean's row and the samples', a last axis of the estimate and limits around it."""
    low, high = np.percentile(values[1:], TAILS, axis=0)
    return np.stack([values[0], np.minimum(low, values[0]), np.maximum(high, values[0])], axis=-1)


def with_sampling_error(values: Floats, apart: Floats, rng: np.random.Generator) -> Floats:
    """Add to each sample's row a draw of the error that independent estimates, `apart`, show."""
    standard_error = apart.std(axis=0, ddof=1) / np.sqrt(len(apart))
    errors = standard_error * rng.standard_t(len(apart) - 1, values[1:].shape)
    return np.concatenate([values[:1], values[1:] + errors])


@jax.jit
def _drawn(emulator: UnitEmulator, points: Array, normals: Array, uniforms: Array) -> Array:
    return jnp.vstack([emulator.predict(points)[0], emulator.sample(points, normals, uniforms)])
