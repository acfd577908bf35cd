"""Drive the pure step from a ledger: the initial design, then picks, with warm starts kept."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from jesloo.design import step
from jesloo.design.batch import Batch
from jesloo.design.initial import initial_request, latin_hypercube, level_below
from jesloo.design.settings import Settings
from jesloo.design.strategy import Emulator
from jesloo.errors import InputError
from jesloo.gp.data import Design
from jesloo.study.compute import key_of
from jesloo.study.ledger import Ledger, Run, exact


class Planner:
    """Chooses design points and enters them in the ledger. Its callers turn on 64-bit types."""

    def __init__(self, ledger: Ledger, settings: Settings, seed: int) -> None:
        self.ledger = ledger
        self.settings = settings
        self.model = settings.model(np.float64)
        self._key = key_of(seed)
        self._costs = np.array(ledger.costs)
        # Fits start from `_memory`, which moves on only after a step has used it. So looking at
        # the emulator between steps never changes a later choice.
        self._memory = settings.strategy.init(self.model, ledger.space.dimension)
        self._outlook: tuple[tuple[int, int], step.Outlook] | None = None
        self._emulator: tuple[int, Emulator] | None = None

    def missing_initial(self) -> list[int]:
        """How many points each level's initial design still lacks."""
        return np.maximum(self.settings.initial - self.ledger.size, 0).tolist()

    def initial_points(self) -> Iterator[list[Run]]:
        """Enter the initial points that can be chosen now, yielding the runs of each."""
        for level, missing in enumerate(self.missing_initial()):
            if not missing:
                continue
            if level == 0 or self.settings.initial_design == "lhs":
                points = self._hypercube(level, missing)
            elif self._is_settled(level - 1):
                points = self._batch_below(level, missing)
            else:
                return
            for unit in points:
                yield self.ledger.request(level, self.ledger.space.from_unit(unit), step=0)

    def steps(self, batch: Batch, budget: Decimal | None) -> Iterator[list[Run]]:
        """Enter points while the batch and the budget allow, yielding the runs of each."""
        ledger, levels = self.ledger, range(len(self._costs))
        if not self.is_ready():
            return
        prices = [list(map(exact, ledger.costs)), list(map(ledger.point_cost, levels))]
        while True:
            left = Decimal("inf") if budget is None else budget - ledger.committed
            affordable = np.array([[price <= left for price in row] for row in prices])
            explore = np.bool_(step.is_exploration(ledger.steps, self.settings.explore_every))
            number = np.int32(ledger.steps)
            request = step.Request(self._key, number, self._costs, affordable, batch, explore)
            design = ledger.design(self.settings.strategy.pooled)
            assessment = self._assess(design).assessment
            choice = jax.device_get(step.pick(self.settings.strategy, assessment, design, request))
            if not choice.valid:
                return
            batch = choice.batch
            x = ledger.space.from_unit(choice.x)
            yield ledger.request(int(choice.level), x, ledger.steps + 1, bool(choice.paired))

    def is_ready(self) -> bool:
        """Whether the whole initial design has its results. It raises if a level has none."""
        return all(self._is_settled(level) for level in range(len(self._costs)))

    def emulator(self) -> Emulator:
        """The emulator of every result so far."""
        for level in range(len(self._costs)):
            if not self.ledger.has_results(level):
                raise InputError(
                    f"level {level + 1} has no finished design point yet; run, tell or add one"
                )
        if self._emulator is None or self._emulator[0] != self.ledger.revision:
            strategy = self.settings.strategy
            fitted, _ = strategy.fit(self.model, self.ledger.design(strategy.pooled), self._start())
            self._emulator = (self.ledger.revision, fitted)
        return self._emulator[1]

    def _start(self) -> Any:
        if self._outlook is not None and self._outlook[0][0] != self.ledger.revision:
            self._memory, self._outlook = self._outlook[1].memory, None
        return self._memory

    def _assess(self, design: Design) -> step.Outlook:
        memory, version = self._start(), (self.ledger.revision, design.x.shape[1])
        if self._outlook is None or self._outlook[0] != version:
            outlook = step.assess(self.settings.strategy, self.model, design, memory)
            self._outlook = (version, outlook)
        return self._outlook[1]

    def _is_settled(self, level: int) -> bool:
        """Whether the level's initial design is chosen and has all its results in."""
        waiting = (self.ledger.runs[run_id - 1] for run_id in self.ledger.pending)
        if self.missing_initial()[level] or any(
            run.step == 0 and run.level - 1 + run.partner == level for run in waiting
        ):
            return False
        if not self.ledger.has_results(level):
            last = next(run for run in reversed(self.ledger.runs) if run.level == level + 1)
            raise InputError(
                f"every initial run on level {level + 1} failed;"
                f" run {last.id} because {last.reason}"
            )
        return True

    def _hypercube(self, level: int, missing: int) -> Iterator[NDArray[np.floating]]:
        """The level's Latin hypercube, less the points that are nearest to those it already has."""
        shape = (self.settings.initial[level], self.ledger.space.dimension)
        points = np.asarray(latin_hypercube(self._key, level, *shape), np.float64)
        free = np.ones(len(points), bool)
        for taken in self.ledger.design().x[level, : len(points) - missing]:
            free[np.where(free, np.sum((points - taken) ** 2, axis=1), np.inf).argmin()] = False
        return iter(points[free])

    def _batch_below(self, level: int, missing: int) -> Iterator[NDArray[np.floating]]:
        """A single-level ES-LOO batch on the level below."""
        strategy, assessment = self.settings.initial_strategy(), None
        count = self.settings.initial[level]
        for number in range(count - missing, count):
            design = self.ledger.design(at_least=int(self.ledger.size[level - 1]) + count)
            model, alone = level_below(self.model, design, level)
            if assessment is None:
                memory = strategy.init(model, self.ledger.space.dimension)
                assessment = step.assess(strategy, model, alone, memory).assessment
            request = initial_request(self._key, level, number, self._costs)
            yield np.asarray(step.pick(strategy, assessment, alone, request).x)
