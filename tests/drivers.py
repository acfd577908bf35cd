"""Make one run, or start `jesloo run` in a process of its own, and watch what the solvers do."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from jesloo.space.outputs import outputs_of
from jesloo.study.running.decks.protocols import Protocol
from jesloo.study.running.readers.reading import read_folder
from jesloo.study.running.readers.sources import split_outputs
from jesloo.study.running.simulators.attempts import simulate
from jesloo.study.running.simulators.simulator import Job

PYTHON = [sys.executable, "-I", "-S", "-c"]
# A test run in the background would otherwise pass on its deafness to Ctrl-C.
MAIN = (
    "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    "from jesloo.cli.main import main; main()"
)


def made(simulator, folder, **inputs):
    """The outcome of run 7, made in this process."""
    return simulate(simulator, Job(7, 1, inputs, folder and folder / "runs"))


def reading(folder, content, outputs=None, **rule):
    """What a solver that left this content gives: for an output `v`, or for each of `outputs`."""
    raw = content if isinstance(content, bytes) else content.encode()
    (folder / rule.get("file", "stdout.txt")).write_bytes(raw)
    declared, sources = split_outputs(outputs or {"v": rule})
    return read_folder(folder, outputs_of(declared), sources, Protocol.answer, "stdout.txt")


@contextmanager
def driver(folder, config="study.toml", out="out"):
    """Its messages go to `log` in the folder."""
    command = [sys.executable, "-c", MAIN, "run", config, "--out", out]
    with (folder / "log").open("w") as log, subprocess.Popen(command, cwd=folder, stderr=log) as it:
        try:
            yield it
        finally:
            it.kill()


def eventually(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def have_ended(pids):
    def has_ended(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().split()[2] == "Z"
        except OSError:
            return True

    return lambda: all(map(has_ended, pids.read_text().split()))
