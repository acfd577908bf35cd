"""Fit a store's runs, once for each set of results."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any

import numpy as np

from jesloo.compute import computing
from jesloo.design import step
from jesloo.design.settings import Settings
from jesloo.design.strategy import UnitEmulator
from jesloo.emulators.accuracy import estimated_nrmse
from jesloo.errors import InputError
from jesloo.gp.data import Design
from jesloo.gp.model import TRANSFORMS, Model
from jesloo.planning.padding import design_of
from jesloo.planning.warm import warm_start
from jesloo.records.store import Store


class Fitter:
    """Its designs have room for `at_least` rows. Call the core under `computing()`."""

    def __init__(self, store: Store, settings: Settings, at_least: int = 0) -> None:
        self.store, self.ledger, self.settings = store, store.ledger, settings
        self._at_least = at_least
        self._fitted: tuple[tuple[int, int], UnitEmulator, Any] | None = None
        self._assessed: tuple[UnitEmulator, step.Assessed] | None = None

    @property
    def model(self) -> Model:
        """The model. A told standard error brings noise to a study that was to have none."""
        model = self.settings.model_in(np.float64)
        if model.noise is None and any(self.ledger.noisy):
            return replace(model, noise=np.zeros(self.ledger.levels, np.int32))
        return model

    def computing(self) -> AbstractContextManager[None]:
        """The settings under which to call the core."""
        return computing(max(map(len, self.ledger.points)))

    def design(self) -> Design:
        """Every point so far."""
        return design_of(self.ledger, self.settings.strategy.pooled, self._at_least)

    def emulator(self) -> UnitEmulator:
        """The emulator of every result so far."""
        ledger = self.store.current()
        for level in range(ledger.levels):
            if not ledger.has_results(level):
                raise InputError(
                    f"level {level + 1} has no finished design point yet; run, tell or add one"
                )
        if self._fitted is not None and self._fitted[0][0] == ledger.revision:
            return self._fitted[1]
        with self.computing():
            return self.fitted(self.design())[0]

    def estimated_nrmse(self) -> float:
        """That of the emulator of every result so far."""
        with self.computing():
            return float(estimated_nrmse(self.emulator()))

    def fitted(self, design: Design) -> tuple[UnitEmulator, Any]:
        """The emulator of the ledger's `design`, and the memory that its fit leaves."""
        version = (self.ledger.revision, design.x.shape[1])
        if self._fitted is None or self._fitted[0] != version:
            self._check_scale()
            memory = warm_start(self.ledger, self.cold_memory())
            self._fitted = (version, *self.settings.strategy.fit(self.model, design, memory))
        return self._fitted[1:]

    def assessed(self, design: Design) -> step.Assessed:
        """What the picks from the ledger's `design` share."""
        emulator, memory = self.fitted(design)
        if self._assessed is None or self._assessed[0] is not emulator:
            shared = self.settings.strategy.assess(self.model, emulator, memory)
            self._assessed = (emulator, step.Assessed(emulator, *shared))
        return self._assessed[1]

    def cold_memory(self) -> Any:
        """The memory before any fit."""
        return self.settings.strategy.init(self.model, self.ledger.space.dimension)

    def _check_scale(self) -> None:
        if TRANSFORMS[self.settings.model.transform[0]] != "log":
            return
        for run in self.ledger.runs:
            if run.status == "finished" and run.y <= 0:
                raise InputError(
                    f'transform is "log", but run {run.id} gave {run.y:g}, which is not positive;'
                    ' the runs are safe, so export them and tell a study with transform "auto"'
                )
