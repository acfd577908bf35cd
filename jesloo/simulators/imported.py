"""A config's `"module:name"` function as a simulator, here or in a process of its own."""

import importlib
import json
import math
import subprocess
import sys
import threading
import weakref
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from jesloo.checks import suggestion
from jesloo.errors import InputError
from jesloo.simulators.processes import Child
from jesloo.simulators.simulator import Job, Outcome, Solver, call

# Each thread keeps a worker between runs, so that a model is imported once.
_threads = threading.local()


@dataclass(frozen=True)
class Imported(Solver):
    """It is imported where it runs, so it can be sent to any worker that sees `folder`."""

    place: str
    reference: str
    folder: Path
    isolated: bool = False
    timeout: float | None = None
    retries: int = 0

    def function(self) -> Any:
        return import_object(self.place, self.reference, self.folder)

    def check(self, names: list[str], local: bool) -> None:
        if local and not callable(self.function()):
            raise InputError(f"{self.place} is {self.reference!r}, which is not a function")

    def attempt(self, job: Job) -> Outcome:
        if not self.isolated and self.timeout is None:
            return call(self.function(), job)
        worker = getattr(_threads, "worker", None)
        if worker is None or worker.child.process.poll() is not None:
            worker = _threads.worker = _Worker()
        target = [self.place, self.reference, str(self.folder)]
        # Importing is not the run's work, so the timeout waits for it.
        answer = worker.request([target, None], None) and worker.request(
            [target, job._replace(folder=None)], self.timeout
        )
        if answer:
            return Outcome(*answer)
        _threads.worker = None
        return Outcome(math.nan, worker.child.ending(self.timeout))


class _Worker:
    """A process running `jesloo.simulators.worker`."""

    def __init__(self) -> None:
        argv = [sys.executable, "-P", "-m", "jesloo.simulators.worker"]
        self.child = Child(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        weakref.finalize(self, self.child.close)

    def request(self, message: Any, timeout: float | None) -> Any:
        """The answer; None if the process has died."""
        process: Any = self.child.process
        with self.child.working(timeout):
            try:
                process.stdin.write(json.dumps(message).encode() + b"\n")
                process.stdin.flush()
            except BrokenPipeError:
                return None
            line = process.stdout.readline()
        return json.loads(line) if line else None


def import_object(place: str, reference: str, folder: Path) -> Any:
    """What `"module:name"` refers to. `place` is the key that holds the reference."""
    module_name, _, name = reference.partition(":")
    module_name = module_name.strip().removesuffix(".py")
    mistake = f"{place} is {reference!r}"
    if not all(part.isidentifier() for part in [*module_name.split("."), name.strip()]):
        raise InputError(f'{mistake}; write it as "module:name", such as "model:coarse"')
    # It stays on the path, so that the module can import its neighbours when it is called.
    if str(folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder.resolve()))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module_name:
            file = module_name.replace(".", "/")
            mend = f"put {file}.py beside the config, or install it"
            raise InputError(f"{mistake}, but there is no such module; {mend}") from None
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{mistake}, but importing it raised {cause}") from None
    if not hasattr(module, name.strip()):
        known = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise InputError(f"{mistake}, but {module_name} has no {name}; {suggestion(name, known)}")
    return getattr(module, name.strip())
