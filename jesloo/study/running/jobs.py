"""A study's runs as jobs, and a user's simulators as solvers."""

from collections.abc import Sequence
from pathlib import Path

from jesloo._support.checks import entries
from jesloo._support.errors import InputError
from jesloo.space.space import Space
from jesloo.study.planning.planner import SEED_PRIME
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store
from jesloo.study.running.decks.fields import Fields
from jesloo.study.running.executors.slurm import end_jobs
from jesloo.study.running.readers.sources import Sources
from jesloo.study.running.simulators.function import Function
from jesloo.study.running.simulators.simulator import Job, Simulator, Solver


def solvers_of(
    store: Store, simulators: Sequence[Simulator], shared: Sources, local: bool, folder: Path | None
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
        solver.identify(folder)
    return solvers


def fields_of(space: Space, solvers: Sequence[Solver], most_runs: int = 1) -> Fields:
    """The solvers' templates. It raises for a field that cannot hold its values."""
    templates = [template for solver in solvers for template in solver.templates.values()]
    return Fields(
        space, templates, {"id": most_runs, "level": len(solvers), "seed": SEED_PRIME - 1}
    )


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
