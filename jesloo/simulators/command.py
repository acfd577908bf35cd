"""A program as a simulator."""

import os
import re
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jesloo.checks import positive, suggestion, whole
from jesloo.errors import InputError
from jesloo.records.returned import Returned
from jesloo.simulators.folders import EXIT, lock_file, read_record
from jesloo.simulators.printed import last_line, printed
from jesloo.simulators.processes import Child, failure_of
from jesloo.simulators.simulator import Job, Outcome, Solver
from jesloo.simulators.staging import Staging, unlink_mirror
from jesloo.simulators.supervisor import Exit, Order

BUILT_IN = ("id", "level", "seed")


class Command(Solver):
    """A program whose last line of output is the result. Give it to `Study.run` as a simulator.

    The result is a number. With several outputs it is a JSON object, and for one array a JSON list.

    No shell is involved. Each attempt works in a new folder, `runs/ID` in the study's, which keeps
    `stdout.txt` and `stderr.txt`. In a study with no folder, it is a temporary one.

    Args:
        argv: The program and its arguments. `{name}` stands for that input's value, and `{id}`,
            `{level}` and `{seed}` for the run's. `{{name}}` gives `{name}` itself.
        timeout: The seconds after which the program and all its descendants are ended.
        retries: How many more attempts a failed run gets. It is charged once.
        base: The folder to which paths in `argv` are relative; by default the current one. An
            argument is such a path if it names a file there, or a folder and has a slash. Each run
            gets its own copy, unless it is a program, read-only or very large.
    """

    def __init__(
        self,
        argv: Sequence[str | os.PathLike[str]],
        *,
        timeout: float | None = None,
        retries: int = 0,
        base: str | os.PathLike[str] = ".",
    ) -> None:
        if not isinstance(argv, list | tuple) or not argv:
            raise InputError(f'command is {argv!r}; give a list, such as ["./solver", "{{x}}"]')
        self._argv = [str(argument) for argument in argv]
        self._timeout = None if timeout is None else positive("timeout", timeout)
        self._base = Path(base).absolute()
        self.retries = whole("retries", retries, 0)

    def __repr__(self) -> str:
        return f"Command({self._argv})"

    def check(self, names: list[str], local: bool) -> None:
        known = [*names, *BUILT_IN]
        for argument in self._argv:
            for name in re.findall(r"(?<![{$])\{(\w+)\}", argument):
                if name not in known:
                    raise InputError(
                        f"the command has {{{name}}}, which is not an input;"
                        f" {suggestion(name, known)} Or double the braces to pass them on"
                    )
        program = self._program(self._split(self._argv[0]))
        if local and "{" not in program and shutil.which(program) is None:
            cause = "is not executable; chmod +x it" if os.path.isfile(program) else "is not found"
            raise InputError(f"the command's program, {self._argv[0]}, {cause}")

    def attempt(self, job: Job, folder: Path | None) -> Outcome:
        if folder is not None:
            return self._run(job, folder)
        with tempfile.TemporaryDirectory(prefix="jesloo-", ignore_cleanup_errors=True) as scratch:
            return self._run(job, Path(scratch).resolve())

    def recover(self, job: Job, folder: Path) -> Outcome | None:
        if (ending := read_record(job, folder / EXIT)) is None:
            return None
        unlink_mirror(self._base, folder)
        return _outcome(ending, job, folder)

    def _run(self, job: Job, folder: Path) -> Outcome:
        program, *arguments = self._filled(job)
        staging = Staging(self._base, folder, [part.path for part in arguments if part.path])
        lock = lock_file(job, "attempt")
        order = Order(
            argv=[
                self._program(program),
                *(part.text + (part.path and staging.place(part.path)) for part in arguments),
            ],
            folder=str(folder),
            record=str(folder / EXIT),
            lock=None if lock is None else str(lock),
            token=job.token,
        )
        try:
            staging.make()
            child = Child(order)
            with child.working(job, self._timeout):
                child.receive()
        finally:
            warning = staging.clear()
        return _outcome(child.exit, job, folder)._replace(warning=warning)

    def _filled(self, job: Job) -> list["_Argument"]:
        values = {"id": job.id, "level": job.level, "seed": job.seed} | job.inputs
        names = "|".join(map(re.escape, values))
        field = re.compile(rf"\{{(\{{(?:\w+|{names})\}})\}}|\{{({names})\}}")

        def fill(argument: str) -> _Argument:
            filled = field.sub(lambda found: found[1] or repr(values[found[2]]), argument)
            if not field.fullmatch(argument):
                return self._split(filled)
            if filled.startswith("-") and "e" in filled:  # Parsers take -1e-05 for an option.
                filled = np.format_float_positional(float(filled), trim="0")
            return _Argument(filled)

        return list(map(fill, self._argv))

    def _split(self, argument: str) -> "_Argument":
        option = argument[: argument.find("=") + 1] if argument.startswith("-") else ""
        path = argument.removeprefix(option)
        full = os.path.join(self._base, path)
        is_path = os.path.isfile(full) or ("/" in path and os.path.isdir(full))
        return _Argument(option, path) if is_path else _Argument(argument)

    def _program(self, argument: "_Argument") -> str:
        return argument.text + (argument.path and os.path.join(self._base, argument.path))


class _Argument(NamedTuple):
    """Text, and then any path of something that exists. The program runs in another folder."""

    text: str
    path: str = ""


def _outcome(ending: Exit, job: Job, folder: Path) -> Outcome:
    stdout = folder / "stdout.txt"
    if (failed := failure_of(ending, job)) is None:
        return Outcome(printed(job.outputs, stdout), ending["seconds"])
    said = "" if ending["reason"] else last_line(folder / "stderr.txt") or last_line(stdout)
    return failed._replace(returned=Returned(reason=failed.reason + (said and f", after {said!r}")))
