"""Fit a store's runs, once for each set of results.

The journal keeps the warm starts, so that a reopened study chooses as an unbroken one does.
"""

import logging
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import jax
import numpy as np
from numpy.typing import ArrayLike, NDArray

from jesloo._support.arrays import Tree, in_precision, on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import computing
from jesloo._support.errors import InputError
from jesloo.design import Sampler, State
from jesloo.design.constraints import SearchPoints
from jesloo.design.costs import Costs
from jesloo.design.goals.scope import search_number
from jesloo.design.settings import Settings
from jesloo.design.state import Memory
from jesloo.emulators import Model, Runs
from jesloo.emulators.accuracy import POINTS
from jesloo.emulators.assumptions import TRANSFORMS
from jesloo.emulators.hierarchy import Level, checked_level
from jesloo.emulators.outputs.array_emulator import OutputEmulator
from jesloo.emulators.outputs.fitting import PROBES
from jesloo.emulators.runs import capacity_for
from jesloo.gp.sequence import kronecker
from jesloo.space.domain import typical_points
from jesloo.space.outputs import channel_count
from jesloo.study.planning import calls
from jesloo.study.planning.emulators import Emulators
from jesloo.study.planning.table import Table, table_of, thinned_up_to
from jesloo.study.records.events import FitEvent
from jesloo.study.records.store import Store
from jesloo.study.records.values import NOTHING

logger = logging.getLogger("jesloo")

# A study starts at its model's first capacity. But a smaller one would save each channel about
# 0.02 s a step, which repays its compiling past this many.
FEW_CHANNELS = 32
# It then grows to the size that its limits foretell, but by no more rows than this. More padding
# would cost its steps more than the compiling that it saves.
MOST_GROWTH = 384
BOUND_SLACK = 1e-6


def first_capacity(settings: Settings) -> int:
    """The least rows of a study's designs."""
    return settings.model.first_capacity * (channel_count(settings.outputs) <= FEW_CHANNELS)


@cache  # So that it is said once.
def _say_thinned(most: int) -> None:
    logger.warning(
        "This study has more than %d points, so its emulator holds an evenly spread choice of"
        " them. Every run stays stored.",
        most,
    )


class _Fit(NamedTuple):
    revision: int
    layout: tuple[int, ...]
    """The table's sizes, the count of cancelled runs and the last thinning. Each moves the rows."""
    emulators: Emulators
    state: State
    """The state before the strategy has learnt from it, which only a step needs."""


class Fitter:
    """A store's fits, in designs of `at_least` rows. Call the core under `computing()`."""

    def __init__(self, store: Store, at_least: int = 0) -> None:
        self.store, self.ledger = store, store.ledger
        self._at_least = at_least
        self._fit: _Fit | None = None
        self._learnt: State | None = None
        self._noted: set[str] = set()
        self._memories: dict[tuple[int, int], object] = {}
        """By revision and capacity: the last steps' memories that are too large for the journal."""
        self._search_points: tuple[object, SearchPoints | None] | None = None

    def frozen(self) -> "Fitter":
        """The study as it stands, with any fit. No later result reaches it."""
        copy = Fitter(self.store.copy())
        copy._fit, copy._noted = self._fit, self._noted
        return copy

    @property
    def model(self) -> Model:
        return self.store.settings.model

    def sampler(self) -> Sampler:
        """The sampler for the study's present costs and scope. Call it under `computing()`."""
        store, function = self.store, self.store.cost_model.cost_function()
        typical = np.ones(self.ledger.levels) if function else np.array(store.cost_model.typical())
        sampler = store.settings.sampler(Costs(on_host(typical), function), store.scope)
        if self.model.rescales and len(store.outputs) > 1 and store.space.grid() is not None:
            probes = jax.tree.map(on_host, self.typical_points(PROBES))
            return replace(sampler, channels=replace(sampler.channels, probes=probes))
        return sampler

    @property
    def most_points(self) -> int:
        """How many the fullest level has."""
        return max(map(len, self.ledger.points))

    def computing(self) -> AbstractContextManager[None]:
        """The settings under which to call the core."""
        return computing(self.most_points)

    def table(self, to_come: int = 0) -> Table:
        """Every run so far. If it outgrows the last step's, it has room for runs `to_come`."""
        first, fits, model = first_capacity(self.store.settings), self.ledger.fits, self.model
        last = max(first, fits[-1].get("rows", 0)) if first and fits else first
        table = table_of(self.ledger, model, max(self._at_least, last))
        if self._at_least or not first or (capacity := table.runs.capacity) <= last:
            return table
        wanted = capacity_for(
            min(int(model.points_needed(table.runs)) + to_come, last + MOST_GROWTH)
        )
        return table.resized(model, max(capacity, min(wanted, model.most_points or wanted)))

    def emulators(self) -> Emulators:
        """The emulators of every result so far."""
        ledger = self.store.current()
        if lacking := ledger.levels_without_results():
            raise InputError(
                f"level {lacking[0] + 1} has no finished design point yet; run, tell or add one"
            )
        if self._fit is not None and self._fit.revision == ledger.revision:
            return self._fit.emulators
        with self.computing():
            emulators = self._fitted(self.table()).emulators
            # JAX returns before a fit has run, and it must run while BLAS's threads are limited.
            jax.block_until_ready(emulators.fits)
        return emulators

    def emulators_for(self, table: Table) -> Emulators:
        """The emulators in the shape of the ledger's `table`, which pending runs may lengthen."""
        return self._fitted(table).emulators

    def emulator(self, output: int, level: int = -1) -> OutputEmulator:
        """An output's emulator, to be asked about a level."""
        with self.computing():
            return self.emulators().of(output, level)

    def level_of(self, index: int) -> Level:
        """A level's index, or -1 for the top, as an emulator takes it."""
        return checked_level(index % self.ledger.levels + 1, self.ledger.levels)

    def estimated_nrmse(self, output: int) -> float:
        """The estimated NRMSE of an output's emulator."""
        with self.computing():
            return self.emulators().accuracy(output).nrmse

    def is_accurate(self, goal: float) -> bool:
        """Whether each output's estimated NRMSE, times its weight, is the goal or less.

        An output that has been constant does not hold up the others.
        """
        emulators = self.emulators()
        return all(
            output.weight * self.estimated_nrmse(index) <= goal
            for index, output in enumerate(self.ledger.outputs)
            if emulators.steers(index) or (output.weight and not emulators.gives(index)[-1])
        )

    def state(self, table: Table) -> State:
        """The sampler's state, for the ledger's `table`. The picks of a batch share its fit."""
        ledger, fitted = self.ledger, self._fitted(table).state
        if self._learnt is None:
            self._learnt = calls.learn(self.sampler(), fitted)
        carried = restored(ledger.carried, fitted.carried)
        return self._learnt._replace(
            runs=table.runs, steps=on_host(np.int32(ledger.steps)), carried=carried
        )

    def kept(self, state: State) -> FitEvent | None:
        """What a step's fit leaves for the next, unless that is stored already."""
        memory, this = state.memory, (self.ledger.revision, state.runs.capacity)
        if self.model.start(state.runs) is None:
            known = [(fit["revision"], fit.get("rows")) for fit in self.ledger.fits]
            self._memories = {at: own for at, own in self._memories.items() if at in known}
            self._memories[this], memory = memory.emulators, memory._replace(emulators=None)
        if any((fit["revision"], fit.get("rows")) == this for fit in self.ledger.fits):
            return None
        leaves = leaves_of(jax.tree.map(np.nan_to_num, jax.device_get(memory)))
        return FitEvent(event="fit", revision=this[0], memory=leaves, rows=this[1])

    def search_points(self, table: Table) -> SearchPoints | None:
        """Where the picks from the ledger's `table` look. A batch shares it."""
        if (scope := (store := self.store).scope).domain is None:
            return None
        fit = self._fitted(table)
        terms = (self.ledger.revision, self.ledger.goal, *map(int, search_number(table.runs)))
        if self._search_points is None or self._search_points[0] != terms:
            aimed_at = () if store.goal is None else store.goal.aim(self.ledger.outputs).outputs
            # Until the top level has given its outputs, a goal has no say.
            can_aim = all(fit.emulators.gives(output)[-1] for output in aimed_at)
            fits = fit.state.fits if can_aim else None
            found = scope.search_points(store.outputs, store.key, table.runs, fits, compiled)
            self._search_points = (terms, found)
        return self._search_points[1]

    def typical_points(self, count: int, dtype: str = "float64") -> NDArray[np.floating] | None:
        """Points of the unit cube that follow the inputs; None if those fill it evenly."""
        store, space = self.store, self.ledger.space
        if store.is_plain and space.grid() is None:
            return None
        unit = (
            kronecker(count, space.dimension)
            if store.is_plain
            else typical_points(store.domain, count)
        )
        return (unit if space.grid() is None else space.runnable(unit)).astype(dtype)

    def fit_afresh(self, dtype: str = "float64", above: int = 0) -> Emulators:
        """The emulators of the levels `above` one, from a cold start. Nothing is kept."""
        runs, held = self.table()
        held = [run if run.level > above else replace(run, outputs=NOTHING) for run in held]
        return self._fit_from(Table(runs.only(runs.level > above), held), dtype, is_warm=False)[0]

    def _fitted(self, table: Table) -> _Fit:
        ledger, thinned = self.ledger, thinned_up_to(self.ledger, self.model.most_points)
        layout = (table.runs.capacity, len(table.runs.x), len(ledger.cancelled), thinned)
        if self._fit is None or (self._fit.revision, self._fit.layout) != (ledger.revision, layout):
            revision = ledger.revision
            self._check_scale()
            self._note_bounds()
            if thinned:
                _say_thinned(self.model.most_points)
            self._fit = self._learnt = None  # So that two fits are never held at once.
            self._fit = _Fit(revision, layout, *self._fit_from(table, "float64", is_warm=True))
        return self._fit

    def _fit_from(self, table: Table, dtype: str, is_warm: bool) -> tuple[Emulators, State]:
        sampler = self.sampler()
        state = self.unfitted(sampler, in_precision(table.filled(self.ledger), dtype), is_warm)
        state, typical = calls.fit(sampler, state), self.typical_points(POINTS, dtype)
        return Emulators(self.ledger.outputs, state.fitted, table.held, typical), state

    def unfitted(self, sampler: Sampler, runs: Runs, is_warm: bool = True) -> State:
        """With what the last step on earlier data left. Merely looking at a fit leaves nothing."""
        state = sampler.start(self.store.key, runs)
        earlier = [fit for fit in self.ledger.fits if fit["revision"] != self.ledger.revision]
        if not is_warm or not earlier:
            return state
        emulators, strategy = restored(earlier[-1]["memory"], state.memory)
        emulators = self._memories.get((earlier[-1]["revision"], runs.capacity), emulators)
        return state._replace(memory=Memory(emulators, strategy))

    def _note_bounds(self) -> None:
        """Say once if a result without noise is past a bound by more than a solver's rounding."""
        ledger = self.ledger
        for output in ledger.outputs:
            if output.bounds() is None or output.name in self._noted:
                continue
            runs = [
                run
                for run in ledger.runs
                if output.name in run.outputs and not ledger.noisy[run.level - 1]
            ]
            ends = np.array([(np.min(y := run.outputs[output.name]), np.max(y)) for run in runs])
            past = np.abs(ends - output.clipped(ends))
            if runs and past.max() > BOUND_SLACK * np.abs(ends).max():
                self._noted.add(output.name)
                row, side = np.unravel_index(past.argmax(), past.shape)
                logger.warning(
                    "Run %d gave %s = %g, which is outside its bounds. The run counts, but every"
                    " prediction keeps to the bounds.",
                    runs[row].id,
                    output.name,
                    ends[row, side],
                )

    def _check_scale(self) -> None:
        if TRANSFORMS[self.model.assumed.transform[0]] != "log":
            return
        for run in self.ledger.runs:
            for name, value in run.outputs.items():
                if value <= 0:
                    given = f"{value:g}" if len(self.ledger.outputs) == 1 else f"{name} = {value:g}"
                    raise InputError(
                        f'transform is "log", but run {run.id} gave {given}, which is not positive;'
                        ' the runs are safe, so export them and tell a study with transform "auto"'
                    )


def leaves_of(tree: object) -> list[ArrayLike]:
    """As the journal keeps them. JSON has no NaN or infinity, so an array with any is text."""
    leaves = map(np.asarray, jax.tree.leaves(tree))
    return [(leaf if np.isfinite(leaf).all() else leaf.astype(str)).tolist() for leaf in leaves]


def restored(leaves: Sequence[ArrayLike], blank: Tree) -> Tree:
    """The inverse. Leaves of other shapes, as another release may have stored, give `blank`."""
    blanks, structure = jax.tree.flatten(blank)
    if list(map(np.shape, leaves)) != list(map(np.shape, blanks)):
        return blank
    pairs = zip(leaves, blanks, strict=True)
    return cast(
        Tree, jax.tree.unflatten(structure, [np.array(leaf, like.dtype) for leaf, like in pairs])
    )
