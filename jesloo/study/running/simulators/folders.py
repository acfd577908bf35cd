"""A run's folders, one for each attempt, and the outcomes that are kept in them."""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from jesloo._support.disk import sync_folder, write_whole
from jesloo._support.errors import InputError
from jesloo.study.records.migration import migrated_record
from jesloo.study.records.returned import Returned
from jesloo.study.records.values import Values, written
from jesloo.study.running.readers.reading import Answer, read_folder
from jesloo.study.running.readers.sources import Sources, rules_of
from jesloo.study.running.simulators.simulator import Job, Outcome

# Named so that no solver's own file is taken for one.
OUTCOME, EXIT = "jesloo-outcome.json", "jesloo-exit.json"
LOCKS = ".locks"


def used_folders(job: Job) -> list[Path]:
    """The folders of the attempts so far."""
    if job.folder is not None:
        with suppress(OSError):  # Or NFS may still remember that there was no such folder.
            os.scandir(job.folder).close()
    return list(takewhile(Path.is_dir, _folders(job)))


def new_folder(job: Job) -> Path | None:
    """`ID`, or `ID.2` and so on: an earlier attempt's files are neither lost nor picked up."""
    for folder in _folders(job):
        with suppress(FileExistsError):
            folder.mkdir()
            sync_folder(folder.parent)
            return folder
    return None


@contextmanager
def or_temporary(folder: Path | None) -> Iterator[Path]:
    """An attempt's folder, or one that is removed afterwards if the study has none."""
    if folder is not None:
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="jesloo-", ignore_cleanup_errors=True) as scratch:
        yield Path(scratch).resolve()


def outcome_in(folder: Path, job: Job, sources: Sources, answer: Answer, log: str) -> Outcome:
    """The outcome of a solver that has ended well, from the files that it left."""
    returned, places = read_folder(folder, job.outputs, sources, answer, log)
    return Outcome(returned, rules=rules_of(sources, job.outputs), places=places)


def lock_file(job: Job, holder: str) -> Path | None:
    """The lock of whatever makes the `"run"`, or of the process that makes an `"attempt"`."""
    return job.folder and job.folder.with_name(LOCKS) / f"{job.id}.{holder}"


def keep(outcome: Outcome, job: Job, folder: Path | None) -> None:
    """Write an outcome in its folder. If that fails, the journal may still take it."""
    if folder is None:
        return
    returned = outcome.returned
    with suppress(OSError):
        outputs, rejected = written([returned.outputs, returned.rejected], folder)
        record = returned._asdict() | {"outputs": outputs, "rejected": rejected}
        record |= {"token": job.token, "seconds": outcome.seconds}
        record |= {"solver": job.solver, "read_by": outcome.rules}
        write_whole(folder / OUTCOME, [json.dumps(record).encode()])


def kept(job: Job, folder: Path) -> Outcome | None:
    """What `keep` wrote for this job, if all of it can be read."""
    if (record := read_record(job, folder / OUTCOME)) is None:
        return None
    with suppress(InputError, KeyError):
        returned = Returned(
            outputs=dict(Values(record["outputs"], folder)),
            rejected=dict(Values(record["rejected"], folder)),
            reason=record["reason"],
            mistaken=record["mistaken"],
        )
        return Outcome(
            returned, record["seconds"], rules=record["read_by"], solver=record["solver"]
        )
    return None


def read_record(job: Job, path: Path) -> Any:
    """A JSON file's content, if it is whole and has the job's token; otherwise None."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        os.scandir(path.parent).close()  # Or NFS may still remember that there was no such file.
        if (record := json.loads(path.read_bytes()))["token"] == job.token:
            return migrated_record(record)
    return None


def _folders(job: Job) -> Iterator[Path]:
    if job.folder is not None:
        yield job.folder / str(job.id)
        yield from (job.folder / f"{job.id}.{attempt}" for attempt in count(2))
