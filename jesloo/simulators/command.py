"""A program as a simulator."""

import math
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path

from jesloo.checks import positive, suggestion, whole
from jesloo.errors import InputError
from jesloo.files.numerals import plain_number
from jesloo.simulators.processes import Child
from jesloo.simulators.simulator import Job, Outcome, Solver

TAIL_BYTES = 2**16
LONGEST_QUOTE = 200
BUILT_IN = ("id", "level", "seed")


class Command(Solver):
    """A program whose last line of output is the result. Give it to `Study.run` as a simulator.

    No shell is involved. Each attempt works in a new folder, `runs/ID` in the study's, which keeps
    `stdout.txt` and `stderr.txt`. In a study with no folder, it is a temporary one.

    Args:
        argv: The program and its arguments. `{name}` stands for that input's value, and `{id}`,
            `{level}` and `{seed}` for the run's. `{{name}}` gives `{name}` itself.
        timeout: The seconds after which the program and all its children are killed.
        retries: How many more attempts a failed run gets. It is charged once.
        base: The folder to which paths in `argv` are relative; by default the current one. An
            argument is such a path if it names a file there, or a folder and has a slash.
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
        program = self._located(self._argv[0])
        if local and "{" not in program and shutil.which(program) is None:
            cause = "is not executable; chmod +x it" if os.path.isfile(program) else "is not found"
            raise InputError(f"the command's program, {self._argv[0]}, {cause}")

    def attempt(self, job: Job) -> Outcome:
        if job.folder is not None:
            return self._run(job, _new_folder(job.folder, job.id))
        with tempfile.TemporaryDirectory(prefix="jesloo-", ignore_cleanup_errors=True) as folder:
            return self._run(job, Path(folder))

    def _run(self, job: Job, folder: Path) -> Outcome:
        argv = self._filled({"id": job.id, "level": job.level, "seed": job.seed} | job.inputs)
        output, errors = folder / "stdout.txt", folder / "stderr.txt"
        with output.open("wb") as out, errors.open("wb") as err:
            try:
                child = Child(argv, cwd=folder, stdin=subprocess.DEVNULL, stdout=out, stderr=err)
            except OSError as error:
                return Outcome(math.nan, f"{argv[0]} did not start: {error.strerror}")
        with child.working(self._timeout):
            status = child.process.wait()
        child.close()
        if status:
            said = _last_line(errors) or _last_line(output)
            return Outcome(math.nan, child.ending(self._timeout) + (said and f", after {said!r}"))
        line = _last_line(output)
        if (y := plain_number(line)) is None:
            cause = f"its last line, {line!r}, is not a number" if line else "it printed nothing"
            return Outcome(math.nan, cause)
        return Outcome(y)

    def _filled(self, values: Mapping[str, object]) -> list[str]:
        names = "|".join(map(re.escape, values))
        field = re.compile(rf"\{{(\{{(?:\w+|{names})\}})\}}|\{{({names})\}}")

        def fill(argument: str) -> str:
            filled = field.sub(lambda found: found[1] or repr(values[found[2]]), argument)
            return filled if field.fullmatch(argument) else self._located(filled)

        return list(map(fill, self._argv))

    def _located(self, argument: str) -> str:
        """The argument with any path in it made absolute, as the program runs in another folder."""
        option = argument[: argument.find("=") + 1] if argument.startswith("-") else ""
        path = argument.removeprefix(option)
        full = os.path.join(self._base, path)
        is_path = os.path.isfile(full) or ("/" in path and os.path.exists(full))
        return option + full if is_path else argument


def _new_folder(parent: Path, run_id: int) -> Path:
    """`ID`, or `ID.2` and so on: an earlier attempt's files are neither lost nor picked up."""
    names = (f"{run_id}.{attempt}" if attempt > 1 else str(run_id) for attempt in count(1))
    folder = next(parent / name for name in names if not (parent / name).exists())
    folder.mkdir(parents=True)
    return folder


def _last_line(path: Path) -> str:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - TAIL_BYTES, 0))
        lines = file.read().decode("utf-8-sig", errors="replace").strip().splitlines()
    return lines[-1].strip()[:LONGEST_QUOTE] if lines else ""
