"""The emulators of one set of results, output by output. An output is given by its index."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from jesloo._support.arrays import on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.errors import InputError
from jesloo.emulators.accuracy import Accuracy, estimated_accuracy, variance_left
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.array_emulator import ArrayEmulator, OutputEmulator, output_emulator
from jesloo.emulators.outputs.channels import channel
from jesloo.emulators.outputs.fitting import PROBES, Fits
from jesloo.emulators.runs import Runs
from jesloo.gp.sequence import kronecker
from jesloo.space.outputs import Outputs, channels_of
from jesloo.study.records.runs import Run

_channel = compiled(channel)


@compiled
def _variance_left(fits: Fits, index: Array, runs: Runs, points: Array | None) -> Array:
    emulator, column = channel((fits.emulators, fits.columns), index)
    return variance_left(emulator, column.of(runs), points)


class OutputAccuracy(NamedTuple):
    """An output's `Accuracy`, in its unit. The error is infinite without evidence."""

    error: float
    range: float
    spread: float
    density: float

    @property
    def nrmse(self) -> float:
        return self.error / self.range if self.range else math.inf


class Emulators:
    """Each output's emulator, from one fit. Call its methods under `computing()`."""

    def __init__(
        self,
        outputs: Outputs,
        fits: Fits,
        runs: list[Run],
        typical: NDArray[np.floating] | None,
    ) -> None:
        """`runs` are those in the rows of the table that was fitted.

        Errors are taken over the `typical` points, or with None, over the whole cube.
        """
        self.outputs, self.fits, self.runs, self._typical = outputs, fits, runs, typical
        self._made: dict[int, OutputEmulator] = {}
        self._accuracy: dict[int, list[Accuracy]] = {}

    @property
    def capacity(self) -> int:
        """How many rows each has."""
        return self.fits.emulators.points.y.shape[-1]

    def of(self, output: int, level: int = -1) -> OutputEmulator:
        """An output's emulator. It raises unless both the top and `level` have given the output."""
        gives = self.gives(output)
        for needed in (len(gives) - 1, level % len(gives)):
            if not gives[needed]:
                raise InputError(
                    f"level {needed + 1} has not given {self.outputs[output].name} at any of its"
                    " points, so that has no emulator; run, tell or add one that does"
                )
        if output not in self._made:
            own = channels_of(self.outputs, output)
            if self.fits.bases[output] is None:  # Numbers share one compiled program.
                number = _channel(self.fits.emulators, on_host(np.int32(own.start)))
                bounds = self.outputs[output].bounds(self.fits.columns.y.dtype)
                self._made[output] = replace(number, bounds=bounds)
            else:
                self._made[output] = compiled(output_emulator)(self.outputs, output, self.fits)
        return self._made[output]

    def gives(self, output: int) -> NDArray[np.bool_]:
        """Whether each level has a result of the output."""
        return self._gives[channels_of(self.outputs, output).start]

    def steers(self, output: int) -> bool:
        """Whether it counts in the choice of runs: it has a weight, and is not constant."""
        logs = np.asarray(self.fits.log_importance)[channels_of(self.outputs, output)]
        return bool(np.any(logs > -np.inf))

    def channels(self, output: int) -> dict[int, UnitEmulator]:
        """A number's own emulator, or those of an array's fitted modes, by their place."""
        if not isinstance(emulator := self.of(output), ArrayEmulator):
            return {0: emulator}
        first = channels_of(self.outputs, output).start
        modes = np.flatnonzero(np.asarray(emulator.fitted)).tolist()
        return {
            mode: _channel(self.fits.emulators, on_host(np.int32(first + mode))) for mode in modes
        }

    def accuracy(self, output: int) -> OutputAccuracy:
        """An array's squared error is the sum of its coefficients' and of the truncation's.

        Its squared range is the sum of theirs, unless it is on the log scale.
        """
        channels, emulator = self.channels(output), self.of(output)
        found = self._accuracies(output)
        errors, ranges = np.array([(at.error, at.range) for at in found]).T
        extent, missed = math.hypot(*ranges), 0.0
        if isinstance(emulator, ArrayEmulator):
            points = (
                kronecker(PROBES, self.fits.emulators.dimension)
                if self._typical is None
                else self._typical[:: len(self._typical) // PROBES]
            )
            sizes = jax.device_get(compiled(emulator.in_users_units)(on_host(points)))
            factors, missed = sizes.modes[list(channels)], float(sizes.truncation)
            errors, extent = errors * factors, math.hypot(*ranges * factors)
            extent = float(sizes.range) if np.any(emulator.basis.scale.is_log) else extent
        has_evidence = any(accuracy.has_evidence for accuracy in found)
        error, worst = math.hypot(*errors, missed), found[np.argmax(errors)]
        return OutputAccuracy(
            error if has_evidence else math.inf, extent, float(worst.spread), float(worst.density)
        )

    def share_left(self, output: int, runs: Runs) -> float:
        """How much of the emulator's deviation the pending runs would leave."""
        first = channels_of(self.outputs, output).start
        points = jax.tree.map(on_host, self._typical)
        places = (on_host(np.int32(first + mode)) for mode in self.channels(output))
        shares = [_variance_left(self.fits, place, runs, points) for place in places]
        errors = np.array([accuracy.error for accuracy in self._accuracies(output)])
        weights = (errors / errors.max()) ** 2 if 0 < errors.max() < np.inf else None
        return math.sqrt(np.average(np.array(shares), weights=weights))

    def _accuracies(self, output: int) -> list[Accuracy]:
        if output not in self._accuracy:
            points = jax.tree.map(on_host, self._typical)
            found = [
                compiled(estimated_accuracy)(each, points)
                for each in self.channels(output).values()
            ]
            self._accuracy[output] = jax.device_get(found)
        return self._accuracy[output]

    @cached_property
    def _gives(self) -> NDArray[np.bool_]:
        return np.asarray(self.fits.columns.gives)
