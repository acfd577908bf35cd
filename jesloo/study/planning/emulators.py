"""The emulators of one set of results, output by output. An output is given by its index."""

import math
from functools import cached_property

import jax
import numpy as np
from numpy.typing import NDArray

from jesloo._support.arrays import on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.errors import InputError
from jesloo.emulators.accuracy import estimated_accuracy
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.array_emulator import ArrayEmulator, OutputEmulator, output_emulator
from jesloo.emulators.outputs.channels import Bases, channel
from jesloo.emulators.outputs.fitting import Fits
from jesloo.space.outputs import Outputs, channels_of
from jesloo.study.records.runs import Run

_channel = compiled(channel)


class Emulators:
    """Each output's emulator, from one fit. Call its methods under `computing()`."""

    def __init__(
        self,
        outputs: Outputs,
        fits: Fits[UnitEmulator],
        bases: Bases,
        runs: list[Run],
        dimension: int,
        typical: NDArray[np.floating] | None,
    ) -> None:
        """`runs` are those that the bases were fitted to, in order.

        Errors are taken over the `typical` points, or with None, over the whole cube.
        """
        self.outputs, self.fits, self.bases, self.runs = outputs, fits, bases, runs
        self._dimension, self._typical = dimension, typical
        self._made: dict[int, OutputEmulator] = {}

    @property
    def capacity(self) -> int:
        """How many rows each has."""
        return self.fits.results.y.shape[-1]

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
            if self.bases[output] is None:  # Numbers share one compiled program.
                self._made[output] = _channel(self.fits.emulators, on_host(np.int32(own.start)))
            else:
                arguments = (self.fits, self.bases, self._dimension)
                self._made[output] = compiled(output_emulator)(self.outputs, output, *arguments)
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

    def estimated_nrmse(self, output: int) -> float:
        """An array's squared error is the sum of its coefficients' and of the truncation's.

        Its squared range is the sum of theirs. It is infinite without evidence.
        """
        channels = self.channels(output).values()
        points = None if self._typical is None else on_host(self._typical)
        found = jax.device_get([compiled(estimated_accuracy)(each, points) for each in channels])
        if not any(accuracy.has_evidence for accuracy in found):
            return np.inf
        errors = [float(accuracy.error) for accuracy in found]
        if isinstance(emulator := self.of(output), ArrayEmulator):
            errors.append(math.sqrt(np.mean(np.asarray(compiled(emulator.truncation)().variance))))
        return math.hypot(*errors) / math.hypot(*(accuracy.range for accuracy in found))

    @cached_property
    def _gives(self) -> NDArray[np.bool_]:
        return ~np.isnan(np.asarray(self.fits.results.y)).all(axis=-1)
