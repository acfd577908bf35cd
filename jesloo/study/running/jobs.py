"""A study's runs as jobs, and a user's simulators as solvers."""

from collections.abc import Sequence

from jesloo._support.checks import entries
from jesloo._support.errors import InputError
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store
from jesloo.study.running.readers.sources import Sources
from jesloo.study.running.simulators.function import Function
from jesloo.study.running.simulators.simulator import Job, Simulator, Solver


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


def job_of(store: Store, run: Run) -> Job:
    """A run as a job, which names no driver yet."""
    return Job(
        id=run.id,
        level=run.level,
        inputs=store.space.named(run.x),
        folder=store.folder and store.folder / "runs",
        seed=run.seed,
        noisy=store.ledger.noisy[run.level - 1],
        token=store.token(run),
        outputs=store.outputs,
    )
