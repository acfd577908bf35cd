"""The process in which an isolated function runs. It answers each line with one of JSON."""

import base64
import json
import os
import pickle
import sys
from collections.abc import Callable
from functools import lru_cache

from jesloo._support.checks import MOST_LEVELS
from jesloo._support.errors import InputError
from jesloo.study.records.returned import Returned
from jesloo.study.running.simulators import folders
from jesloo.study.running.simulators.function import call
from jesloo.study.running.simulators.simulator import Outcome
from jesloo.study.running.simulators.supervisor import locked


def serve() -> None:
    """Answer requests until they end. The first line is the parent's `sys.path`."""
    # The function may read and print as it likes, so the messages move off the standard streams.
    requests, answers = os.fdopen(os.dup(0)), os.dup(1)
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)
    if sys.platform != "win32":  # A forked child that outlives a crash must not hold the pipe open.
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, answers))
    sys.path[:] = json.loads(requests.readline())
    for line in requests:
        try:
            outcome = _answer(base64.b64decode(json.loads(line)))
            answer = {"outcome": base64.b64encode(pickle.dumps(outcome)).decode()}
        except InputError as error:
            answer = {"mistake": str(error)}
        sys.stdout.flush()
        with open(answers, "w", closefd=False) as file:
            print(json.dumps(answer), file=file)


def _answer(request: bytes) -> Outcome:
    """A request with no run only loads the function."""
    loader, run = pickle.loads(request)
    function = _loaded(loader)
    if run is None:
        return Outcome(Returned())
    job, folder = run
    with locked(folders.lock_file(job, "attempt")):
        outcome = call(function, job)
        folders.keep(outcome, job, None if outcome.interrupted else folder)
    return outcome


@lru_cache(maxsize=MOST_LEVELS)
def _loaded(loader: bytes) -> Callable[..., object]:
    try:
        return pickle.loads(loader)()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"a worker could not load the simulator: {error!r}") from None


if __name__ == "__main__":
    serve()
