"""What a Slurm job runs: one run, whose outcome it leaves in the run's folder."""

import pickle
import sys
from pathlib import Path

from jesloo._support.errors import InputError
from jesloo.study.running.executors.slurm_script import STOPS_STUDY
from jesloo.study.running.simulators.attempts import simulate


def main(task: Path) -> None:
    """Why there is no outcome, if there is none, is the last line of the job's log."""
    solver, job = pickle.loads(task.read_bytes())
    try:
        outcome = simulate(solver, job)
    except InputError as error:
        sys.exit(str(error))
    if outcome.interrupted:
        sys.exit(STOPS_STUDY * outcome.stops_study + outcome.reason)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
