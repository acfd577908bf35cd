"""A study's predictions at checked points in the user's units. A `level` is an index."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray

from jesloo.arrays import on_host
from jesloo.checks import finite
from jesloo.compute import in_chunks
from jesloo.emulators.interface import UnitEmulator
from jesloo.errors import InputError
from jesloo.planning.fitter import Fitter

Floats = NDArray[np.float64]


def predict(fitter: Fitter, points: Floats, level: int) -> tuple[Floats, Floats]:
    """The mean response and its variance."""
    mean, variance = _at(fitter, points, lambda emulator, unit: emulator.predict(unit, level))
    return mean, variance


def interval(
    fitter: Fitter, points: Floats, level: int, probability: float = 0.95
) -> tuple[Floats, Floats]:
    """The ends of the mean response's central interval."""
    ends = on_host(tails(probability))
    low, high = _at(fitter, points, lambda emulator, unit: emulator.quantiles(unit, ends, level))
    return low, high


def noise_variance(fitter: Fitter, points: Floats, level: int) -> Floats:
    """The variance of one run about the mean response."""
    return _at(fitter, points, lambda emulator, unit: noise_at(emulator, unit, level))


def tails(probability: float) -> Floats:
    """The probabilities below the two ends of a central interval."""
    if not 0 < finite("probability", probability) < 1:
        raise InputError(f"probability is {probability}; use a share between 0 and 1, such as 0.95")
    return np.array([1 - probability, 1 + probability], float) / 2


def noise_at(emulator: UnitEmulator, unit: Float[Array, "m d"], level: int) -> Float[Array, " m"]:
    """`noise_variance` at points of the unit cube."""
    return 0 * unit[:, 0] if emulator.noise is None else emulator.noise.of(level).at(unit)


def _at(
    fitter: Fitter,
    points: Floats,
    function: Callable[[UnitEmulator, Array], Array | tuple[Array, Array]],
) -> Floats:
    emulator = fitter.emulator()
    with fitter.computing():
        return in_chunks(lambda unit: function(emulator, unit), points, fitter.space.to_unit)
