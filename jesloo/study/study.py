"""A study: the method in the user's units, with the user's simulators."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from decimal import Decimal
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jesloo.checks import entries, finite, level_costs, numbers, positive, whole
from jesloo.design.batch import BatchMode, open_batch
from jesloo.design.settings import make_settings
from jesloo.design.strategies import DEFAULT_STRATEGY
from jesloo.design.strategy import Strategy
from jesloo.errors import InputError
from jesloo.gp.model import Kernels, Means, Rho
from jesloo.study.compute import computing
from jesloo.study.ledger import Ledger, Run, exact
from jesloo.study.planner import Planner
from jesloo.study.simulators import Simulator, as_output, simulate
from jesloo.study.space import Space

logger = logging.getLogger("jesloo")

# Points are predicted this many at a time: one compiled program, and flat memory.
PREDICTION_CHUNK = 1024
# Points avoid failed runs, so this many without a success mean that a simulator is broken.
MOST_FAILURES_IN_A_ROW = 20


class Study:
    """Chooses where to run a multi-level simulator, and emulates its top level.

    Levels count from 1, the cheapest. `kernel`, `mean` and `rho` take one value or a list.

    Args:
        inputs: Each input's `(low, high)`, or `{"low": ..., "high": ..., "scale": "log"}`.
        costs: What one run of each level costs, in any unit.
        initial: The number of initial points on each level. With `d` inputs, the default is
            `4 d` on level 1 and `max(4, d + 2)` above it.
        strategy: `"loogain"`, the default; `"esloo"`, the published method; the baselines
            `"ivar"` and `"maxvar"`; or a value with options, such as `ESLOO(others="zero")`.
        rho: For each level above the first, the factor on the level below, or `"estimate"`
            (the default).
        kernel: `"matern52"`, `"matern72"`, `"squared_exponential"`, a stationary tinygp kernel,
            or `"auto"` to choose by likelihood. The default is `"auto"`, and `"matern52"` for
            `"esloo"`.
        mean: `"zero"`, `"constant"` or `"linear"`.
        initial_design: How upper levels start: `"esloo"`, a single-level ES-LOO batch on the
            level below, or `"lhs"`, a Latin hypercube of their own. The default is `"lhs"`, and
            `"esloo"` for `"esloo"`.
        explore_every: Make every so many steps a random point on an upper level.
        seed: Fixes every random choice.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        costs: Sequence[float],
        *,
        initial: Sequence[int | None] | None = None,
        strategy: str | Strategy = DEFAULT_STRATEGY,
        rho: Rho = None,
        kernel: Kernels = None,
        mean: Means = "constant",
        initial_design: str | None = None,
        explore_every: int | None = None,
        seed: int = 0,
    ) -> None:
        space = Space(inputs)
        run_costs = level_costs(costs)
        settings = make_settings(
            len(run_costs),
            space.dimension,
            strategy=strategy,
            initial=initial,
            initial_design=initial_design,
            explore_every=explore_every,
            kernel=kernel,
            mean=mean,
            rho=rho,
        )
        self._levels = len(run_costs)
        self._ledger = Ledger(space, run_costs)
        self._planner = Planner(self._ledger, settings, whole("seed", seed, 0, 2**63 - 1))

    def __repr__(self) -> str:
        return (
            f"<Study of {self._ledger.space.names} on {self._levels} levels:"
            f" {len(self._ledger.runs)} runs, {self.spent:g} spent>"
        )

    @property
    def inputs(self) -> dict[str, dict[str, Any]]:
        """Each input's `low`, `high` and `scale`, in order."""
        return {
            entry.name: {"low": entry.low, "high": entry.high, "scale": entry.scale}
            for entry in self._ledger.space.inputs
        }

    @property
    def runs(self) -> list[Run]:
        """Every run, in the order of its id."""
        return list(self._ledger.runs)

    @property
    def spent(self) -> float:
        """The cost of the finished and the failed runs, added ones included."""
        return float(self._ledger.spent)

    @property
    def rho(self) -> NDArray[np.float64]:
        """For each level above the first, the factor on the level below, given or estimated."""
        with self._computing():
            return np.array(self._planner.emulator().rho)[1:]

    def ask(self, n: int = 1, *, batch: BatchMode = "free") -> list[Run]:
        """The runs of up to `n` new design points.

        An upper-level point comes with its partner, a run of the level below, unless that is
        known already or, under the default strategy, would not pay.

        The initial design comes first. While its results are needed, there are fewer, or none.
        Runs that are still pending repel the new ones.

        Args:
            n: The most design points to choose.
            batch: `"free"` chooses each point's level, and `"same"` keeps to the first point's.
                A list gives the most points that each level may take; 0 excludes it.
        """
        return self._ask(whole("n", n, 0), batch, budget=None)

    def tell(self, id: int, y: float | None, *, cost: float | None = None) -> None:
        """Record an asked run's result, NaN if it failed, and what it cost if not as planned."""
        runs = self._ledger.runs
        if not 1 <= whole("id", id, 0) <= len(runs):
            raise InputError(f"id is {id}, but this study has asked for {len(runs)} runs")
        run, output = runs[id - 1], as_output(y)
        if cost is not None and (cost := finite("cost", cost)) < 0:
            raise InputError(f"cost is {cost}; use zero or more")
        if run.status == "pending":
            self._ledger.settle(run.id, output, cost)
        elif run.status == "finished" and output != run.y:
            raise InputError(f"run {id} has finished with y = {run.y}, so it cannot be {output}")
        elif run.status == "failed" and math.isfinite(output):
            raise InputError(f"run {id} is recorded as failed; give a new run's result with add")

    def add(self, level: int, x: ArrayLike, y: ArrayLike) -> None:
        """Record existing runs: `(n, d)` points and the level's own `(n,)` outputs.

        They count towards the initial design and the budget. A run at the same point on the
        level below is the partner; where there is none, the emulator of that level stands in.
        """
        whole("level", level, 1, self._levels)
        points = self._ledger.space.table("x", x, within_bounds=True)
        outputs = numbers("y", y)
        if outputs.size != len(points) or outputs.squeeze().ndim > 1:
            raise InputError(f"y has shape {outputs.shape}, but x has {len(points)} points")
        self._ledger.add(level - 1, points, outputs.ravel())

    def run(
        self,
        simulators: Sequence[Simulator],
        *,
        budget: float | None = None,
        steps: int | None = None,
        accuracy: float | None = None,
        batch_size: int = 1,
        batch: BatchMode = "free",
        callback: Callable[[Run], object] | None = None,
    ) -> str:
        """Make any pending runs, then the initial design, then steps until a limit is reached.

        The limits are totals for the study, so a second call with a higher one goes on. A
        simulator that raises or gives no finite number makes a failed run, and the study goes on.

        Args:
            simulators: For each level, a function from a 1-D array to a number.
            budget: The total cost, initial design included. It is never exceeded.
            steps: The number of design points after the initial design.
            accuracy: Stop once `estimated_nrmse()` is this or less.
            batch_size: How many points are chosen between refits.
            batch: How a batch is shared among the levels; see `ask`.
            callback: Called with each run as it ends.

        Returns:
            The limit that stopped it: `"budget"`, `"steps"` or `"accuracy"`.
        """
        ledger = self._ledger
        functions = entries("simulators", simulators, self._levels)
        for level, function in enumerate(functions, start=1):
            if not callable(function):
                raise InputError(f"the simulator of level {level} is {function!r}; use a function")
        if budget is None and steps is None and accuracy is None:
            raise InputError("nothing would stop this study; give a budget, steps or an accuracy")
        last_step = math.inf if steps is None else whole("steps", steps, 0)
        goal = None if accuracy is None else positive("accuracy", accuracy)
        open_batch(batch, whole("batch_size", batch_size, 1), self._levels)
        limit = None if budget is None else self._check_budget(positive("budget", budget))

        failures = 0
        while True:
            for run in [ledger.runs[run_id - 1] for run_id in ledger.pending]:
                y, reason = simulate(functions[run.level - 1], run.x)
                ended = ledger.settle(run.id, y, reason=reason)
                if ended.status == "failed":
                    logger.warning("Run %d on level %d failed: %s", run.id, run.level, ended.reason)
                if callback is not None:
                    callback(ended)
                failures = failures + 1 if ended.status == "failed" else 0
                if failures == MOST_FAILURES_IN_A_ROW:
                    raise InputError(
                        f"{failures} runs in a row failed; run {run.id} because {ended.reason}"
                    )
            if not self._planner.is_ready():
                self._ask(sum(self._planner.missing_initial()), batch, limit)
                continue
            if goal is not None and self.estimated_nrmse() <= goal:
                return "accuracy"
            if (before := ledger.steps) >= last_step:
                return "steps"
            self._ask(int(min(batch_size, last_step - before)), batch, limit)
            if ledger.steps == before:
                return "budget"

    def predict(self, points: ArrayLike) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The top level's mean and variance, each `(m,)`, at `(m, d)` points."""
        space = self._ledger.space
        table = space.table("points", points, within_bounds=False)
        mean, variance = np.empty((2, len(table)))
        with self._computing():
            emulator = self._planner.emulator()
            for start in range(0, len(table), PREDICTION_CHUNK):
                rows = slice(start, start + PREDICTION_CHUNK)
                unit = space.to_unit(table[rows])
                chunk = np.pad(unit, ((0, PREDICTION_CHUNK - len(unit)), (0, 0)))
                predicted = np.asarray(emulator.predict(chunk))
                mean[rows], variance[rows] = predicted[:, : len(unit)]
        return mean, variance

    def estimated_nrmse(self) -> float:
        """The top level's root mean squared error over its range, estimated from LOO errors."""
        with self._computing():
            return float(self._planner.emulator().estimated_nrmse())

    def _computing(self) -> AbstractContextManager[None]:
        return computing(int(self._ledger.size.max()))

    def _ask(self, count: int, mode: BatchMode, budget: Decimal | None) -> list[Run]:
        batch = open_batch(mode, count, self._levels)
        points = chain(self._planner.initial_points(), self._planner.steps(batch, budget))
        with self._computing():
            return [run for runs in islice(points, count) for run in runs]

    def _check_budget(self, budget: float) -> Decimal:
        ledger = self._ledger
        needed = ledger.committed + sum(
            missing * ledger.point_cost(level)
            for level, missing in enumerate(self._planner.missing_initial())
        )
        if needed > exact(budget) and needed > ledger.spent:
            what = "the initial design" if not ledger.runs else "the initial and the asked runs"
            raise InputError(
                f"budget is {budget:g}, but {float(needed):g} is needed for {what};"
                " raise the budget, or lower initial"
            )
        return exact(budget)
