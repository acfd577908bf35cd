"""Fit a store's runs, once for each set of results."""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from jesloo.arrays import on_host
from jesloo.compute import computing
from jesloo.design import step
from jesloo.design.settings import Settings
from jesloo.emulators.accuracy import estimated_nrmse
from jesloo.emulators.interface import UnitEmulator
from jesloo.errors import InputError
from jesloo.gp.data import Design
from jesloo.gp.model import TRANSFORMS, Model
from jesloo.planning.padding import design_of
from jesloo.planning.warm import warm_start
from jesloo.records.store import Store


class _Fit(NamedTuple):
    revision: int
    capacity: int
    emulator: UnitEmulator
    memory: object
    """The strategy's own, which only it can read."""


class Fitter:
    """Its designs have room for `at_least` rows. Call the core under `computing()`."""

    def __init__(self, store: Store, settings: Settings, at_least: int = 0) -> None:
        self.space = store.space
        self._store, self._ledger = store, store.ledger
        self._settings, self._strategy = settings, settings.strategy
        self._at_least = at_least
        self._fit: _Fit | None = None
        self._assessed: step.Assessed[object, object] | None = None

    def over(self, store: Store, at_least: int) -> "Fitter":
        """The same settings, for other runs."""
        return Fitter(store, self._settings, at_least)

    @property
    def model(self) -> Model:
        """The model. A told standard error brings noise to a study that was to have none."""
        model = self._settings.model_in(np.float64)
        if model.noise is None and any(self._ledger.noisy):
            return replace(model, noise=on_host(np.zeros(self._ledger.levels, np.int32)))
        return model

    def computing(self) -> AbstractContextManager[None]:
        """The settings under which to call the core."""
        return computing(max(map(len, self._ledger.points)))

    def design(self) -> Design:
        """Every point so far."""
        return design_of(self._ledger, self._strategy.pooled, self._at_least)

    def emulator(self) -> UnitEmulator:
        """The emulator of every result so far."""
        ledger = self._store.current()
        if lacking := ledger.levels_without_results():
            raise InputError(
                f"level {lacking[0] + 1} has no finished design point yet; run, tell or add one"
            )
        if self._fit is not None and self._fit.revision == ledger.revision:
            return self._fit.emulator
        with self.computing():
            return self._fitted(self.design()).emulator

    def estimated_nrmse(self) -> float:
        """That of the emulator of every result so far."""
        with self.computing():
            return float(estimated_nrmse(self.emulator()))

    def assessed(self, design: Design) -> step.Assessed[object, object]:
        """What the picks from the ledger's `design` share."""
        fit = self._fitted(design)
        if self._assessed is None or self._assessed.emulator is not fit.emulator:
            assessment, memory = self._strategy.assess(self.model, fit.emulator, fit.memory)
            self._assessed = step.Assessed(
                emulator=fit.emulator, assessment=assessment, memory=memory
            )
        return self._assessed

    def fit_afresh(self, model: Model, dtype: str = "float64") -> UnitEmulator:
        """The emulator under another model or precision, from a cold start. Nothing is kept."""
        arguments = jax.tree.map(
            lambda leaf: leaf.astype(dtype) if leaf.dtype == np.float64 else leaf,
            (model, self.design(), self._cold_memory()),
        )
        return self._strategy.fit(*arguments)[0]

    def _fitted(self, design: Design) -> _Fit:
        revision, capacity = self._ledger.revision, design.x.shape[1]
        if self._fit is None or (self._fit.revision, self._fit.capacity) != (revision, capacity):
            self._check_scale()
            start = warm_start(self._ledger, self._cold_memory())
            emulator, memory = self._strategy.fit(self.model, design, start)
            self._fit = _Fit(revision=revision, capacity=capacity, emulator=emulator, memory=memory)
        return self._fit

    def _cold_memory(self) -> object:
        return self._strategy.init(self.model, self.space.dimension)

    def _check_scale(self) -> None:
        if TRANSFORMS[self._settings.model.transform[0]] != "log":
            return
        for run in self._ledger.runs:
            if run.status == "finished" and run.y <= 0:
                raise InputError(
                    f'transform is "log", but run {run.id} gave {run.y:g}, which is not positive;'
                    ' the runs are safe, so export them and tell a study with transform "auto"'
                )
