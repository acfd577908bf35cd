"""A config's `[executor]`: local processes, a Dask scheduler, or Slurm."""

import shutil
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jesloo._support.checks import from_extra, suggestion, whole
from jesloo._support.errors import InputError
from jesloo.study.files.toml import Schema
from jesloo.study.running.executors.slurm import SlurmExecutor
from jesloo.study.running.executors.slurm_script import JobOptions, checked_options, job_options
from jesloo.study.running.simulators.simulator import Solver

KINDS = ("processes", "dask", "slurm")
CONNECT_SECONDS = 10
MOST_WORKERS = 4096


class ExecutorConfig(Schema):
    """The `[executor]` table."""

    kind: str = "processes"
    workers: int | None = None
    address: str | None = None
    options: dict[str, object] | None = None

    def check(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"executor.kind is {self.kind!r}; {suggestion(self.kind, KINDS)}")
        if self.workers is not None:
            whole("executor.workers", self.workers, 1, MOST_WORKERS)
        elif self.kind != "dask":
            raise InputError("executor.workers is missing; say how many runs may be out at once")
        if self.kind == "dask" and self.address is None:
            raise InputError("executor.address is missing; add it")
        for key, kind in (("address", "dask"), ("options", "slurm")):
            if getattr(self, key) is not None and self.kind != kind:
                raise InputError(f'executor.{key} needs kind = "{kind}"')

    def job_options(self, level: int, own: dict[str, object] | None) -> JobOptions:
        """A level's Slurm options: its `own`, over the executor's. Levels count from 1."""
        shared = checked_options("executor.options", self.options or {})
        return job_options(shared | checked_options(f"levels[{level}].options", own or {}))

    @contextmanager
    def started(
        self, folder: Path, levels: Sequence[tuple[Solver, dict[str, object] | None]]
    ) -> Iterator[Executor]:
        """The executor for the study in `folder`, given each level's solver and own options."""
        if self.kind == "processes":  # Each thread only waits for a process.
            with ThreadPoolExecutor(self.workers) as threads:
                yield threads
        elif self.kind == "dask":
            with dask_client(self.address) as client:
                yield client.get_executor(pure=False)
        else:
            if shutil.which("sbatch") is None:
                raise InputError("there is no sbatch here; run this on the cluster's login node")
            numbered = enumerate(levels, start=1)
            options = [(solver, self.job_options(level, own)) for level, (solver, own) in numbered]
            with SlurmExecutor(options, folder) as slurm:
                yield slurm


def dask_client(scheduler: str | None) -> Any:
    """A client of a Dask scheduler."""
    distributed = from_extra("distributed", "distributed")
    try:
        return distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
