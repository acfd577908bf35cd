"""Make a run at most once: whatever has ended already is collected from its folders."""

import os
from contextlib import suppress
from functools import partial

from jesloo.space.labels import listed
from jesloo.study.running.simulators import folders
from jesloo.study.running.simulators.processes import Stopped, check_not_stopped
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver, halt, interruption
from jesloo.study.running.simulators.supervisor import locked


def simulate(solver: Solver, job: Job) -> Outcome:
    """Make the attempts that a run still needs. If another process is at it, wait for that."""
    job = _with_folders(job)._replace(solver=solver.digest)
    waiting = partial(check_not_stopped, job)
    locks = [folders.lock_file(job, holder) for holder in ("run", "attempt")]
    try:
        with locked(locks[0], waiting):
            with locked(locks[1], waiting):  # A solver may have outlived the one who started it.
                ended = _ended(solver, job)
            while (outcome := _verdict(solver, ended)) is None:
                check_not_stopped(job)
                if changed := solver.changed():
                    return halt(f"{listed(changed)} changed while the study ran. Run it again")
                folder = folders.new_folder(job)
                if (attempt := solver.attempt(job, folder)._replace(solver=job.solver)).interrupted:
                    return attempt
                if folder is not None and folders.kept(job, folder) is None:
                    folders.keep(attempt, job, folder)
                ended.append(attempt)
    except Stopped:
        return interruption("it was stopped")
    for lock in filter(None, locks):
        with suppress(OSError):
            lock.unlink()
    return outcome


def recall(solver: Solver, job: Job) -> Outcome | None:
    """The outcome of a run that needs no further attempt, from its folders; otherwise None."""
    return _verdict(solver, _ended(solver, job))


def _ended(solver: Solver, job: Job) -> list[Outcome]:
    found = (folders.kept(job, at) or solver.recover(job, at) for at in folders.used_folders(job))
    return [outcome for outcome in found if outcome is not None and not outcome.interrupted]


def _verdict(solver: Solver, ended: list[Outcome]) -> Outcome | None:
    """The first success, or the last failure once no retry is left, with the time of them all."""
    successes = [outcome for outcome in ended if outcome.returned.outputs]
    if not successes and len(ended) <= solver.retries:
        return None
    seconds = sum(outcome.seconds or 0 for outcome in ended)
    outcome = successes[0] if successes else ended[-1]
    return outcome._replace(seconds=float(f"{seconds:.4g}"))


def _with_folders(job: Job) -> Job:
    """A remote worker that cannot write to the study's folder does without."""
    if job.folder is None or (job.remote and not os.access(job.folder.parent, os.W_OK)):
        return job._replace(folder=None)
    for folder in (job.folder, job.folder.with_name(folders.LOCKS)):
        folder.mkdir(exist_ok=True)
    return job
