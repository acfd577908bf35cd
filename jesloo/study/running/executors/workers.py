"""One face for every executor: send a job, and learn its outcome, even if a process pool breaks."""

import logging
import math
import multiprocessing
import os
import pickle
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.connection import Connection
from typing import Any

from jesloo._support.checks import whole
from jesloo._support.errors import InputError
from jesloo.study.running.simulators.attempts import simulate
from jesloo.study.running.simulators.processes import check_not_stopped, death_of
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver, interruption
from jesloo.study.running.simulators.supervisor import POLL, Exit

logger = logging.getLogger("jesloo")

LOST_SCHEDULER = "the connection to the Dask scheduler is lost, or it has shut down"


class Workers:
    """A user's executor, or with none, this thread."""

    def __init__(self, executor: Executor | None, count: int | None) -> None:
        if callable(as_executor := getattr(executor, "get_executor", None)):  # Dask's own client.
            executor = as_executor(pure=False)
        if executor is not None and not callable(getattr(executor, "submit", None)):
            raise InputError(f"executor is {executor!r}; use a concurrent.futures.Executor")
        if executor is None and count not in (None, 1):
            raise InputError(f"workers is {count!r}, but there is no executor; give one")
        self._executor = executor
        self._count = None if count is None else whole("workers", count, 1)
        self._dask = getattr(executor, "_client", None)
        self._rescue: ThreadPoolExecutor | None = None
        self.inline = executor is None
        self.remote = self._dask is not None or getattr(executor, "remote", False)

    def capacity(self) -> int:
        """The number of workers. The standard interface hides it, so known kinds are asked."""
        if self._count is not None or self.inline:
            return self._count or 1
        if self._dask is not None:  # It may grow or shrink.
            return _dask_capacity(self._dask)
        return getattr(self._executor, "_max_workers", None) or os.cpu_count() or 1

    def submit(self, solver: Solver, job: Job) -> Future[Outcome]:
        """Send a job. With no executor, the run has ended when this returns."""
        if self._executor is None:
            future: Future[Outcome] = Future()
            future.set_result(simulate(solver, job))
            return future
        if self._rescue is None:
            try:
                return self._executor.submit(simulate, solver, job)
            except BrokenProcessPool:
                logger.warning(
                    "A process of the pool died, as after a crash or when memory runs out, and that"
                    " broke the pool. From here on each run gets a new process of its own."
                )
                self._rescue = ThreadPoolExecutor(self.capacity())
        return self._rescue.submit(OwnProcess(self._executor), solver, job)

    def close(self) -> None:
        """Release what was made here. The executor is the user's."""
        if self._rescue is not None:
            self._rescue.shutdown(wait=False)


def _dask_capacity(client: Any) -> int:
    """An adaptive cluster grows only for runs that wait, so it is sent more than it can start."""
    try:
        threads = list(client.nthreads().values())
    except (OSError, RuntimeError, CancelledError):
        raise InputError(f"{LOST_SCHEDULER}; its runs stay pending") from None
    if client.cluster is None:  # From an address alone, it is not known whether it is adaptive.
        return sum(threads) + 1
    most = getattr(getattr(client.cluster, "_adaptive", None), "maximum", 0)
    if most == math.inf:
        return 2 * sum(threads) + 1
    return max(sum(threads), most * max(threads, default=1), 1)


def outcome_of(future: Future[Outcome], run_id: int) -> Outcome:
    """A lost worker is an interruption. Any other trouble of the executor's is raised."""
    try:
        return future.result()
    except (InputError, OSError):
        raise
    except BrokenProcessPool:
        return interruption("a process of its pool died")
    except Exception as error:
        if type(error).__name__ == "KilledWorker":  # Dask has tried several.
            return interruption("every Dask worker that tried it died", would_recur=True)
        cause, fix = f"{type(error).__name__}: {error}", ""
        if "Cancelled" in type(error).__name__:
            cause = f"it was cancelled, as happens when {LOST_SCHEDULER}"
        if "pickl" in cause.lower() or "local object" in cause:
            fix = ". Processes must pickle the simulator, so define it at the top of a module"
        raise InputError(
            f"the executor could not make run {run_id}, which stays pending: {cause}{fix}"
        ) from error


class OwnProcess:
    """Makes each run in a new process, set up as the pool's were. A crash then has one culprit."""

    def __init__(self, pool: Executor) -> None:
        self._initializer = getattr(pool, "_initializer", None)
        self._arguments = getattr(pool, "_initargs", ())
        self._context = getattr(pool, "_mp_context", None) or multiprocessing.get_context("spawn")

    def __call__(self, solver: Solver, job: Job) -> Outcome:
        receiver, sender = self._context.Pipe(duplex=False)
        task = (sender, self._initializer, self._arguments, pickle.dumps((solver, job)))
        process = self._context.Process(target=_work, args=task)
        process.start()
        messages = []
        try:
            # The pipe's end would not do: a child of the simulator's may outlive it, and hold that.
            while process.is_alive() or receiver.poll():
                check_not_stopped(job)
                if receiver.poll(POLL):
                    messages.append(receiver.recv())
        finally:
            process.kill()
            process.join()
            receiver.close()
            sender.close()
        if not messages:
            raise InputError(
                "the pool's processes die before they reach the simulator. Define it in a module"
                ' that they can import, and start the study under `if __name__ == "__main__":`'
            )
        ending = Exit(token="", status=process.exitcode or 0, seconds=0, stopped=False, reason="")
        return messages[-1] or death_of(ending, job)._replace(seconds=None)


def _work(
    sender: Connection,
    initializer: Callable[..., object] | None,
    arguments: tuple[object, ...],
    task: bytes,
) -> None:
    if initializer is not None:
        initializer(*arguments)
    solver, job = pickle.loads(task)
    sender.send(None)
    sender.send(simulate(solver, job))
