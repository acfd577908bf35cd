"""Slurm's own commands. They need no accounting database, which many clusters lack."""

import os
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

from jesloo._support.errors import InputError

PATIENCE = 300  # Seconds for one command.
# What `sbatch` says when the same job may be taken later.
PASSING = re.compile(
    "unable to contact|timed out|temporarily|try again|connection refused|MaxSubmit|zero bytes",
    re.IGNORECASE,
)
ENDED = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL", "OUT_OF_MEMORY"),
    *("PREEMPTED", "TIMEOUT"),
}


class Unavailable(Exception):
    """Slurm cannot answer, or take a job, just now."""


class Listed(NamedTuple):
    """One of the user's jobs. Slurm forgets an ended one after some minutes."""

    id: int
    state: str
    reason: str
    time_limit: str
    name: str

    @property
    def has_ended(self) -> bool:
        return self.state in ENDED


def list_jobs() -> list[Listed]:
    """All of the user's jobs, the oldest first."""
    options = ["--noheader", "--all", "--states=all", "--format=%A|%T|%r|%l|%j"]
    done = _run(["squeue", f"--user={os.getuid()}", *options])
    if done.returncode:
        raise Unavailable(done.stderr.strip())
    rows = (line.strip().split("|", 4) for line in done.stdout.splitlines())
    return sorted(Listed(int(id), *rest) for id, *rest in rows if id.isdigit() and len(rest) == 4)


def submit(script: str, name: str, logs: Path, stem: str, *, trial: bool = False) -> None:
    """Queue a job whose log is `STEM-JOBID.log`. A `trial` only asks whether it would be taken."""
    log = str(logs / stem).replace("%", "%%")  # Or a path's own percent signs would be patterns.
    options = [f"--job-name={name}", f"--chdir={logs}", f"--output={log}-%j.log"]
    done = _run(["sbatch", *options, *["--test-only"] * trial], script)
    if done.returncode and PASSING.search(done.stderr):
        raise Unavailable(done.stderr.strip())
    if done.returncode:
        raise InputError(f"Slurm refused the job: {done.stderr.strip()}")


def _run(argv: list[str], text: str = "") -> subprocess.CompletedProcess[str]:
    # A user's own defaults for `squeue` could hide our jobs.
    variables = {key: value for key, value in os.environ.items() if not key.startswith("SQUEUE_")}
    try:
        return subprocess.run(
            argv,
            input=text,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            env=variables,
            timeout=PATIENCE,
            start_new_session=True,  # So that Ctrl-C does not pass for a refusal.
        )
    except subprocess.TimeoutExpired:
        raise Unavailable(f"{argv[0]} did not answer") from None
