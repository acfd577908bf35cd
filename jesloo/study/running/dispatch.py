"""Send pending runs to workers, and store each result the moment that it exists."""

import logging
import math
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from concurrent.futures import Future
from functools import partial
from queue import SimpleQueue
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from jesloo._support.checks import entries, whole
from jesloo._support.errors import InputError
from jesloo.space.outputs import UNNAMED, Outputs, names_of
from jesloo.study.planning.planner import Planner
from jesloo.study.records.results import Result
from jesloo.study.records.returned import Returned
from jesloo.study.records.runs import Run
from jesloo.study.records.values import in_words
from jesloo.study.running.executors.workers import Workers, outcome_of
from jesloo.study.running.jobs import job_of
from jesloo.study.running.readers.sources import rules_of
from jesloo.study.running.rereading import reread
from jesloo.study.running.sameness import check_sameness
from jesloo.study.running.simulators.attempts import recall
from jesloo.study.running.simulators.processes import stop_runs
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver

logger = logging.getLogger("jesloo")

# Points avoid failed runs, so this many without a success mean that a simulator is broken.
MOST_FAILURES_IN_A_ROW = 20

MOST_TRIES = 3
# With this many runs set aside the cause is not theirs alone, and more would only waste time.
MOST_SET_ASIDE = 3


class Dispatcher:
    """A context in which runs are made."""

    def __init__(
        self,
        planner: Planner,
        *,
        solvers: Sequence[Solver],
        workers: Workers,
        level_workers: Sequence[int | None] | None,
        callback: Callable[[Run], object] | None,
    ) -> None:
        store, self._solvers = planner.store, solvers
        limits = entries(
            "level_workers", level_workers or [None] * store.ledger.levels, store.ledger.levels
        )
        self._limits = [
            math.inf if limit is None else whole(f"workers on level {level}", limit, 1)
            for level, limit in enumerate(limits, start=1)
        ]
        self._store, self._ledger, self._initial_design = store, store.ledger, planner.initial
        self._workers, self._callback, self._name = workers, callback, uuid4().hex
        self._running: dict[int, Future[Outcome]] = {}
        self._ended: SimpleQueue[tuple[int, Outcome | BaseException]] = SimpleQueue()
        self._interruptions = Interruptions()
        self._warnings: set[str] = set()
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
            if error is not None:
                stop_runs(self._name)
            for future in self._running.values():
                future.cancel()
            self._workers.close()
            self._store.sync()

    @property
    def busy(self) -> bool:
        return bool(self._running)

    def reread(self) -> None:
        """Read the ended runs' folders again, if their rules have changed."""
        reread(self._store, self._solvers, asked=False)

    def recover(self, may_ask: Callable[[], bool]) -> None:
        """Store the outcomes that an earlier driver's runs have left in their folders.

        It then raises if any level's runs are not those of its present solver.
        """
        found = []
        for run in self._waiting():
            if (outcome := recall(self._solvers[run.level - 1], self._job(run))) is not None:
                self._keep(run.id, outcome)
                found.append((run.id, outcome))
        changed = reread(self._store, self._solvers, asked=False) if found else []
        check_sameness(self._store, self._solvers, bool(self._store.current().pending) or may_ask())
        for run_id, outcome in found:
            self._take_in(run_id, Outcome(Returned()) if run_id in changed else outcome)

    def launch(self) -> None:
        """Start the pending runs that there is room for, oldest first."""
        for run in self._waiting():
            # Another process may have told it meanwhile.
            if run.id in self._ledger.pending and self._room(self._running)[run.level - 1]:
                future = self._workers.submit(self._solvers[run.level - 1], self._job(run))
                self._running[run.id] = future
                future.add_done_callback(partial(self._on_done, run.id))
                if self._workers.inline:
                    self.collect(wait=True)

    def has_work(self) -> bool:
        """Whether a pending run could be started. It raises if only those set aside are left."""
        if self._waiting():
            return True
        self._interruptions.check_none_is_set_aside(self._ledger.pending)
        return False

    def open_levels(self) -> NDArray[np.bool_]:
        """The levels on which a new run could start now."""
        return self._room({*self._running, *(run.id for run in self._waiting())})

    def collect(self, wait: bool) -> None:
        """Take in the runs that have ended, after waiting for one if asked to."""
        while wait or not self._ended.empty():
            run_id, outcome = self._ended.get()
            wait = False
            del self._running[run_id]
            if isinstance(outcome, BaseException):
                raise outcome
            self._take_in(run_id, self._checked(run_id, outcome))

    def _waiting(self) -> list[Run]:
        ledger, aside = self._store.current(), self._interruptions.set_aside
        return [
            ledger.run(i)
            for i in sorted(ledger.pending)
            if i not in self._running and i not in aside
        ]

    def _room(self, ids: Iterable[int]) -> NDArray[np.bool_]:
        counts = Counter(self._ledger.run(run_id).level - 1 for run_id in ids)
        free = len(self._running) < self._workers.capacity()
        room = np.array([free and counts[at] < limit for at, limit in enumerate(self._limits)])
        servers = [solver.server for solver in self._solvers]
        for level, server in enumerate(servers):
            if server is not None:
                sharing = (
                    at for at, other in enumerate(servers) if other and other[0] == server[0]
                )
                room[level] &= sum(counts[at] for at in sharing) < server[1]
        return room

    def _job(self, run: Run) -> Job:
        return job_of(self._store, run)._replace(driver=self._name, remote=self._workers.remote)

    def _on_done(self, run_id: int, future: Future[Outcome]) -> None:
        """Called in the executor's thread, so that a result need not wait for a pick to end."""
        try:
            outcome = outcome_of(future, run_id)
            if not outcome.interrupted:
                self._keep(run_id, outcome)
        except BaseException as error:
            self._ended.put((run_id, error))
        else:
            self._ended.put((run_id, outcome))

    def _keep(self, run_id: int, outcome: Outcome) -> None:
        try:
            self._store.finish(
                run_id,
                Result(
                    "",
                    outcome.returned,
                    seconds=outcome.seconds,
                    rules=outcome.rules,
                    solver=outcome.solver,
                ),
            )
        except OSError as error:
            result = in_words(outcome.returned.outputs, self._store.outputs, repr) or "a failure"
            logger.error("Run %d gave %s, which could not be stored.", run_id, result)
            raise OSError(
                error.errno,
                f"{error.strerror}, so run {run_id} is still pending. Its result was"
                f" {result}: tell the study that, or the run may be made again",
            ) from None

    def _checked(self, run_id: int, outcome: Outcome) -> Outcome:
        """A job of an earlier driver's may have had another solver, or other rules."""
        solver = self._solvers[self._ledger.run(run_id).level - 1]
        rules = None if solver.sources is None else rules_of(solver.sources, self._store.outputs)
        if outcome.solver in ("", solver.digest) and outcome.rules in (None, rules):
            return outcome
        changed = reread(self._store, self._solvers, asked=False)
        check_sameness(self._store, self._solvers)
        return Outcome(Returned()) if run_id in changed else outcome

    def _take_in(self, run_id: int, outcome: Outcome) -> None:
        run = self._store.current().run(run_id)
        if outcome.stops_study:
            raise InputError(
                f"run {run.id} on level {run.level} stays pending, as {outcome.reason}"
            )
        if outcome.interrupted:
            if run.status == "pending":  # Otherwise it was given up, and so ended on purpose.
                self._interruptions.note(run, outcome)
            return
        _note_other_values(run, outcome.returned, self._store.outputs)
        self._failures = self._failures + 1 if run.status == "failed" else 0
        if run.status == "failed":
            logger.warning("Run %d on level %d failed: %s", run.id, run.level, run.reason)
        if self._callback is not None:
            self._callback(run)
        if self._store.outputs != UNNAMED:
            self._check_outputs(run, outcome.returned)
        if run.status == "failed":
            self._initial_design.check_not_all_failed(run.level - 1)  # Before any higher level.
        if self._failures == MOST_FAILURES_IN_A_ROW:
            raise InputError(
                f"{self._failures} runs in a row failed; run {run.id} because {run.reason}"
            )

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.add(warning)
            logger.warning("%s.", warning)

    def _check_outputs(self, run: Run, returned: Returned) -> None:
        """A mistake stops the study, unless the level has given what is lacking before."""
        lacking = [name for name in names_of(self._store.outputs) if name not in run.outputs]
        sources = self._solvers[run.level - 1].sources or {}
        lacking = [name for name in lacking if sources.get(name, "given") is not None]
        never = (name for name in lacking if not self._ledger.has_given(run.level - 1, name))
        if returned.mistaken and any(never):
            raise InputError(
                f"run {run.id} on level {run.level}: {returned.reason}. What it returned is kept,"
                f" in study.runs[{run.id - 1}].rejected, and can still be told. Fix the simulator"
                " or the rule that reads it, and run again"
            )
        if run.status == "finished" and returned.rejected:
            self._warn_once(f"On level {run.level}, {returned.reason}. That is kept, but not used")
        elif run.status == "finished" and returned.reason:
            self._warn_once(f"On level {run.level}, {returned.reason}")
        if run.status == "finished" and lacking and run.level == self._ledger.levels:
            logger.warning(
                "Run %d on level %d gave no %s.", run.id, run.level, " or ".join(lacking)
            )


def _note_other_values(run: Run, returned: Returned, outputs: Outputs) -> None:
    """Say if a value that was told while the run was under way is not what its solver gave."""
    for name, value in returned.outputs.items():
        if name in run.outputs and not np.array_equal(value, run.outputs[name]):
            logger.warning(
                "Run %d was told %s, and its solver then gave %s. The told value stands; to use the"
                " other, withdraw the run and tell that.",
                run.id,
                in_words({name: run.outputs[name]}, outputs, repr),
                in_words({name: value}, outputs, repr),
            )


class Interruptions:
    """The interruptions in one call of `Study.run`. A run is tried again, and at last set aside."""

    def __init__(self) -> None:
        self.set_aside: dict[int, str] = {}  # With the reason.
        self._tries: Counter[int] = Counter()

    def note(self, run: Run, outcome: Outcome) -> None:
        """Count an interruption. It raises if too many runs are set aside."""
        self._tries[run.id] += 1
        again = not outcome.would_recur and self._tries[run.id] < MOST_TRIES
        logger.warning(
            "Run %d on level %d was interrupted, and %s: %s",
            run.id,
            run.level,
            "will be tried again" if again else "stays pending",
            outcome.reason,
        )
        if not again:
            self.set_aside[run.id] = outcome.reason
        if len(self.set_aside) >= MOST_SET_ASIDE:
            self.check_none_is_set_aside(self.set_aside)

    def check_none_is_set_aside(self, pending: Container[int]) -> None:
        """Raise if a run that was set aside is still pending."""
        if ids := sorted(run_id for run_id in self.set_aside if run_id in pending):
            which = f"run{'s' * (len(ids) > 1)} {', '.join(map(str, ids))}"
            raise InputError(
                f"{which} could not be finished: {self.set_aside[ids[-1]]}. Nothing is charged or"
                " counted as failed. Fix the cause and run again, or cancel what is pending"
            )
