"""Slurm's own commands. They need no accounting database, which many clusters lack."""

import os
import re
import subprocess
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from jesloo._support.errors import InputError

PATIENCE = 300  # Seconds for one command.
# What `sbatch` says when the same job may be taken later.
PASSING = re.compile(
    "unable to contact|timed out|temporarily|try again|connection refused|zero bytes|standby"
    "|MaxSubmit|SubmitJobs|MaxJobCount|submissions disabled|nodes are busy"
    "|Required (?:node|partition) not available|not available now",
    re.IGNORECASE,
)
# All that a trial says if the nodes are only drained or down. A real job then waits for them.
NO_NODE_NOW = re.compile(
    r"(?:sbatch: )?(?:error: )?allocation failure: Requested node configuration is not available"
)
DIRECTIVE = re.compile(r"(?<!\S)(--[a-z-]+|-[A-Za-z])")
# A variable beats a script's directive. `--some-option` has `SBATCH_SOME_OPTION`, but for these.
MEMORY = ("MEM_PER_NODE", "MEM_PER_CPU", "MEM_PER_GPU")
VARIABLES = {
    **dict.fromkeys(("--mem", "--mem-per-cpu", "--mem-per-gpu"), MEMORY),
    **dict.fromkeys(("-t", "--time"), ("TIMELIMIT",)),
    **{"-p": ("PARTITION",), "-A": ("ACCOUNT",), "-q": ("QOS",), "-C": ("CONSTRAINT",)},
    **{"-M": ("CLUSTERS",), "-G": ("GPUS",), "-m": ("DISTRIBUTION",), "-e": ("ERROR",)},
}
NEVER_WANTED = ("ARRAY_INX", "WAIT")  # A run is one job, and `sbatch` must return at once.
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
    cluster: str = ""
    """Empty for the local one."""

    @property
    def has_ended(self) -> bool:
        return self.state in ENDED


def list_jobs(clusters: Iterable[str] = ()) -> list[Listed]:
    """All of the user's jobs here and on these other clusters, the oldest first."""
    options, found = ["--noheader", "--all", "--states=all", "--format=%A|%T|%r|%l|%j"], []
    for cluster in ("", *clusters):
        done = _run(["squeue", f"--user={os.getuid()}", *options, *_on(cluster)])
        if done.returncode:
            raise Unavailable(done.stderr.strip())
        rows = (line.strip().split("|", 4) for line in done.stdout.splitlines())
        found += [
            Listed._make([int(id), *rest, cluster])
            for id, *rest in rows
            if id.isdigit() and len(rest) == 4
        ]
    return sorted(found)


def submit(script: str, name: str, logs: Path, stem: str, *, trial: bool = False) -> str:
    """Queue a job whose log is `STEM-JOBID.log`, and give its cluster if that is another one.

    A `trial` only asks whether it would be taken.
    """
    log = str(logs / stem).replace("%", "%%")  # Or a path's own percent signs would be patterns.
    options = [f"--job-name={name}", f"--chdir={logs}", f"--output={log}-%j.log"]
    done = _run(["sbatch", *options, *["--test-only"] * trial], script)
    said = done.stderr.strip()
    if done.returncode and (PASSING.search(said) or (trial and NO_NODE_NOW.fullmatch(said))):
        raise Unavailable(said)
    if done.returncode:
        raise InputError(f"Slurm refused the job: {said}")
    return found[1] if (found := re.search(r"\d(?: on cluster |;)(\S+)", done.stdout)) else ""


def cancel(job: Listed) -> None:
    """End a job."""
    if (done := _run(["scancel", *_on(job.cluster), str(job.id)])).returncode:
        raise Unavailable(done.stderr.strip())


def _on(cluster: str) -> list[str]:
    return ["-M", cluster] if cluster else []


def _overridden(script: str) -> set[str]:
    """The variables that would take the place of a script's directives."""
    lines = (line for line in script.splitlines() if line.startswith("#SBATCH"))
    options = (option for line in lines for option in DIRECTIVE.findall(line))
    names = (VARIABLES.get(option, (option[2:].upper().replace("-", "_"),)) for option in options)
    return {f"SBATCH_{name}" for name in chain(NEVER_WANTED, *names)}


def _run(argv: list[str], script: str = "") -> subprocess.CompletedProcess[str]:
    # A user's own defaults for `squeue` could hide our jobs, and those for `scancel` spare them.
    dropped = _overridden(script)
    dropped |= {key for key in os.environ if key.startswith(("SQUEUE_", "SCANCEL_"))}
    variables = {key: value for key, value in os.environ.items() if key not in dropped}
    try:
        return subprocess.run(
            argv,
            input=script,
            capture_output=True,
            encoding="utf-8",
            errors="surrogateescape",
            env=variables,
            timeout=PATIENCE,
            start_new_session=True,  # So that Ctrl-C does not pass for a refusal.
        )
    except subprocess.TimeoutExpired:
        raise Unavailable(f"{argv[0]} did not answer") from None
