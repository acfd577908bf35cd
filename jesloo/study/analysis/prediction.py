"""A study's predictions at checked points in the user's units.

An `output` and a `level` are indices.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array

from jesloo._support.arrays import Floats, on_host
from jesloo._support.checks import finite
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import in_chunks
from jesloo._support.errors import InputError
from jesloo.emulators.hierarchy import Level
from jesloo.emulators.outputs.array_emulator import OutputEmulator
from jesloo.study.planning.fitter import Fitter

MATRICES = 8  # A prediction holds about so many, each with a value for every point and every run.


def predict(fitter: Fitter, output: int, points: Floats, level: int) -> tuple[Floats, Floats]:
    """The mean response and its variance."""
    moments, number = compiled(fitter.emulator(output, level).predict), fitter.level_of(level)
    centre, variance = _at(fitter, output, points, lambda unit: moments(unit, number))
    return centre, variance


def mean(fitter: Fitter, output: int, points: Floats, level: int) -> Floats:
    """The mean response."""
    function = mean_function(fitter.emulator(output, level), fitter.level_of(level))
    with fitter.computing():
        shape, to_unit = fitter.ledger.outputs[output].shape, fitter.ledger.space.to_unit
        return in_chunks(function, points, to_unit, shape)


def mean_function(emulator: OutputEmulator, level: Level = None) -> Callable[[Array], Array]:
    """An emulator's compiled mean, at points of the unit cube."""
    return lambda unit: compiled(emulator.mean, is_one_loop=True)(unit, level)


def interval(
    fitter: Fitter, output: int, points: Floats, level: int, probability: float = 0.95
) -> tuple[Floats, Floats]:
    """The ends of the mean response's central interval."""
    ends, number = on_host(tails(probability)), fitter.level_of(level)
    quantiles = compiled(fitter.emulator(output, level).quantiles)
    low, high = _at(fitter, output, points, lambda unit: quantiles(unit, ends, number))
    return low, high


def noise_variance(fitter: Fitter, output: int, points: Floats, level: int) -> Floats:
    """The variance of one run about the mean response."""
    noise, number = compiled(fitter.emulator(output, level).noise_variance), fitter.level_of(level)
    return _at(fitter, output, points, lambda unit: noise(unit, number))


def tails(probability: float) -> Floats:
    """The probabilities below the two ends of a central interval."""
    if not 0 < finite("probability", probability) < 1:
        raise InputError(f"probability is {probability}; use a share between 0 and 1, such as 0.95")
    return np.array([1 - probability, 1 + probability], float) / 2


def _at(
    fitter: Fitter,
    output: int,
    points: Floats,
    function: Callable[[Array], Array | tuple[Array, Array]],
) -> Floats:
    shape, values = fitter.ledger.outputs[output].shape, MATRICES * fitter.emulators().capacity
    with fitter.computing():
        return in_chunks(function, points, fitter.ledger.space.to_unit, shape, values)
