"""An output's posterior samples at many points."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import scipy
from numpy.typing import NDArray

from jesloo._support.arrays import Floats, on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import in_chunks
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.array_emulator import ArrayEmulator
from jesloo.emulators.outputs.element_scale import ElementScale
from jesloo.space.outputs import Output
from jesloo.study.analysis.prediction import mean_function
from jesloo.study.planning.fitter import Fitter

SEQUENCES = 8  # An integral takes this many independent ones, whose spread gives its error.
# A posterior sample is drawn jointly in chunks, which all share their values at the anchors.
SAMPLES = 200
ANCHORS = 192
CHUNK = 448
TAILS = (2.5, 97.5)
BLOCK_VALUES = 2**23


def sobol_sequences(dimension: int, rows: int, rng: np.random.Generator) -> Floats:
    """`(SEQUENCES, rows, d)` shares: independently scrambled Sobol sequences."""
    return np.array(
        [scipy.stats.qmc.Sobol(dimension, rng=rng).random(rows) for _ in range(SEQUENCES)]
    )


class Expansion(NamedTuple):
    """An output as a function of its channels. A number is one element, with the one mode 1."""

    modes: Floats
    """`(channels, size)`, on the `scale`."""
    rest: Floats
    scale: ElementScale
    output: Output
    missed: Floats | float = 0.0
    """The variance of what the modes leave out, for all the elements."""

    @property
    def is_linear(self) -> bool:
        """Whether each element is a linear function of the channels. A number clips its own."""
        return not (
            self.output.shape and (self.output.bounds() is not None or self.scale.is_log.any())
        )

    def at(self, channels: Floats) -> Floats:
        """The elements, on a first axis, from the channels' values on theirs."""
        t = np.tensordot(channels, self.modes, (0, 0)) + self.rest
        return np.moveaxis(self.output.clipped(self.scale.output(t)), -1, 0)

    def of(self, elements: slice | NDArray[np.intp]) -> "Expansion":
        """The expansion of some of the elements."""
        scale = ElementScale(self.scale.unit[elements], self.scale.is_log[elements])
        return self._replace(modes=self.modes[:, elements], rest=self.rest[elements], scale=scale)

    def blocks(self, values_each: int) -> Iterator["Expansion"]:
        """All the elements in turn, so few at a time that their values fit in memory."""
        step = max(BLOCK_VALUES // values_each, 1)
        return (self.of(slice(start, start + step)) for start in range(0, len(self.rest), step))


def expansion(fitter: Fitter, output: int) -> tuple[list[UnitEmulator], Expansion]:
    """An output's channels, and how it is made of them."""
    emulator, declared = fitter.emulator(output), fitter.ledger.outputs[output]
    with fitter.computing():
        channels = fitter.emulators().channels(output)
        if not isinstance(emulator, ArrayEmulator):
            plain = ElementScale(on_host(np.ones(1)), on_host(np.zeros(1, bool)))
            return [emulator], Expansion(np.ones((1, 1)), np.zeros(1), plain, declared)
        basis, rest = jax.device_get((emulator.basis, compiled(emulator.truncation)(None)))
    modes = basis.modes[list(channels)]
    return list(channels.values()), Expansion(
        modes, rest.mean, basis.scale, declared, rest.variance
    )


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
        means = in_chunks(mean_function(emulator), points)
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
