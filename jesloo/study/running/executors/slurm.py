"""Slurm as an executor: one job for each run, which needs nothing more of the driver.

A job is named for its run. So the driver keeps no list that a crash could spoil: it looks for the
name in the queue, and for the outcome in the run's folder.
"""

import hashlib
import logging
import pickle
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jesloo._support.disk import write_whole
from jesloo._support.errors import InputError
from jesloo.study.running.executors.slurm_commands import (
    Listed,
    Unavailable,
    cancel,
    list_jobs,
    submit,
)
from jesloo.study.running.executors.slurm_script import STOPS_STUDY, JobOptions
from jesloo.study.running.readers import printed
from jesloo.study.running.simulators.attempts import recall
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver, halt, interruption

logger = logging.getLogger("jesloo")

# Slurm is shared, so it is asked less often the longer nothing happens: within these seconds.
POLL_RANGE = (1.0, 30.0)
POLL_SHARE = 0.1
# Why a queued job may wait in the ordinary way. For any other reason it may wait for ever.
ORDINARY = {"None", "Priority", "Resources", "BeginTime", "Prolog", "Cleaning", ""}
AT_WORK = {"RUNNING", "CONFIGURING", "COMPLETING"}
CLUSTERS = "clusters.txt"  # Lists the other clusters that have taken a job of this study's.
LOG_TAIL = 2000


@dataclass
class _Task:
    solver: Solver
    job: Job
    options: JobOptions
    file: Path
    """Holds the pickled run. Its script, and by default its logs, stand beside it."""
    future: Future[Outcome] = field(default_factory=Future)
    queued: bool = False
    """Whether this driver has seen or made a job for it."""
    last_seen: Listed | None = None

    @property
    def logs(self) -> Path:
        return self.options.logs or self.file.parent


class SlurmExecutor(Executor):
    """An executor that takes only `submit(simulate, solver, job)`, for the solvers it was given."""

    remote = True

    def __init__(self, levels: Sequence[tuple[Solver, JobOptions]], folder: Path) -> None:
        self._options = {id(solver): options for solver, options in levels}
        self._working_directory = Path.cwd()
        for number, (_, options) in enumerate(levels, start=1):
            try:
                script = options.script(folder / "trial", self._working_directory)
                submit(script, options.name, folder, "trial", trial=True)
            except Unavailable as error:
                logger.warning("Slurm cannot start level %d's jobs just now: %s", number, error)
            except InputError as error:
                raise InputError(f"on level {number}, {error}") from None
        self._tasks: list[_Task] = []
        self._said: set[str] = set()
        self._wake, self._closing, self._last_change = threading.Event(), False, time.monotonic()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        solver, job = args
        task = _Task(solver=solver, job=job, options=self._options[id(solver)], file=_file(job))
        task.future.set_running_or_notify_cancel()  # A job outlives the driver, whatever stops it.
        self._tasks.append(task)
        self._last_change = time.monotonic()
        self._wake.set()
        return task.future

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Stop watching. The jobs go on."""
        self._closing = True
        self._wake.set()
        self._thread.join()
        if not self._tasks:
            return
        with suppress(Unavailable):
            listed = _listed(task.file for task in self._tasks)
            if live := [job for task in self._tasks if (job := _live_job(task.file, listed))]:
                logger.warning(
                    "%d Slurm jobs go on, and the same command will find them. To end them:"
                    " scancel %s%s",
                    len(live),
                    live[0].cluster and f"-M {live[0].cluster} ",
                    " ".join(str(job.id) for job in live),
                )

    def _watch(self) -> None:
        while not self._closing:
            self._wake.clear()
            if tasks := list(self._tasks):
                self._poll(tasks)
            quiet = POLL_SHARE * (time.monotonic() - self._last_change)
            self._wake.wait(min(max(quiet, POLL_RANGE[0]), POLL_RANGE[1]))

    def _poll(self, tasks: list[_Task]) -> None:
        listed = None
        for task in tasks:
            try:
                # The queue comes first: a job that has left it has written all that it will.
                listed = _listed(each.file for each in tasks) if listed is None else listed
                outcome = None if self._closing else self._advance(task, listed)
            except Unavailable as error:
                self._say(f"Slurm is not taking requests, and will be asked again: {error}")
                if listed is None:
                    return
            except Exception as error:
                self._tasks.remove(task)
                task.future.set_exception(error)
            else:
                if outcome is not None:
                    self._tasks.remove(task)
                    self._last_change = time.monotonic()
                    task.future.set_result(outcome)

    def _advance(self, task: _Task, listed: list[Listed]) -> Outcome | None:
        """The run's outcome if its job has ended. If it has no job, it gets one."""
        if (live := _live_job(task.file, listed)) is not None:
            task.queued, task.last_seen = True, live
            if live.state in AT_WORK or (
                live.state == "PENDING" and live.reason.strip("()") in ORDINARY
            ):
                return None
        script, stored = task.options.script(task.file, self._working_directory), _script(task)
        # A job may be held after it has made its run, or be revoked as another cluster makes it.
        outcome = recall(task.solver, task.job)
        if outcome is None and live is not None:
            why = live.reason if live.state == "PENDING" else f"{live.state}, {live.reason}"
            self._say(f"Slurm job {live.id}, of run {task.job.id}, waits: {why}")
            return None
        was_sent = task.queued or (stored.exists() and stored.read_bytes() == _encoded(script))
        if outcome is None and was_sent:
            outcome = _loss(task, listed)
            # An earlier driver's job is replaced, unless the same would only happen again.
            outcome = outcome if task.queued or outcome.would_recur else None
        if outcome is None:
            self._queue(task, script)
        else:
            stored.unlink(missing_ok=True)
            task.file.unlink(missing_ok=True)
        return outcome

    def _queue(self, task: _Task, script: str) -> None:
        task.file.parent.mkdir(mode=0o700, exist_ok=True)
        task.logs.mkdir(parents=True, exist_ok=True)
        write_whole(task.file, [pickle.dumps((task.solver, task.job))])
        cluster = submit(script, f"{task.options.name}-{task.file.stem}", task.logs, task.file.stem)
        task.queued = True
        if cluster and cluster not in (known := _clusters(task.file.parent)):
            write_whole(task.file.with_name(CLUSTERS), [" ".join([*known, cluster]).encode()])
        write_whole(_script(task), [_encoded(script)])

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            logger.warning("%s", message)


def end_jobs(jobs: Iterable[Job]) -> None:
    """End Slurm's jobs for these runs, if they have any."""
    files = [_file(job) for job in jobs if job.folder is not None and _file(job).exists()]
    try:
        listed = _listed(files) if files else []
        for live in filter(None, (_live_job(file, listed) for file in files)):
            cancel(live)
    except (Unavailable, OSError) as error:
        logger.warning("A run's Slurm job could not be ended from here, so use scancel: %s", error)


def _file(job: Job) -> Path:
    mark = hashlib.sha256(repr((job.token, str(job.folder))).encode()).hexdigest()[:10]
    return Path(job.folder or "runs").with_name("slurm") / f"{job.id}-{mark}.task"


def _clusters(folder: Path) -> list[str]:
    with suppress(FileNotFoundError):
        return (folder / CLUSTERS).read_text("utf-8").split()
    return []


def _listed(files: Iterable[Path]) -> list[Listed]:
    """The queues of every cluster that these runs' jobs may be on."""
    return list_jobs(
        {name for folder in {file.parent for file in files} for name in _clusters(folder)}
    )


def _script(task: _Task) -> Path:
    """A job's script, which exists from its submission until its end has been reported."""
    return task.file.with_suffix(".sh")


def _encoded(script: str) -> bytes:
    return script.encode(errors="surrogateescape")


def _jobs_of(file: Path, listed: list[Listed]) -> list[Listed]:
    return [job for job in listed if job.name.endswith(f"-{file.stem}")]


def _live_job(file: Path, listed: list[Listed]) -> Listed | None:
    return next((job for job in _jobs_of(file, listed) if not job.has_ended), None)


def _loss(task: _Task, listed: list[Listed]) -> Outcome:
    """Why the run's last job left no outcome, from the queue or else from its log."""
    job = next(reversed(_jobs_of(task.file, listed)), task.last_seen)
    logs = sorted(
        task.logs.glob(f"{task.file.stem}-*.log"), key=lambda log: (len(log.name), log.name)
    )
    if job is not None:
        logs = [log for log in logs if log.stem.endswith(f"-{job.id}")]
    tail = printed.tail(logs[-1])[-LOG_TAIL:] if logs else ""
    state = job.state if job is not None and job.has_ended else ""
    if state == "TIMEOUT" or "DUE TO TIME LIMIT" in tail:
        limit = task.options.walltime or (job.time_limit if job else "the partition's default")
        reason = f"its Slurm job reached the walltime, {limit}; raise walltime in the options"
        return interruption(reason, would_recur=True)
    if STOPS_STUDY in tail:
        return halt(tail.rpartition(STOPS_STUDY)[2])
    if state == "OUT_OF_MEMORY" or "oom-kill" in tail or "oom_kill" in tail:
        reason = "its Slurm job ran out of memory; raise memory in the options"
        return interruption(reason, would_recur=True)
    ending = f"its Slurm job ended{state and f' as {state}'} with no outcome"
    if not logs:
        return interruption(f"{ending} or log, as when a node cannot write to {task.logs}")
    said = f", after {tail.splitlines()[-1][-200:]!r}" if tail else ""
    return interruption(f"{ending}{said}; its log is {logs[-1]}")
