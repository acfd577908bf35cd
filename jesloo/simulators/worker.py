"""The process in which an isolated function runs: a line of JSON in, and one out, for each run."""

import json
import os
import sys
from pathlib import Path

from jesloo.simulators.imported import import_object
from jesloo.simulators.simulator import Job, Outcome, call


def serve() -> None:
    """Answer requests until they end. A request with no job only imports the function."""
    # The function may read and print as it likes, so the messages move off the standard streams.
    requests, answers = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    for line in requests:
        (place, reference, folder), job = json.loads(line)
        function = import_object(place, reference, Path(folder))
        outcome = Outcome(0.0) if job is None else call(function, Job(*job))
        sys.stdout.flush()
        print(json.dumps(outcome), file=answers, flush=True)


if __name__ == "__main__":
    serve()
