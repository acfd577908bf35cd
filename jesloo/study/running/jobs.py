"""A study's runs as jobs, and a user's simulators as solvers."""

import logging
from collections.abc import Sequence

from jesloo._support.checks import entries
from jesloo._support.errors import InputError
from jesloo.space.space import Space
from jesloo.study.planning.planner import SEED_PRIME
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store
from jesloo.study.running.decks.fields import coarse_fields
from jesloo.study.running.executors.slurm import end_jobs
from jesloo.study.running.readers.sources import Sources
from jesloo.study.running.simulators.function import Function
from jesloo.study.running.simulators.simulator import Job, Simulator, Solver

logger = logging.getLogger("jesloo")


def solvers_of(
    store: Store, simulators: Sequence[Simulator], shared: Sources, local: bool
) -> list[Solver]:
    """A checked solver for each level. They are `local` if they are to run on this machine."""
    solvers = []
    for level, simulator in enumerate(
        entries("simulators", simulators, store.ledger.levels), start=1
    ):
        if not isinstance(simulator, Solver) and not callable(simulator):
            raise InputError(f"the simulator of level {level} is {simulator!r}; use a function")
        solver = simulator if isinstance(simulator, Solver) else Function(simulator)
        solvers.append(solver.with_sources(shared))
    for solver in solvers:
        solver.check(store.space, store.outputs, local)
    return solvers


def check_fields(store: Store, solvers: Sequence[Solver], most_runs: int) -> None:
    """Raise for a template's field that cannot hold its values, and warn of a coarse one."""
    for warning in field_warnings(store.space, solvers, most_runs):
        logger.warning("%s", warning)


def field_warnings(space: Space, solvers: Sequence[Solver], most_runs: int = 1) -> list[str]:
    """What `check_fields` warns of."""
    warnings: list[str] = []
    for level, solver in enumerate(solvers, start=1):
        largest = {"id": most_runs, "level": level, "seed": SEED_PRIME - 1}
        for template in solver.templates.values():
            warnings += coarse_fields(template, space, largest)
    return list(dict.fromkeys(warnings))


def give_up(store: Store, ids: Sequence[int]) -> None:
    """Give up all of some runs or none, and end any that Slurm is making."""
    store.cancel(ids)
    end_jobs([job_of(store, store.ledger.run(run_id)) for run_id in ids])


def job_of(store: Store, run: Run) -> Job:
    """A run as a job, which names no driver yet."""
    level = run.level if store.parent is None else store.parent.levels
    return Job.at(
        store.space, run.x, run.id, level, store.folder and store.folder / "runs"
    )._replace(
        seed=run.seed,
        noisy=store.ledger.noisy[run.level - 1],
        token=store.token(run),
        outputs=store.outputs,
    )
