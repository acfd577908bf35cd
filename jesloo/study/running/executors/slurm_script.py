"""A config's Slurm `options`, as the script of one run's job."""

import math
import re
import shlex
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from jesloo._support.checks import check_keys, whole
from jesloo._support.errors import InputError

TEXTS = ("partition", "queue", "account", "job_name", "shebang", "python", "log_directory")
LISTS = ("job_extra_directives", "job_directives_skip", "job_script_prologue")
KEYS = ("cores", "memory", "walltime", *TEXTS, *LISTS)
STOPS_STUDY = "The study must stop: "  # In a job's log, before the reason.
THREAD_COUNTS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
SIZE = re.compile(r"(\d+\.?\d*(?:e\+?\d+)?) *(?:([kmgt])(i?)(b?)|b)?", re.IGNORECASE)
WALLTIME = re.compile(r"(\d+-)?\d+(:\d+){0,2}|infinite|unlimited", re.IGNORECASE)


@dataclass(frozen=True)
class JobOptions:
    """One level's checked options."""

    cores: int
    walltime: str | None
    name: str
    directives: list[str]
    prologue: list[str]
    shebang: str
    python: str
    logs: Path | None

    def script(self, task: Path, working_directory: Path) -> str:
        """The job that makes the run which `task` describes."""
        lines = [
            self.shebang,
            *(f"#SBATCH {directive}" for directive in self.directives),
            f"cd {shlex.quote(str(working_directory))}",
            *(f"export {name}={self.cores}" for name in THREAD_COUNTS),
            *self.prologue,
            f"{self.python} -P -m {__package__}.slurm_job {shlex.quote(str(task))}",
        ]
        return "\n".join(lines) + "\n"


def checked_options(place: str, table: Mapping[str, object]) -> dict[str, object]:
    """One table's options, with `memory` as Slurm writes it."""
    check_keys(place, table, KEYS)
    options: dict[str, object] = {}
    for key, value in table.items():
        name = f"{place}.{key}"
        if key == "cores":
            whole(name, value, 1)
        elif key == "walltime" and not WALLTIME.fullmatch(value := str(value)):
            raise InputError(f'{name} is {value!r}; use "HH:MM:SS", or "D-HH:MM:SS"')
        elif key == "memory":
            value = _megabytes(name, value)
        elif key in TEXTS and not isinstance(value, str):
            raise InputError(f"{name} is {value!r}; use text in quotes")
        elif key in LISTS and not (isinstance(value, list) and set(map(type, value)) <= {str}):
            raise InputError(f"{name} is {value!r}; use a list of lines, each in quotes")
        options["partition" if key == "queue" else key] = value
    return options


def job_options(options: Mapping[str, object]) -> JobOptions:
    """A job's options, from a checked table."""

    def lines(key: str) -> list[str]:
        value = options.get(key)
        return list(map(str, value)) if isinstance(value, list) else []

    def text(key: str) -> str | None:
        return None if key not in options else str(options[key])

    cores = whole("cores", options.get("cores", 1), 1)
    forms = {"partition": "-p {}", "account": "-A {}", "memory": "--mem={}", "walltime": "-t {}"}
    directives = ["-n 1", f"--cpus-per-task={cores}"]
    directives += [form.format(options[key]) for key, form in forms.items() if key in options]
    skipped = lines("job_directives_skip")
    kept = [line for line in directives if not any(part in f"#SBATCH {line}" for part in skipped)]
    logs = text("log_directory")
    return JobOptions(
        cores=cores,
        walltime=text("walltime"),
        name=text("job_name") or "jesloo",
        directives=kept + lines("job_extra_directives"),
        prologue=lines("job_script_prologue"),
        shebang=text("shebang") or "#!/usr/bin/env bash",
        python=text("python") or shlex.quote(sys.executable),  # A user's may be several words.
        logs=None if logs is None else Path(logs).expanduser().resolve(),
    )


def _megabytes(name: str, size: object) -> str:
    """`"4GB"` is decimal. `"4GiB"`, and Slurm's own `"4G"`, are binary."""
    if not (found := SIZE.fullmatch(str(size).strip())):
        raise InputError(f'{name} is {size!r}; use a size such as "4GB"')
    base = 1000 if found[4] and not found[3] else 1024
    count = float(found[1]) * base ** ("kmgt".index(found[2].lower()) + 1 if found[2] else 0)
    if 0 < count < 10**6:
        raise InputError(f'{name} is {size!r}, which is under a megabyte; give a unit, as in "4GB"')
    return f"{math.ceil(count / 2**20)}M"
