"""The record of every run, and the padded design that the core sees."""

import math
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from jesloo.criteria.repulsion import SAME_POINT
from jesloo.errors import InputError
from jesloo.gp.data import Design, capacity_for
from jesloo.study.space import Space

# Two outputs at one point are the same result if they agree to this share of their size.
SAME_OUTPUT = 1e-9


@dataclass(frozen=True, eq=False)
class Run:
    """One run of one level's simulator.

    Attributes:
        id: Its number, from 1.
        level: From 1, the cheapest.
        x: The point, in the user's units and in the order of `inputs`.
        y: The level's own output; NaN unless the run has finished.
        status: `"pending"`, `"finished"` or `"failed"`.
        cost: What it costs.
        step: The step that chose it, from 1. It is 0 for the initial design and for added runs.
        partner: Whether it was made only as the partner of a run on the level above.
        reason: Why it failed, if it did.
    """

    id: int
    level: int
    x: NDArray[np.float64]
    y: float
    status: Literal["pending", "finished", "failed"]
    cost: float
    step: int
    partner: bool
    reason: str = ""


def exact(cost: float) -> Decimal:
    """A cost as the user wrote it, so that ten runs at 0.1 fit a budget of 1."""
    return Decimal(repr(float(cost)))


class Ledger:
    """Runs by id, and each level's design points. Levels count from 0 here, except in a `Run`."""

    def __init__(self, space: Space, costs: list[float]) -> None:
        self.space = space
        self.costs = costs
        self.runs: list[Run] = []
        self.pending: dict[int, None] = {}  # An ordered set of ids.
        self.spent = Decimal(0)
        self.committed = Decimal(0)  # Pending runs included.
        self.steps = 0
        self.revision = 0  # Changes whenever the emulator's data do.
        self.size = np.zeros(len(costs), np.int32)
        self._ids: list[dict[bytes, int]] = [{} for _ in costs]
        self._rows: list[dict[bytes, int]] = [{} for _ in costs]
        self._x = np.zeros((len(costs), 0, space.dimension))
        self._paired = np.zeros((len(costs), 0), bool)
        self._outputs = np.zeros((len(costs), 0, 2))  # Each point's own, and its partner's.

    def design(self, pooled: bool = False, at_least: int = 0) -> Design:
        """A copy of the design, with the capacity that the emulator needs, or `at_least` rows."""
        y, partner = np.moveaxis(self._outputs, 2, 0)
        parts: tuple[Any, ...] = (self._x, y, partner, self._paired, self.size.copy())
        design = Design(*parts)
        return design.resized(capacity_for(max(int(design.rows_needed(pooled)), at_least)))

    def has_results(self, level: int) -> bool:
        """Whether any of the level's design points has finished."""
        return not np.isnan(self._outputs[level, :, 0]).all()

    def point_cost(self, level: int) -> Decimal:
        """What a design point costs, with its partner."""
        return sum(map(exact, self.costs[max(level - 1, 0) : level + 1]), Decimal(0))

    def request(
        self, level: int, x: NDArray[np.float64], step: int, paired: bool = True
    ) -> list[Run]:
        """Add a design point, and return the runs that it still needs, the partner first."""
        key = self._key(x)
        needed = [
            self._open(run_level, x, key, step, partner=run_level < level)
            for run_level in range(max(level - paired, 0), level + 1)
            if not self._is_known(run_level, key)
        ]
        self._add_row(level, x, key)
        self.steps = max(self.steps, step)
        return needed

    def settle(self, run_id: int, y: float, cost: float | None = None, reason: str = "") -> Run:
        """Record a pending run's result. One that is not finite is a failure."""
        asked, failed = self.runs[run_id - 1], not math.isfinite(y)
        run = replace(
            asked,
            y=math.nan if failed else y,
            status="failed" if failed else "finished",
            cost=asked.cost if cost is None else cost,
            reason=(reason or f"its result was {y}") if failed else "",
        )
        self.runs[run_id - 1] = run
        del self.pending[run_id]
        self.spent += exact(run.cost)
        self.committed += exact(run.cost) - exact(asked.cost)
        self._fill(run.level - 1, self._key(run.x))
        return run

    def add(self, level: int, points: NDArray[np.float64], outputs: NDArray[np.float64]) -> None:
        """Record existing runs: all of them or, if one contradicts another, none."""
        keys = [self._key(x) for x in points]
        self._check_agreement(level, keys, outputs)
        for x, y, key in zip(points, outputs, keys, strict=True):
            run = self._find(level, key)
            if run is None or (run.status == "failed" and math.isfinite(y)):
                run = self._open(level, x, key, step=0, partner=False)
            if run.status == "pending":
                self.settle(run.id, float(y))
            self._add_row(level, x, key)

    def _check_agreement(self, level: int, keys: list[bytes], outputs: NDArray[np.float64]) -> None:
        seen: dict[bytes, tuple[str, float]] = {}
        for row, (key, y) in enumerate(zip(keys, outputs, strict=True)):
            run = self._find(level, key)
            if run is not None and run.status == "finished":
                seen[key] = (f"run {run.id}", run.y)
            if math.isfinite(y):
                name, earlier = seen.setdefault(key, (f"x[{row}]", y))
                if not math.isclose(y, earlier, rel_tol=SAME_OUTPUT):
                    raise InputError(
                        f"x[{row}] and {name} are the same point on level {level + 1}, with"
                        f" outputs {y} and {earlier}; a level without noise must have one"
                    )

    def _key(self, x: NDArray[np.float64]) -> bytes:
        return np.rint(self.space.to_unit(x) / SAME_POINT).astype(np.int64).tobytes()

    def _find(self, level: int, key: bytes) -> Run | None:
        run_id = self._ids[level].get(key)
        return None if run_id is None else self.runs[run_id - 1]

    def _is_known(self, level: int, key: bytes) -> bool:
        run = self._find(level, key)
        return run is not None and run.status != "failed"

    def _open(
        self, level: int, x: NDArray[np.float64], key: bytes, step: int, partner: bool
    ) -> Run:
        x = x.copy()
        x.setflags(write=False)
        run_id = len(self.runs) + 1
        run = Run(run_id, level + 1, x, math.nan, "pending", self.costs[level], step, partner)
        self.runs.append(run)
        self.pending[run_id] = None
        self._ids[level][key] = run_id
        self.committed += exact(run.cost)
        return run

    def _add_row(self, level: int, x: NDArray[np.float64], key: bytes) -> None:
        if key not in self._rows[level]:
            row = self._rows[level][key] = int(self.size[level])
            self._reserve(capacity_for(row + 1))
            self._x[level, row] = np.clip(self.space.to_unit(x), 0, 1)
            self.size[level] += 1
            if level and key in self._ids[level - 1]:
                self._paired[level, row] = key not in self._rows[level - 1]
            if level + 1 < len(self._rows) and key in self._rows[level + 1]:
                self._paired[level + 1, self._rows[level + 1][key]] = False
            for source in range(max(level - 1, 0), level + 1):
                self._fill(source, key)

    def _fill(self, level: int, key: bytes) -> None:
        """Copy a run's output to its own design point, and to the one above that it partners."""
        run = self._find(level, key)
        if run is None or run.status != "finished":
            return
        for column, rows in enumerate(self._rows[level : level + 2]):
            if key in rows and np.isnan(self._outputs[level + column, rows[key], column]):
                self._outputs[level + column, rows[key], column] = run.y
                self.revision += 1

    def _reserve(self, capacity: int) -> None:
        if capacity > self._x.shape[1]:
            padding = ((0, 0), (0, capacity - self._x.shape[1]), (0, 0))
            self._x, self._paired = np.pad(self._x, padding), np.pad(self._paired, padding[:2])
            self._outputs = np.pad(self._outputs, padding, constant_values=np.nan)
