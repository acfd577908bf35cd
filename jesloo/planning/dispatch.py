"""Send pending runs to workers, and store each result the moment that it exists."""

import logging
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from queue import SimpleQueue

import numpy as np
from numpy.typing import NDArray

from jesloo.checks import entries, whole
from jesloo.errors import InputError
from jesloo.planning.initial import InitialDesign
from jesloo.records.runs import Run
from jesloo.records.store import Store
from jesloo.simulators.processes import stop_all
from jesloo.simulators.simulator import Job, Outcome, Simulator, Solver, simulate

logger = logging.getLogger("jesloo")

# Points avoid failed runs, so this many without a success mean that a simulator is broken.
MOST_FAILURES_IN_A_ROW = 20


class Dispatcher:
    """A context in which runs are made. With no executor they are made here, one at a time."""

    def __init__(
        self,
        store: Store,
        initial_design: InitialDesign,
        *,
        simulators: Sequence[Simulator],
        executor: Executor | None,
        workers: int | None,
        level_workers: Sequence[int | None] | None,
        callback: Callable[[Run], object] | None,
    ) -> None:
        levels = store.levels
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor is {executor!r}; use a concurrent.futures.Executor")
        if executor is None and workers not in (None, 1):
            raise InputError(f"workers is {workers!r}, but there is no executor; give one")
        self._simulators = entries("simulators", simulators, levels)
        for level, simulator in enumerate(self._simulators, start=1):
            if isinstance(simulator, Solver):
                simulator.check(store.space.names, local=executor is None)
            elif not callable(simulator):
                raise InputError(f"the simulator of level {level} is {simulator!r}; use a function")
        limits = entries("level_workers", level_workers or [None] * levels, levels)
        self._limits = [
            math.inf if limit is None else whole(f"workers on level {level}", limit, 1)
            for level, limit in enumerate(limits, start=1)
        ]
        self._workers = None if workers is None else whole("workers", workers, 1)
        self._store, self._ledger, self._initial_design = store, store.ledger, initial_design
        self._executor, self._callback = executor, callback
        self._running: dict[int, Future[Outcome]] = {}
        self._ended: SimpleQueue[tuple[int, BaseException | None]] = SimpleQueue()
        self._failures = 0

    def __enter__(self) -> "Dispatcher":
        return self

    def __exit__(self, kind: object, error: BaseException | None, _: object) -> None:
        """After an error, runs under way are waited for. After Ctrl-C, they are stopped."""
        try:
            if isinstance(error, Exception) and self._running:
                logger.warning("Stopping when the runs under way have ended: %s", error)
                while self._running:
                    del self._running[self._ended.get()[0]]
        finally:
            if self._running:
                for future in self._running.values():
                    future.cancel()
                stop_all()
            self._store.sync()

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def launch(self) -> None:
        """Start the pending runs that there is room for, oldest first."""
        ledger = self._store.current()
        for run in map(ledger.run, list(ledger.pending)):
            if self._executor is None:
                if run.id in ledger.pending:  # Another process may have told it meanwhile.
                    self._keep(run.id, simulate(self._simulators[run.level - 1], self._job(run)))
                    self._announce(run.id)
            elif run.id not in self._running and self._room(self._running)[run.level - 1]:
                task = (simulate, self._simulators[run.level - 1], self._job(run))
                future = self._running[run.id] = self._executor.submit(*task)
                future.add_done_callback(partial(self._on_done, run.id))

    def open_levels(self) -> NDArray[np.bool_]:
        """The levels on which a new run could start now."""
        return self._room({*self._running, *self._ledger.pending})

    def collect(self, wait: bool) -> None:
        """Take in the runs that have ended, after waiting for one if asked to."""
        while wait or not self._ended.empty():
            run_id, error = self._ended.get()
            wait = False
            del self._running[run_id]
            if isinstance(error, OSError) or not isinstance(error, Exception | None):
                raise error
            if error is not None:
                raise InputError(
                    f"the executor could not make run {run_id}, which stays pending:"
                    f" {type(error).__name__}: {error}. If its workers are processes, they must be"
                    " able to pickle the simulator, so define it at the top of a module"
                ) from error
            self._announce(run_id)

    def _room(self, ids: Iterable[int]) -> NDArray[np.bool_]:
        counts = Counter(self._ledger.run(run_id).level - 1 for run_id in ids)
        free = len(self._running) < self._capacity()
        return np.array([free and counts[at] < limit for at, limit in enumerate(self._limits)])

    def _capacity(self) -> int:
        """The number of workers. The standard interface hides it, so known kinds are asked."""
        if self._workers is not None or self._executor is None:
            return self._workers or 1
        if client := getattr(self._executor, "_client", None):  # Dask's, which may grow or shrink.
            return max(sum(client.nthreads().values()), 1)
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def _job(self, run: Run) -> Job:
        return Job(
            id=run.id,
            level=run.level,
            inputs=self._store.space.named(run.x),
            folder=self._store.folder and self._store.folder / "runs",
            seed=run.seed,
            noisy=self._ledger.noisy[run.level - 1],
        )

    def _on_done(self, run_id: int, future: Future[Outcome]) -> None:
        """Called in the executor's thread, so that a result need not wait for a pick to end."""
        try:
            try:
                outcome = future.result()
            except CancelledError:
                raise RuntimeError("it was cancelled") from None
            except Exception as error:
                if type(error).__name__ != "KilledWorker":
                    raise
                outcome = Outcome(math.nan, "every Dask worker that tried it died")
            self._keep(run_id, outcome)
        except BaseException as error:
            self._ended.put((run_id, error))
        else:
            self._ended.put((run_id, None))

    def _keep(self, run_id: int, outcome: Outcome) -> None:
        try:
            self._store.finish(run_id, outcome.y, outcome.reason, outcome.seconds)
        except OSError as error:
            logger.error("Run %d gave y = %r, which could not be stored.", run_id, outcome.y)
            raise OSError(
                error.errno,
                f"{error.strerror}, so run {run_id} is still pending. Its result was"
                f" {outcome.y!r}: tell the study that, or the run will be made again",
            ) from None

    def _announce(self, run_id: int) -> None:
        run = self._store.current().run(run_id)
        self._failures = self._failures + 1 if run.status == "failed" else 0
        if run.status == "failed":
            logger.warning("Run %d on level %d failed: %s", run.id, run.level, run.reason)
        if self._callback is not None:
            self._callback(run)
        if run.status == "failed":
            self._initial_design.check_not_all_failed(
                run.level - 1
            )  # Before any dearer run is made.
        if self._failures == MOST_FAILURES_IN_A_ROW:
            raise InputError(
                f"{self._failures} runs in a row failed; run {run.id} because {run.reason}"
            )
