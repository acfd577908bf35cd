"""A Python function, given or imported by name, as a simulator: here or in a process of its own."""

import base64
import errno
import importlib.util
import os
import pickle
import signal
import sys
import threading
import time
import traceback
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from jesloo._support.checks import suggestion, takes
from jesloo._support.errors import InputError
from jesloo.space.outputs import Outputs
from jesloo.space.space import Space
from jesloo.study.records.events import CALL
from jesloo.study.records.returned import checked
from jesloo.study.running.simulators.code import digest_of_function, digest_of_name
from jesloo.study.running.simulators.contents import digest_of
from jesloo.study.running.simulators.processes import Child, check_not_stopped, death_of
from jesloo.study.running.simulators.simulator import (
    Job,
    Outcome,
    Solver,
    failure,
    full_disk,
)
from jesloo.study.running.simulators.supervisor import Order

# Seconds. If a function raised because its subprocess was stopped with everything else, this
# process is about to be stopped too, and should not live to blame the point.
SHUTDOWN_SPREAD = 0.05

CODE = "the function"  # The name of that part of a solver.

# Each thread keeps a worker between runs, so that a model is imported once.
_threads = threading.local()


@dataclass(eq=False)
class Function(Solver):
    """On a cluster it gets a process of its own, so that it cannot hold up or crash the worker."""

    function: Callable[..., object]

    def identify(self, study: Path | None) -> None:
        self.parts = {CODE: digest} if (digest := digest_of_function(self.function)) else {}

    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        if not job.remote:
            return call(self.function, job)
        import cloudpickle  # It comes with Dask, which has sent the function here with it.

        return call_isolated(cloudpickle.dumps(lambda: self.function), job, folder, None)


def call(function: Callable[..., object], job: Job) -> Outcome:
    """Call a user's function, and turn whatever goes wrong into a reason."""
    # On a level with no noise, a default seed is what keeps the function deterministic.
    seed = {"seed": job.seed} if takes(function, "seed", even_with_default=job.noisy) else {}
    began = time.perf_counter()
    try:
        y = function(np.array(list(job.inputs.values()), np.float64), **seed)
    except (Exception, SystemExit) as error:
        if _is_from_a_stop(error):
            raise
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        cause = f"it raised {type(error).__name__}: {error} ({where})"
        is_full = isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)
        outcome = full_disk(cause) if is_full else failure(cause)
    else:
        outcome = Outcome(checked(job.outputs, y))
    outcome = outcome._replace(seconds=time.perf_counter() - began)
    if job.folder is not None and not outcome.returned.outputs:
        time.sleep(SHUTDOWN_SPREAD)
        check_not_stopped(job)
    return outcome


def call_isolated(loader: bytes, job: Job, folder: Path | None, timeout: float | None) -> Outcome:
    """`call` in this thread's worker. `loader` is a pickled function that gives the user's."""
    worker = getattr(_threads, "worker", None)
    if worker is None or worker.driver != job.driver or not worker.child.is_running:
        worker = _threads.worker = _Worker(job.driver)
    # Importing is not the run's work, so the timeout waits for it.
    loaded = worker.request(job, None, loader, None)
    began = time.perf_counter()
    if loaded and (outcome := worker.request(job, timeout, loader, (job, folder))):
        return outcome
    return death_of(worker.child.exit, job)._replace(seconds=time.perf_counter() - began)


class _Worker:
    """A process running `worker.py`. A new driver gets a new one, and so the user's newest code."""

    def __init__(self, driver: str) -> None:
        argv = [sys.executable, "-P", "-m", f"{__package__}.worker"]
        self.child = Child(Order(argv=argv, folder=None, record=None, lock=None, token=""))
        self.driver = driver
        self.child.send([os.fspath(entry) for entry in sys.path])
        weakref.finalize(self, self.child.close)

    def request(
        self, job: Job, timeout: float | None, loader: bytes, run: tuple[Job, Path | None] | None
    ) -> Outcome | None:
        """The answer; None if the process has ended."""
        with self.child.working(job, timeout):
            self.child.send(base64.b64encode(pickle.dumps((loader, run))).decode())
            answer = self.child.receive()
        if answer is not None and "mistake" in answer:
            raise InputError(answer["mistake"])
        return None if answer is None else pickle.loads(base64.b64decode(answer["outcome"]))


def _is_from_a_stop(error: BaseException) -> bool:
    """Whether a script's own handler raised it, as one that calls `sys.exit` on SIGTERM does."""
    handlers = (signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT))
    codes = [getattr(handler, "__code__", None) for handler in handlers]
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


@dataclass(eq=False)
class Imported(Solver):
    """A function that is imported where it runs, on any worker that sees `folder`."""

    place: str
    reference: str
    folder: Path
    isolated: bool = False
    timeout: float | None = None
    retries: int = 0
    _file: Path | None = None

    def identify(self, study: Path | None) -> None:
        """Its module is only found, as it may not import on the machine that drives the study."""
        stem = Path(*_split(self.reference)[0].split("."))
        with suppress(ImportError, ValueError):
            files = [self.folder / f"{stem}.py", self.folder / stem / "__init__.py"]
            if (file := next(filter(Path.is_file, files), None)) is None:
                found = importlib.util.find_spec(_split(self.reference)[0])
                file = Path(found.origin) if found and found.origin else None
            self._file = file
        self.parts = {CALL: digest_of(self.reference), **self._code()}

    def changed(self) -> list[str]:
        return [name for name, digest in self._code().items() if digest != self.parts[name]]

    def _code(self) -> dict[str, str]:
        if self._file is None or not self._file.is_file():
            return {}
        return {CODE: digest_of_name(self._file, _split(self.reference)[1])}

    def function(self) -> Any:
        return import_object(self.place, self.reference, self.folder)

    def check(self, space: Space, outputs: Outputs, local: bool) -> None:
        if local and not callable(self.function()):
            raise InputError(f"{self.place} is {self.reference!r}, which is not a function")

    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        if not (self.isolated or job.remote) and self.timeout is None:
            return call(self.function(), job)
        loader = partial(import_object, self.place, self.reference, self.folder)
        return call_isolated(pickle.dumps(loader), job, folder, self.timeout)


def _split(reference: str) -> tuple[str, str]:
    module, _, name = reference.partition(":")
    return module.strip().removesuffix(".py"), name.strip()


def import_object(place: str, reference: str, folder: Path) -> Any:
    """What `"module:name"` refers to. `place` is the key that holds the reference."""
    (module_name, name), mistake = _split(reference), f"{place} is {reference!r}"
    if not all(part.isidentifier() for part in [*module_name.split("."), name]):
        raise InputError(f'{mistake}; write it as "module:name", such as "model:coarse"')
    # It stays on the path, so that the module can import its neighbours when it is called.
    if str(folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder.resolve()))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module_name:
            file = module_name.replace(".", "/")
            fix = f"put {file}.py beside the config, or install it"
            raise InputError(f"{mistake}, but there is no such module; {fix}") from None
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{mistake}, but importing it raised {cause}") from None
    if not hasattr(module, name):
        known = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise InputError(f"{mistake}, but {module_name} has no {name}; {suggestion(name, known)}")
    return getattr(module, name)
