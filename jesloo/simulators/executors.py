"""A config's `[executor]`: local processes, a Dask scheduler, or Slurm."""

import shutil
import subprocess
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from jesloo.checks import from_extra, suggestion, whole
from jesloo.errors import InputError
from jesloo.files.toml import Schema

KINDS = ("processes", "dask", "slurm")
CONNECT_SECONDS = 10
MOST_WORKERS = 4096


class ExecutorConfig(Schema):
    """The `[executor]` table."""

    kind: str = "processes"
    workers: int | None = None
    address: str | None = None
    options: dict[str, Any] | None = None

    def check(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"executor.kind is {self.kind!r}; {suggestion(self.kind, KINDS)}")
        if self.workers is not None:
            whole("executor.workers", self.workers, 1, MOST_WORKERS)
        elif self.kind != "dask":
            raise InputError("executor.workers is missing; say how many runs may be out at once")
        for key, kind in (("address", "dask"), ("options", "slurm")):
            if (getattr(self, key) is None) == (self.kind == kind):
                mend = "is missing; add it" if self.kind == kind else f'needs kind = "{kind}"'
                raise InputError(f"executor.{key} {mend}")

    @contextmanager
    def started(self, folder: Path) -> Iterator[Executor]:
        """The executor. Slurm's logs and certificates go in `folder`."""
        if self.kind == "processes":  # Each thread only waits for a process.
            with ThreadPoolExecutor(self.workers) as threads:
                yield threads
        elif self.kind == "dask":
            with dask_client(self.address) as client:
                yield client.get_executor(pure=False)
        else:
            with self._slurm(folder) as cluster, dask_client(cluster) as client:
                yield client.get_executor(pure=False)

    @contextmanager
    def _slurm(self, folder: Path) -> Iterator[Any]:
        """One job for each worker. It makes one run at a time, with all of the job's cores."""
        jobqueue, options = from_extra("dask_jobqueue", "slurm"), dict(self.options or {})
        if shutil.which("sbatch") is None:
            raise InputError("there is no sbatch here; run this on the cluster's login node")
        if "memory" not in options:
            raise InputError('executor.options.memory is missing; give each job\'s, such as "4GB"')
        logs = folder.resolve() / "slurm"
        logs.mkdir(mode=0o700, exist_ok=True)
        defaults = {
            "job_name": "jesloo",
            "job_cpu": options.pop("cores", 1),
            "log_directory": str(logs),
            # Other users share the cluster's network, and a scheduler runs whatever it is sent.
            "security": True,
            "shared_temp_directory": str(logs),
            # Slurm enforces the memory. Dask would pause or kill a solver that is within it.
            "worker_extra_args": ["--memory-limit", "0"],
        }
        scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
        scheduler |= options.pop("scheduler_options", {})
        arguments = defaults | options | {"cores": 1, "processes": 1}
        try:
            cluster = jobqueue.SLURMCluster(scheduler_options=scheduler, **arguments)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"dask-jobqueue refused executor.options: {error}") from None
        with cluster:
            # dask-jobqueue would only log a refusal, and try again for ever.
            trial = subprocess.run(
                ["sbatch", "--test-only"],
                input=cluster.job_script(),
                capture_output=True,
                text=True,
            )
            if trial.returncode:
                raise InputError(f"Slurm refused the job: {trial.stderr.strip()}")
            cluster.adapt(minimum=self.workers, maximum=self.workers)  # Replaces jobs that end.
            yield cluster


def dask_client(scheduler: Any) -> Any:
    """A client of a Dask scheduler."""
    distributed = from_extra("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
