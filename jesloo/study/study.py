"""The public `Study`. It checks its arguments, and delegates."""

import logging
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Self

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike, NDArray

from jesloo._support.checks import (
    amount,
    amounts,
    entries,
    finite,
    level_costs,
    level_index,
    positive,
    text,
    whole,
)
from jesloo._support.compiling.programs import notice_patches
from jesloo._support.disk import write_whole
from jesloo._support.errors import InputError
from jesloo.design.constraints import BatchMode, open_batch
from jesloo.design.goals.goal import Goal
from jesloo.design.goals.threshold import number_index
from jesloo.design.scoring import AnyStrategy
from jesloo.design.settings import make_settings
from jesloo.design.strategies import DEFAULT_STRATEGY
from jesloo.emulators import Model
from jesloo.emulators.assumptions import Kernels, Means, Noises, Rho, per_level
from jesloo.space.correlations import Correlation
from jesloo.space.inputs import InputDescription
from jesloo.space.outputs import (
    OutputDescription,
    OutputsArgument,
    description_of,
    is_one_number,
    output_index,
)
from jesloo.space.space import Space
from jesloo.study.amending import amended_arguments
from jesloo.study.analysis import prediction
from jesloo.study.analysis.answers.answer import Answer, answer_of, is_precise
from jesloo.study.analysis.answers.matching import (
    implausibility_at,
    misfit_of,
    plausible_points,
)
from jesloo.study.analysis.answers.propagation import Propagation, propagation_of
from jesloo.study.analysis.answers.threshold import Probability, probability_of
from jesloo.study.analysis.emulator import Emulator, emulator_of
from jesloo.study.analysis.estimate import ErrorEstimate, estimate_of
from jesloo.study.analysis.explanation import Explanation, explanation_of
from jesloo.study.analysis.forecast import Forecast, forecast_of
from jesloo.study.analysis.history import History, history_of
from jesloo.study.analysis.levels import LevelWorth, levels_of
from jesloo.study.analysis.report.html import summary_html
from jesloo.study.analysis.saving.source import is_a_saved_emulator, source_of
from jesloo.study.analysis.sensitivity import Sensitivity, sensitivity_of
from jesloo.study.analysis.validation import Validation, against_runs, leave_one_out
from jesloo.study.files.columns import check_distinct
from jesloo.study.planning.fitter import Fitter
from jesloo.study.planning.limits import Limits
from jesloo.study.planning.planner import Planner
from jesloo.study.records.amendment import check_earlier_values
from jesloo.study.records.cost_functions import Cost
from jesloo.study.records.description import describe
from jesloo.study.records.held_out import held_out_results
from jesloo.study.records.pool import Pool, check_with_pool
from jesloo.study.records.region import Feasible, Region
from jesloo.study.records.results import Result, asked_run
from jesloo.study.records.returned import column_of, in_order_of, told, told_errors, told_rows
from jesloo.study.records.runs import Run
from jesloo.study.records.store import MOST_RUNS, Folder, Store, stored_region
from jesloo.study.records.terms import Code
from jesloo.study.running.dispatch import Dispatcher
from jesloo.study.running.executors.workers import Workers
from jesloo.study.running.jobs import fields_of, give_up, solvers_of
from jesloo.study.running.loop import drive
from jesloo.study.running.readers.sources import Sources, split_outputs
from jesloo.study.running.rereading import reread
from jesloo.study.running.sameness import decide, decision_of
from jesloo.study.running.simulators.simulator import Simulator

logger = logging.getLogger("jesloo")

Columns = ArrayLike | Mapping[str, ArrayLike]
HeldOut = Validation | Sequence[Validation] | None


class Study:
    """Chooses where to run a multi-level simulator, and emulates its top level.

    Levels count from 1, the cheapest. A `level` that is left out is the top. With several
    outputs, each question takes the name of one as its `output`.
    """

    _sources: Sources
    _has_warned = False

    def __init__(
        self,
        inputs: Mapping[str, object],
        costs: Sequence[Cost],
        *,
        outputs: OutputsArgument = None,
        feasible: Feasible | None = None,
        goal: Goal | None = None,
        initial: Sequence[int | None] | None = None,
        strategy: str | AnyStrategy = DEFAULT_STRATEGY,
        model: str | Model | None = None,
        candidates: Columns | None = None,
        rho: Rho = None,
        kernel: Kernels = None,
        mean: Means = "constant",
        noise: Noises = "none",
        transform: str = "auto",
        measure_costs: bool = False,
        initial_design: str | None = None,
        explore_every: int | None = None,
        seed: int = 0,
        path: Folder | None = None,
        correlations: Sequence[Correlation] = (),
        title: str | None = None,
        level_names: Sequence[str | None] | None = None,
    ) -> None:
        """Start a study, or go on with the one at `path`.

        `kernel`, `mean`, `rho` and `noise` take one value, or a list with one for each level.

        Args:
            inputs: Each input's `(low, high)`, or `{"low": ..., "high": ...}` with
                `"scale": "log"` or `"integer": True`. Equal bounds hold an input fixed. An
                uncertain one is `{"distribution": "normal", "mean": 5, "sd": 1}`, or any continuous
                distribution of SciPy's. There `low` and `high` are optional, and truncate it. Any
                of these tables may have a `unit`. A choice is a list of names, or a table whose
                `choices` give each name's properties. An array holds its position, from 0.
            costs: What one run of each level costs, in any unit: a number, or a function of the
                point. A number is only a first guess if real costs are told: they are then learnt.
            outputs: What a run gives, if not one number called `y`: a list of names, or a table for
                each name. An array's has its `shape`, and the most `modes` of its basis. `weight`
                is a factor on an output's error over its range: 1 by default, and 0 not to steer.
                No mean, interval or sample goes past its `low` or its `high`, if it has those.
                It may have a `unit`, and a curve an `axis` with a `name`, a `span` and a `unit`.
                It may also hold a `Command`'s rule, for commands with none. That is not stored.
            feasible: From a point to whether it may be run. No error counts where it is false. It
                is called some thousands of times at each step, so it should be quick.
            goal: A `Threshold`, a `Match` or an `Optimum`, to spend the budget on that question
                alone. If this or `feasible` is left out, a stored study keeps its own.
            initial: The number of initial points on each level. With `d` inputs, the default is
                `4 d` on level 1 and `max(4, d + 2)` above it, or fewer to suit the budget.
            strategy: `"loogain"`, the default; `"esloo"`, the published method;
                `"esloo_interior"`, the same with the paper's advice on the boundary; the baselines
                `"ivar"`, `"maxvar"`, `"mice"`, `"eigf"`, `"loo_variance"` and `"space_filling"`; a
                value with options, such as `ESLOO(others="zero")`; or your own score, from
                `jesloo.design.strategy`.
            model: `"cokriging"`; `"differences"`, the paper's; a value with options, such as
                `emulators.Cokriging(priors=...)`; or your own, from `emulators.model`. The default
                is the strategy's own: the paper's for `"esloo"`, and otherwise the first.
            candidates: The only points that may be run, as `predict` takes points. Each is run
                at most once on a level without noise. A stored study keeps its own.
            rho: For each level above the first, the factor on the level below, or `"estimate"`
                (the default).
            kernel: `"matern52"`, `"matern72"`, `"squared_exponential"`, any tinygp kernel, or
                `"auto"` to let the runs weigh those three. The default is `"auto"`, and
                `"matern52"` for `"esloo"`. A stationary kernel on its own keeps its parameters as
                given. Those of any other, such as a sum, are learnt.
            mean: `"zero"`, `"constant"`, `"linear"`, or a function from a point of the unit cube to
                a vector of regressors.
            noise: `"none"`, `"constant"` or `"varying"`: how a stochastic simulator's variance
                depends on the point. A function with an argument called `seed` gets its run's own.
            transform: The scale on which the output is modelled: `"auto"` to choose it from the
                runs, `"none"` or `"log"`. With a given `rho`, or ES-LOO, `"auto"` is `"none"`.
            measure_costs: Whether `run` takes each run's wall time, in seconds, for its real cost.
            initial_design: How upper levels start: `"esloo"`, a single-level ES-LOO batch on the
                level below, or `"lhs"`, a Latin hypercube of their own. The default is `"lhs"`,
                and `"esloo"` with the paper's emulator.
            explore_every: Make every so many steps a random point on an upper level.
            seed: Fixes every random choice.
            path: A folder in which every change is stored before it takes effect. If it holds a
                study with the same arguments, that study goes on.
            correlations: Two inputs' names and their rank correlation, for each pair that has one.
            title: What the report is called.
            level_names: What each level is called, beside its number.
        """
        space = Space(inputs, correlations)
        declared, sources = split_outputs(outputs)
        run_costs = level_costs(costs)
        settings = make_settings(
            len(run_costs),
            space.dimension,
            strategy=strategy,
            model=model,
            initial=initial,
            initial_design=initial_design,
            explore_every=explore_every,
            kernel=kernel,
            mean=mean,
            rho=rho,
            noise=noise,
            transform=transform,
            outputs=declared,
            choices=space.choices,
        )
        check_distinct(space.names, settings.outputs)
        seed = whole("seed", seed, 0, 2**63 - 1)
        region = None if feasible is None else Region.found(space, feasible)
        within = region or (stored_region(path) if any(map(callable, run_costs)) else None)
        levels = len(run_costs)
        names = entries("level_names", level_names or [None] * levels, levels)
        labels = (text("title", title), [text("a level's name", name) for name in names])
        description = describe(
            space, within, run_costs, settings, seed, bool(measure_costs), *labels
        )
        settings.check_goal(goal, space)  # Before any folder is made.
        pool = None if candidates is None else Pool.checked(space, candidates)
        check_with_pool(pool, region, goal)
        own = {
            "kernel": per_level("kernel", kernel, levels),
            "mean": per_level("mean", mean, levels),
        }
        code = Code(
            run_costs, settings, own=own | {"strategy": settings.strategy, "model": settings.model}
        )
        self._store = Store.create(description, code, path)
        self._sources = sources
        check_earlier_values(self._store.ledger, inputs)
        if region is not None:
            self._store.set_region(region)
        if goal is not None:
            self.goal = goal
        if pool is not None:
            self._store.set_pool(pool)

    @classmethod
    def open(cls, path: Folder) -> Self:
        """The study in a folder. Any number of processes may have it open at once."""
        study = cls.__new__(cls)
        study._store, study._sources = Store.open(path), {}
        return study

    @cached_property
    def _fitter(self) -> Fitter:
        notice_patches()
        return Fitter(self._store)

    @cached_property
    def _planner(self) -> Planner:
        return Planner(self._fitter)

    def __getstate__(self) -> dict[str, object]:
        """A copy fits for itself: JAX would unpickle this one's fit in whatever precision is on."""
        return {"_store": self._store, "_sources": self._sources}

    def __repr__(self) -> str:
        ledger = self._store.current()
        return (
            f"<Study of {self._store.space.names} on {ledger.levels} levels:"
            f" {len(ledger.runs)} runs, {self.spent:g} spent>"
        )

    @property
    def path(self) -> Path | None:
        """The study's folder, if it has one."""
        return self._store.folder

    @property
    def inputs(self) -> dict[str, InputDescription]:
        """Each input's `low`, `high`, `scale` and `integer`, or else its `choices`, in order."""
        return self._store.current().space.description()

    @property
    def outputs(self) -> dict[str, OutputDescription]:
        """Each output's `shape` and `weight`, and an array's most `modes`, in order."""
        return description_of(self._store.current().outputs)

    @property
    def goal(self) -> Goal | None:
        """What the next runs are chosen for. Set it at any time; None is accuracy everywhere."""
        self._store.sync()
        return self._store.goal

    @goal.setter
    def goal(self, goal: Goal | None) -> None:
        if goal is not None:
            self._store.settings.check_goal(goal, self._store.current().space)
        self._store.set_goal(goal)

    @property
    def runs(self) -> list[Run]:
        """Every run, in the order of its id."""
        return list(self._store.current().runs)

    @property
    def pending(self) -> list[Run]:
        """The runs that have been asked for, and have no result yet."""
        ledger = self._store.current()
        return list(map(ledger.run, sorted(ledger.pending)))

    @property
    def spent(self) -> float:
        """The cost of the finished and the failed runs, added ones included."""
        return float(self._store.current().spent)

    def amend(
        self,
        *,
        inputs: Mapping[str, object] | None = None,
        costs: Sequence[Cost] | None = None,
        outputs: OutputsArgument = None,
        strategy: str | AnyStrategy | None = None,
        model: str | Model | None = None,
        candidates: Columns | None = None,
        feasible: Feasible | None = None,
        correlations: Sequence[Correlation] | None = None,
        noise: Noises | None = None,
        title: str | None = None,
        level_names: Sequence[str | None] | None = None,
        adopt: bool = False,
        simulators: Sequence[Simulator] | None = None,
        keep: Sequence[int] = (),
        withdraw: Sequence[int] = (),
    ) -> None:
        """Change the study, all or none. Every run still counts, pending ones included.

        Each argument is as in `Study`, and takes the place of the study's own as a whole. Nothing
        can be removed or reordered, and anything new goes last. A new input has `"was"`, the value
        that the runs so far had. The next `run` reads a new output from their folders.
        With `adopt`, the held-out runs of `jesloo run` join the study, at no cost.

        `run` stops if a level's simulator has changed. Give the present `simulators`, with the
        levels whose old runs still count in `keep`, and those to be made anew in `withdraw`.
        """
        changes = {
            "inputs": inputs,
            "costs": costs,
            "outputs": outputs,
            "strategy": strategy,
            "model": model,
            "candidates": candidates,
            "feasible": feasible,
            "correlations": correlations,
            "noise": noise,
            "title": title,
            "level_names": level_names,
        }
        is_amended = adopt or any(value is not None for value in changes.values())
        proposed = Study(**amended_arguments(self._store, changes)) if is_amended else self
        sources = {**self._sources, **proposed._sources}
        decision = decision_of(self._store.current().levels, keep, withdraw)
        if bool(decision) != (simulators is not None):
            raise InputError("simulators go with keep or withdraw, which list their levels")
        if simulators is not None:
            solvers = solvers_of(proposed._store, simulators, sources, False, self.path)
        if is_amended:
            adopted = held_out_results(self._store) if adopt else []
            self._store.amend(proposed._store, inputs, adopted)
        self._sources = sources
        if decision:
            decide(self._store, solvers, decision)

    def ask(
        self,
        n: int = 1,
        *,
        batch: BatchMode = "free",
        budget: float | None = None,
        steps: int | None = None,
    ) -> list[Run]:
        """The runs of up to `n` new design points.

        An upper-level point comes with its partner, a run of the level below, unless that is
        known already or, under the default strategy, would not pay.

        The initial design comes first. While its results are needed, there are fewer, or none.
        Runs that are still pending repel the new ones.

        Args:
            n: The most design points to choose.
            batch: `"free"` chooses each point's level, and `"same"` keeps to the first point's.
                A list gives the most points that each level may take; 0 excludes it.
            budget: The total cost that may not be passed, with the pending runs counted.
            steps: The most design points after the initial design, in total.
        """
        count, limits = whole("n", n, 0), Limits.of(budget, steps)
        opened = open_batch(batch, count, self._store.current().levels)
        if count:
            self._store.check_costs()
        self._planner.initial.fit_to(limits)
        if any(self._planner.initial.missing()):
            self._planner.initial.check_budget(limits)
        return self._planner.ask(count, opened, limits)

    def tell(
        self,
        id: int,
        y: ArrayLike | Mapping[str, ArrayLike | None] | None,
        *,
        cost: float | None = None,
        se: float | Mapping[str, float] | None = None,
    ) -> None:
        """Record an asked run's result, NaN if it failed, and what it cost if not as planned.

        `se` is the result's standard error, if it is known. With several outputs, both are
        dictionaries by name. An output that is left out, or is NaN, may be told later.
        The same result again changes nothing. A run that failed or was given up may still finish.
        """
        run = asked_run(self._store.current(), whole("id", id, 0))
        cost, (errors,) = amount("cost", cost), told_errors(self._store.outputs, se, None, 1)
        returned = told(self._store.outputs, y)
        self._store.tell(
            [Result(source="", returned=returned, id=run.id, cost=cost, errors=errors)]
        )

    def cancel(self, id: int) -> None:
        """Give up a pending run, at no cost; or forget where a failed one was.

        It stays in `runs` as failed, but later points no longer avoid its place. Its job on Slurm,
        if it has one, is ended.
        """
        give_up(self._store, [whole("id", id, 0)])

    def withdraw(self, id: int) -> None:
        """Take back a run's result, with its cost. The journal keeps both, and the withdrawal.

        The id may then be told again. Until it is, an asked run is pending, so `run` makes it
        anew. An added one is listed as failed, at no cost, and its place is not avoided.
        """
        self._store.withdraw([whole("id", id, 0)])

    def add(
        self,
        level: int,
        x: Columns,
        y: Columns | Sequence[Mapping[str, ArrayLike | None]],
        *,
        cost: ArrayLike | None = None,
        se: Columns | None = None,
    ) -> None:
        """Record existing runs: `(n, d)` points and the level's own `(n,)` outputs.

        With several outputs, `y` and `se` are dictionaries with a column for each, which for an
        array is `(n, *shape)`. `y` may also be a list with each run's own dictionary.

        They count towards the initial design and the budget. A run at the same point on the
        level below is the partner; where there is none, the emulator of that level stands in.
        With noise, runs at one point are replicates. `cost` and `se` are one value, or one each.
        A run outside the bounds informs the fit, but does not count towards the initial design.
        """
        level = whole("level", level, 1, self._store.current().levels)
        points = self._store.space.table("x", x, as_runs=True)
        self._store.check_room(len(points))
        rows = told_rows(self._store.outputs, x, points, y)
        costs = amounts("cost", in_order_of(x, "cost", cost), len(points))
        errors = told_errors(self._store.outputs, se, x, len(points))
        results = [
            Result(
                source=f"x[{row}]",
                returned=rows[row],
                level=level,
                x=point,
                cost=costs[row],
                errors=errors[row],
            )
            for row, point in enumerate(points)
        ]
        self._store.tell(results)

    def run(
        self,
        simulators: Sequence[Simulator],
        *,
        budget: float | None = None,
        steps: int | None = None,
        accuracy: float | None = None,
        batch_size: int = 1,
        batch: BatchMode = "free",
        executor: Executor | None = None,
        workers: int | None = None,
        level_workers: Sequence[int | None] | None = None,
        callback: Callable[[Run], object] | None = None,
    ) -> str:
        """Make any pending runs, then the initial design, then steps until a limit is reached.

        The limits are totals for the study, so a second call with a higher one goes on. A
        simulator that raises or gives no finite number makes a failed run, and the study goes on.
        A run that is stopped, or loses its worker, stays pending and is tried again.

        Args:
            simulators: For each level, a function from a 1-D array to a number, or to a
                dictionary of the outputs; or a `Command`, or a `UMBridge`.
            budget: The total cost, initial design included. It is never exceeded, but by the
                amount that the last runs turn out to cost more than was planned for them.
            steps: The number of design points after the initial design.
            accuracy: Stop once `estimated_nrmse()` is this or less: for each output, once it is
                multiplied by the output's weight. With a goal, stop once the `precision` of its
                `answer()` is, and for a threshold, three top-level runs have confirmed that.
            batch_size: How many points are chosen between refits. Past 128 runs, more may be, for
                as long as they are on level 1.
            batch: How a batch is shared among the levels; see `ask`.
            executor: Makes runs side by side. Each free worker gets a new point at once.
            workers: The most runs that are out at once; by default, the executor's own number.
            level_workers: For each level, the most of its runs that are out at once, or None.
            callback: Called with each run as it ends.

        Returns:
            The limit that stopped it: `"budget"`, `"steps"` or `"accuracy"`; or `"exhausted"`, once
            every point that is worth a run has had one, as on a small grid.
        """
        if budget is None and steps is None and accuracy is None:
            raise InputError("nothing would stop this study; give a budget, steps or an accuracy")
        enough = None if accuracy is None else positive("accuracy", accuracy)
        size = whole("batch_size", batch_size, 1)
        opened = open_batch(batch, size, self._store.current().levels)

        @lru_cache(maxsize=1)  # An answer takes seconds, and changes only with the results.
        def is_accurate(revision: int) -> bool:
            return enough is not None and is_precise(self._fitter, enough)

        pool, limits = Workers(executor, workers), Limits.of(budget, steps)
        solvers = solvers_of(self._store, simulators, self._sources, pool.inline, self.path)
        self._store.check_costs()
        fields = fields_of(self._store.space, solvers, self._planner.most_runs(limits))
        dispatcher = Dispatcher(
            self._planner,
            solvers=solvers,
            workers=pool,
            level_workers=level_workers,
            callback=callback,
        )
        return drive(
            self._planner,
            dispatcher,
            fields=fields,
            limits=limits,
            batch_size=size,
            batch=opened,
            is_accurate=lambda: is_accurate(self._store.ledger.revision),
        )

    def reread(self, simulators: Sequence[Simulator]) -> list[int]:
        """Read the ended runs' folders again, and run nothing. Gives the ids of those that changed.

        A value is replaced if its rule has been changed and reads another, and one that a run
        lacks is filled in. Any other stands.
        `run` does this by itself wherever the rules have changed.
        """
        if self.path is None:
            raise InputError("this study has no folder, so its runs' files are gone; give a path")
        solvers = solvers_of(self._store, simulators, self._sources, False, self.path)
        with self._store.driving():
            return reread(self._store, solvers, asked=True)

    @property
    def rho(self) -> NDArray[np.float64]:
        """For each level above the first, the factor on the level below, given or estimated.

        It relates the levels on the scale that they are modelled on: see `transform`. It is that
        of an only number; `levels` gives each output's. It is NaN under a model of your own.
        """
        if not is_one_number(self._store.outputs):
            raise InputError(f"rho differs among {list(self.outputs)}; see levels(output=...)")
        with self._fitter.computing():
            return np.array(self._fitter.emulators().channels(0)[0].rho)[1:]

    def predict(
        self, points: Columns, level: int | None = None, *, output: str | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The mean and variance, each `(m,)` or for an array `(m, *shape)`, at `(m, d)` points.

        The variance is that of the mean response. Add `noise_variance` for that of a new run.
        """
        return prediction.predict(
            self._fitter, self._output(output), self._points(points), self._index(level)
        )

    def mean(
        self, points: Columns, level: int | None = None, *, output: str | None = None
    ) -> NDArray[np.float64]:
        """The first of `predict`'s results, with no variance to pay for."""
        return prediction.mean(
            self._fitter, self._output(output), self._points(points), self._index(level)
        )

    def table(
        self, points: Columns, probability: float = 0.95, level: int | None = None
    ) -> dict[str, NDArray[np.float64]]:
        """Each output's mean under its name, and its interval under `name_low` and `name_high`.

        If the outputs are all numbers, it makes a data frame as it is.
        """
        columns: dict[str, NDArray[np.float64]] = {}
        for name in self.outputs:
            low, high = self.interval(points, probability, level, output=name)
            own = {
                name: self.mean(points, level, output=name),
                f"{name}_low": low,
                f"{name}_high": high,
            }
            if twice := own.keys() & columns.keys():
                raise InputError(
                    f"{twice.pop()} is an output and an interval's end; use mean and interval"
                )
            columns |= own
        return columns

    def interval(
        self,
        points: Columns,
        probability: float = 0.95,
        level: int | None = None,
        *,
        output: str | None = None,
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The ends of the mean response's central interval at `(m, d)` points, shaped as its mean.

        A number's need not be symmetric about the mean: on the log scale, both ends are positive.
        """
        return prediction.interval(
            self._fitter,
            self._output(output),
            self._points(points),
            self._index(level),
            probability,
        )

    def noise_variance(
        self, points: Columns, level: int | None = None, *, output: str | None = None
    ) -> NDArray[np.float64]:
        """The variance of the simulator's own noise at `(m, d)` points."""
        return prediction.noise_variance(
            self._fitter, self._output(output), self._points(points), self._index(level)
        )

    def emulator(self, dtype: DTypeLike = "float64", *, output: str | None = None) -> Emulator:
        """The emulator as a pure function, for use inside JAX programs.

        `"float64"` needs JAX's `jax_enable_x64`. `"float32"` is a fit of its own, which resolves
        about 0.3% of the output's deviation.
        """
        return emulator_of(self._fitter, self._output(output), dtype)

    def save_emulator(self, path: Folder, *, held_out: HeldOut = None) -> Path:
        """Write the top level's emulator as one Python file, which needs only NumPy.

        It has `predict`, `mean` and `interval` for every output, and carries the names, units,
        bounds and accuracy. `held_out` is as in `report`, and makes that accuracy a measured one.
        """
        if (target := Path(path)).suffix != ".py" or not target.parent.is_dir():
            raise InputError(
                f"path is {str(path)!r}; give a file that ends in .py, in a folder that exists"
            )
        if target.exists() and not is_a_saved_emulator(target):
            raise InputError(
                f"{target} is not a saved emulator, and would be lost; use another name"
            )
        write_whole(target, [source_of(self._fitter, self._tests(held_out)).encode()])
        return target

    def estimated_nrmse(self, *, output: str | None = None) -> float:
        """An estimate of the top level's root mean squared error over its range."""
        return self._fitter.estimated_nrmse(self._output(output))

    def estimated_error(
        self, *, output: str | None = None, held_out: HeldOut = None
    ) -> ErrorEstimate:
        """`estimated_nrmse` with its range, and in the output's unit.

        `held_out` is a result of `validate(x, y)`. Five runs or more overrule the estimate.
        """
        which = self._output(output)
        return estimate_of(
            self._fitter, which, self._tests(held_out).get(self._store.outputs[which].name)
        )

    def forecast(
        self,
        *,
        budget: float | None = None,
        accuracy: float | None = None,
        error: float | None = None,
        output: str | None = None,
        held_out: HeldOut = None,
    ) -> Forecast:
        """What a total `budget` would give, and on which levels; or what budget an accuracy needs.

        With none of the three, it is for twice the spend. Nothing is run or stored.

        Args:
            budget: The total, as in `run`.
            accuracy: The NRMSE that is wanted, as in `run`.
            error: Or the root mean squared error, in the output's unit.
            output: By default, whichever fares worst once its error is multiplied by its weight.
            held_out: As in `estimated_error`.
        """
        asked = {"budget": budget, "accuracy": accuracy, "error": error}
        if len(given := {k: positive(k, v) for k, v in asked.items() if v is not None}) > 1:
            raise InputError(
                f"give one of budget, accuracy and error, and not {' with '.join(given)}"
            )
        outputs, tests = self._store.outputs, self._tests(held_out)
        which = [at for at in range(len(outputs)) if self._fitter.emulators().steers(at)]
        if output is not None or error is not None or not which:
            which = [self._output(output)]
        estimates = {at: estimate_of(self._fitter, at, tests.get(outputs[at].name)) for at in which}
        return forecast_of(self._fitter, estimates, **dict.fromkeys(asked) | given)

    def validate(
        self,
        x: Columns | None = None,
        y: Columns | None = None,
        *,
        level: int | None = None,
        output: str | None = None,
    ) -> Validation:
        """Test the emulator on held-out runs, `(n, d)` and `(n,)`; or with none, by leave-one-out.

        `y` is the output's own column, or a dictionary that holds it.
        Leave-one-out drops each top-level point in turn, on every level. With a `level`, it drops
        each point from that level alone, so that the errors are of what it adds to the one below.
        """
        index, which = self._index(level), self._output(output)
        if x is None and y is None:
            return leave_one_out(self._fitter, which, None if level is None else index)
        if x is None or y is None:
            raise InputError("held-out runs need both x and y")
        points = self._store.space.table("x", x, as_runs=False)
        column = column_of(self._store.outputs[which], x, points, y)
        return against_runs(self._fitter, which, points, column, index)

    def levels(self, *, output: str | None = None) -> list[LevelWorth]:
        """Whether each level was worth its cost, the cheapest first."""
        return levels_of(self._fitter, [self._output(output)])[0]

    def sensitivity(self, *, seed: int = 0, output: str | None = None) -> Sensitivity:
        """The top level's Sobol indices and main effects. `seed` fixes the integrals' points."""
        return sensitivity_of(self._fitter, self._output(output), whole("seed", seed, 0))

    def is_feasible(self, points: Columns) -> NDArray[np.bool_]:
        """Whether each of `(m, d)` points is in the feasible region. With none, they all are."""
        self._store.sync()
        return self._store.is_feasible(self._store.space.table("points", points, as_runs=False))

    def probability(
        self,
        *,
        below: float | None = None,
        above: float | None = None,
        output: str | None = None,
        seed: int = 0,
    ) -> Probability:
        """The chance that the top level's output is `below` a value, or `above` one, down to 1e-6.

        It needs no goal, but a `Threshold` at that value makes it far more precise for the budget.
        """
        if (below is None) == (above is None):
            raise InputError("give one of below and above, as in probability(below=0.0)")
        side, value = ("below", below) if above is None else ("above", above)
        which, seed = number_index(self._store.current().outputs, output), whole("seed", seed, 0)
        return probability_of(self._fitter, which, side, finite(side, value), seed)

    def propagate(self, *, output: str | None = None, seed: int = 0) -> Propagation:
        """The top level's mean, spread and quantiles, as the inputs follow their distributions."""
        which, seed = self._output(output), whole("seed", seed, 0)
        return propagation_of(self._fitter, which, seed)

    def implausibility(self, points: Columns) -> NDArray[np.float64]:
        """How far `(m, d)` points are from a `Match`'s observations, in standard deviations.

        A point is ruled out above 3. It is the worst misfit among the observed values. With more
        than three of those it is scaled down, so that 3 still keeps the true input 99% of the time.
        """
        self._store.sync()
        unit = self._store.space.to_unit(self._points(points))
        return implausibility_at(self._fitter, misfit_of(self._store), unit)

    def plausible(self, n: int = 1000, *, seed: int = 0) -> NDArray[np.float64]:
        """`(n, d)` inputs that a `Match` does not rule out, drawn from the inputs' distributions.

        If nothing matches there are none, and a warning says so.
        """
        self._store.sync()
        count, seed = whole("n", n, 1, MOST_RUNS), whole("seed", seed, 0)
        return plausible_points(self._fitter, count, seed)

    def answer(self, *, seed: int = 0) -> Answer:
        """The answer to the study's goal, as its report gives it."""
        self._store.sync()
        return answer_of(self._fitter, whole("seed", seed, 0))

    def history(self, *, output: str | None = None) -> History:
        """The estimated error against the spend so far."""
        return history_of(self._fitter, self._output(output))

    def explain(self, step: int | None = None) -> Explanation:
        """Why a step, the last by default, chose its point and level."""
        if not (taken := self._store.current().steps):
            raise InputError("no step has been taken yet: the initial design needs no criterion")
        number = taken if step is None else whole("step", step, 1, taken)
        return explanation_of(self._store, number)

    def report(
        self,
        path: Folder | None = None,
        *,
        held_out: HeldOut = None,
    ) -> Path:
        """Write one self-contained HTML page, by default `report.html` in the study's folder.

        `held_out` is a result of `validate(x, y)`, to show beside leave-one-out; or a list of
        them, for several outputs.
        """
        from jesloo.study.analysis.report.page import page_of  # Loads Matplotlib.

        if path is None and self.path is None:
            raise InputError('this study has no folder; give a path, such as "report.html"')
        target = Path(path or self.path or "")
        target = target / "report.html" if target.is_dir() else target
        if not target.parent.is_dir():
            raise InputError(f"there is no folder {target.parent} to write {target.name} in")
        title = self._store.current().description.get("title")
        title = title or (self.path.name if self.path else "Study")
        page = page_of(self._fitter, title, self._tests(held_out))
        write_whole(target, [page.encode(errors="backslashreplace")])
        return target

    def _repr_html_(self) -> str:
        """A notebook's summary. It fits nothing, so that looking at a study is instant."""
        return summary_html(self._store.current())

    def _tests(self, held_out: HeldOut) -> dict[str, Validation]:
        given = [held_out] if isinstance(held_out, Validation) else held_out or []
        if not all(isinstance(test, Validation) and test.output in self.outputs for test in given):
            raise InputError(
                "held_out must be a result of this study's validate, or a list of them"
            )
        return {test.output: test for test in given}

    def _points(self, points: Columns) -> NDArray[np.float64]:
        """Points to ask the emulator about. The first that could not be run gets a warning."""
        table = self._store.space.table("points", points, as_runs=False)
        if not self._has_warned and (cause := self._store.space.why_unrunnable(table)):
            self._has_warned = True
            logger.warning("%s. No run has been there, so do not rely on the emulator.", cause)
        return table

    def _output(self, output: str | None) -> int:
        return output_index(self._store.current().outputs, output)

    def _index(self, level: int | None) -> int:
        return level_index(level, self._store.ledger.levels)
