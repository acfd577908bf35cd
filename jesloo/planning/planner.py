"""Drive the pure step from a store: the initial design, then picks."""

from itertools import starmap
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jesloo.compute import key_of
from jesloo.design import step
from jesloo.design.batch import Batch
from jesloo.design.constraints import Constraints
from jesloo.design.costs import point_costs
from jesloo.gp.data import Design
from jesloo.planning.fitter import Fitter
from jesloo.planning.initial import FEWEST_RESULTS, InitialDesign
from jesloo.planning.limits import Limits
from jesloo.planning.padding import failures_of, row_keys
from jesloo.planning.warm import fit_event
from jesloo.records.journal import Event
from jesloo.records.runs import Run, exact

ROUNDING = 1e-12  # A constant cost that passes through a log must still fit the budget exactly.
# Seeds go up in steps of this, modulo a prime that fits any program's integers, so none repeats.
SEED_STEP, SEED_PRIME = 1_327_217_885, 2**31 - 1


class Proposal(NamedTuple):
    """A design point that has not been entered yet."""

    level: int
    unit: NDArray[np.floating]
    step: int = 0
    paired: bool = True
    fit: Event | None = None
    batch: Batch | None = None
    """What it leaves of the batch."""
    repeats: int = -1


class Planner:
    """Chooses design points and enters them in the store.

    It holds no lock while it computes, so that a result never waits to be stored.
    """

    def __init__(self, fitter: Fitter) -> None:
        self.fitter, self.initial_design = fitter, InitialDesign(fitter)
        self.store, self.ledger, self.settings = fitter.store, fitter.ledger, fitter.settings

    def ask(self, count: int, batch: Batch, limits: Limits, eager: bool = False) -> list[Run]:
        """Enter up to `count` points, and return the runs that they need.

        If `eager`, steps begin before the whole initial design has its results.
        """
        ledger = self.store.current()
        runs: list[Run] = []
        initial = starmap(Proposal, self.initial_design.points())
        while count:
            known = len(ledger.runs)
            with self.fitter.computing():
                proposal = next(initial, None) or self._next_step(batch, limits, eager)
            if proposal is None:
                break
            planned = self._events(proposal)
            cost = sum(exact(entry["planned"]) for entry in planned[-1]["runs"])
            if ledger.committed + cost > limits.budget:  # Only a cost that varies can surprise so.
                if not proposal.step:
                    self.initial_design.refuse(limits, ledger.committed + cost)
                batch = batch._replace(
                    quota=batch.quota * (np.arange(ledger.levels) != proposal.level)
                )
                continue
            with self.store.writing() as events:
                if len(ledger.runs) == known:
                    events += planned
            if not events:  # Another process has entered runs, which this point has not seen.
                initial = starmap(Proposal, self.initial_design.points())
                continue
            runs += [ledger.run(entry["id"]) for entry in events[-1]["runs"]]
            count, batch = count - 1, proposal.batch or batch
        return runs

    def is_exhausted(self) -> bool:
        """Whether the top level has a run at every point of an integer grid."""
        return self.ledger.is_full(self.ledger.levels - 1)

    def _events(self, proposal: Proposal) -> list[Event]:
        """The fit, if it is new, and the point with the runs that it needs, the partner first."""
        ledger, space, level = self.ledger, self.ledger.space, proposal.level
        x = space.from_unit(proposal.unit)
        if proposal.repeats >= 0:
            x = ledger.run(ledger.ids[level][row_keys(ledger, level)[proposal.repeats]][0]).x
        elif not (proposal.step and ledger.noisy[level]):
            x = space.nearest_free(x, ledger.ids[level])
        levels = range(max(level - proposal.paired, 0), level + 1)
        known = (at for at in levels if ledger.at(at, space.key(x), "pending", "finished"))
        needed = sorted({*levels} - {at for at in known if not ledger.noisy[at]})
        first_seed = int(
            np.random.SeedSequence(self.store.description["seed"]).generate_state(1)[0]
        )
        ask = {
            "event": "ask",
            "step": proposal.step,
            "level": level + 1,
            "x": dict(zip(space.names, space.values(x), strict=True)),
            "runs": [
                {
                    "id": run_id,
                    "level": at + 1,
                    "planned": self.store.cost_model.of(at, x),
                    "seed": (first_seed + run_id * SEED_STEP) % SEED_PRIME,
                }
                for run_id, at in enumerate(needed, start=len(ledger.runs) + 1)
            ],
        }
        return [ask] if proposal.fit is None else [proposal.fit, ask]

    def request(self, design: Design, batch: Batch, limits: Limits) -> step.Request:
        """The terms of the next pick."""
        ledger, cost_model = self.ledger, self.store.cost_model
        constraints = Constraints(ledger.space.grid(), failures_of(ledger, design))
        if cost_function := cost_model.cost_function():
            left = np.float64(limits.budget - ledger.committed) * (1 + ROUNDING)
            constraints = constraints._replace(cost_function=cost_function, left=left)
        return step.Request(
            key=key_of(self.store.description["seed"]),
            number=np.int32(ledger.steps),
            costs=np.array(cost_model.typical()),
            affordable=self._affordable(limits),
            batch=batch,
            explore=np.bool_(step.is_exploration(ledger.steps, self.settings.explore_every)),
            constraints=constraints,
        )

    def _affordable(self, limits: Limits) -> NDArray[np.bool_]:
        ledger, least = self.ledger, np.array(list(map(exact, self.store.cost_model.least())))
        left = limits.budget - ledger.committed
        room = np.array([[not ledger.is_full(level) for level in range(ledger.levels)]])
        return np.array([least <= left, point_costs(least) <= left], bool) & room

    def _next_step(self, batch: Batch, limits: Limits, eager: bool) -> Proposal | None:
        ledger, strategy, ready = (
            self.ledger,
            self.settings.strategy,
            self.initial_design.is_ready(),
        )
        if ledger.steps >= limits.steps or self.is_exhausted():
            return None
        is_open = self._affordable(limits)[0 if strategy.pooled else 1] & (batch.quota > 0)
        if not is_open.any() or not (ready or eager) or any(self.initial_design.missing()):
            return None
        design = self.fitter.design()
        if not ready and design.finished.sum(axis=1).min() < FEWEST_RESULTS:
            gap = self.initial_design.widest_gap(design) if is_open[0] else None
            return None if gap is None else Proposal(0, gap, ledger.steps + 1)

        assessed, request = self.fitter.assessed(design), self.request(design, batch, limits)
        choice = jax.device_get(step.pick(strategy, assessed.assessment, design, request))
        if not choice.valid:
            return None
        stored = ledger.fits and ledger.fits[-1]["revision"] == ledger.revision
        fit = None if stored else fit_event(ledger.revision, assessed.memory)
        level, paired = int(choice.level), bool(choice.paired)
        rest = (fit, choice.batch, int(choice.repeats))
        return Proposal(level, choice.x, ledger.steps + 1, paired, *rest)
