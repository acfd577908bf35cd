"""A small program that runs one other, ends it when asked, and records how it ended.

It outlives whatever started it, so a solver's end is on disk even if that has just been killed. It
is run as a script and imports nothing of jesloo's, which would take seconds.

The first line of its input is an `Order`. A later line is passed on to the program, unless it
starts with `STOP`. The end of its input means that its parent has died. Its last line of output is
the `Exit`.
"""

import errno
import json
import os
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NotRequired, TypedDict

STOP = b"!"
"""The rest of its line is the reason why the run has failed, or nothing if it was only stopped."""
# In seconds. A solver that is about to end when its study stops is let finish.
LAST_CHANCE = 0.5
# From SIGTERM to SIGKILL: time for `srun` or `docker run` to pass the first one on.
GRACE = 5.0
# When every process is stopped, the solver may hear of it first, and exit as if it had failed.
SHUTDOWN_SPREAD = 0.25
POLL = 0.05
PR_SET_PDEATHSIG, PR_SET_CHILD_SUBREAPER = 1, 36


class Order(TypedDict):
    """What to run. With a `folder` its output goes to files there, and it has no input."""

    argv: list[str]
    folder: str | None
    record: str | None
    """The file for the `Exit`."""
    lock: str | None
    token: str
    solver: NotRequired[str]
    """The digest of what is run. Like the token, it is only passed on to the `Exit`."""
    environment: NotRequired[dict[str, str]]
    """Variables that it gets besides ours."""


class Exit(TypedDict):
    """How a program ended."""

    token: str
    solver: NotRequired[str]
    status: int
    seconds: float
    stopped: bool
    """Whether it was told to end. Then its status and its output say nothing."""
    reason: str
    """Why it failed, if its status does not say."""


@contextmanager
def locked(
    path: str | os.PathLike[str] | None, waiting: Callable[[], object] = lambda: None
) -> Iterator[None]:
    """Hold a lock that ends with its process. Where the system has none, go on without."""
    with ExitStack() as stack:
        if path is not None and sys.platform != "win32":
            import fcntl

            with suppress(OSError):
                file = stack.enter_context(open(path, "ab"))
                while True:
                    with suppress(BlockingIOError):
                        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        # A forked child shares the lock, and would keep it past the closing.
                        stack.callback(fcntl.flock, file, fcntl.LOCK_UN)
                        break
                    waiting()
                    time.sleep(POLL)
        yield


class Supervisor:
    """One program, from its start to its record."""

    def __init__(self, order: Order) -> None:
        self._order = order
        self._exit = Exit(token=order["token"], status=0, seconds=0, stopped=False, reason="")
        self._exit["solver"] = order.get("solver", "")
        self._signalled = False
        self._requests: SimpleQueue[str | None] = SimpleQueue()  # None is the program's end.
        for name in ("SIGTERM", "SIGINT", "SIGHUP"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) != signal.SIG_IGN:
                signal.signal(number, self._on_signal)

    def run(self) -> Exit:
        with locked(self._order["lock"]), ExitStack() as files:
            if self._is_called_off():
                return self._exit | {"stopped": True}
            began = time.perf_counter()
            try:
                process = self._start(files)
            except OSError as error:
                self._exit["reason"] = f"{self._order['argv'][0]} did not start: {error.strerror}"
            else:
                self._watch(process, began)
            files.close()
            self._record()
        return self._exit

    def _on_signal(self, number: int, frame: object) -> None:
        self._signalled = True
        self._requests.put("")

    def _is_called_off(self) -> bool:
        """Whether it is stopped already, or its parent gone: another may be making the run."""
        if self._order["folder"] is None or sys.platform == "win32":
            return False
        if not select.select([sys.stdin], [], [], 0)[0]:
            return False
        self._exit["reason"] = sys.stdin.buffer.readline().removeprefix(STOP).decode().strip()
        return True

    def _start(self, files: ExitStack) -> subprocess.Popen[bytes]:
        folder, stdout, stderr = self._order["folder"], None, None
        if folder is not None:
            stdout, stderr = (
                os.open(os.path.join(folder, name), os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o666)
                for name in ("stdout.txt", "stderr.txt")
            )
            files.callback(_sync, stdout)
        _prctl(PR_SET_CHILD_SUBREAPER, 1)  # Orphans stay our descendants, so they can be found.
        start: Callable[..., Any] = partial(
            subprocess.Popen,
            cwd=folder,
            env=os.environ | self._order.get("environment", {}),
            stdin=subprocess.PIPE if folder is None else subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
            preexec_fn=_die_with_parent if sys.platform == "linux" else None,
        )
        try:
            return start(self._order["argv"])
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
        # A script with no `#!` line is the shell's, as it is for Dakota and for `execvp`.
        return start(["/bin/sh", "-c", '"$0" "$@"', *self._order["argv"]])

    def _watch(self, process: subprocess.Popen[bytes], began: float) -> None:
        def wait() -> None:
            self._exit["status"] = process.wait()
            self._exit["seconds"] = time.perf_counter() - began
            self._requests.put(None)

        waiter = threading.Thread(target=wait, daemon=True)
        waiter.start()
        threading.Thread(target=self._listen, args=(process,), daemon=True).start()
        reason = self._next_request()
        if reason == "" and not self._signalled:
            waiter.join(LAST_CHANCE)
        stopped = self._signalled or (reason is not None and waiter.is_alive())
        if stopped or self._exit["status"]:
            _end_descendants()
            waiter.join()
        if not stopped and self._exit["status"]:
            time.sleep(SHUTDOWN_SPREAD)
            stopped = self._signalled
        if sys.platform != "win32":
            with suppress(OSError):  # Whatever it has left running in its own group.
                os.killpg(process.pid, signal.SIGKILL)
        self._exit["stopped"] = stopped
        self._exit["reason"] = reason if stopped and reason else ""

    def _next_request(self) -> str | None:
        while True:
            with suppress(Empty):  # A signal's handler runs only between waits.
                return self._requests.get(timeout=POLL)

    def _listen(self, process: subprocess.Popen[bytes]) -> None:
        for line in sys.stdin.buffer:
            if line.startswith(STOP):
                self._requests.put(line[len(STOP) :].decode().strip())
            elif process.stdin is not None:
                with suppress(OSError):
                    process.stdin.write(line)
                    process.stdin.flush()
        self._requests.put("")

    def _record(self) -> None:
        """A record that is cut short is not JSON, and counts as none."""
        if self._order["record"] is not None:
            with suppress(OSError), open(self._order["record"], "w") as file:
                file.write(json.dumps(self._exit))
                file.flush()
                _sync(file.fileno())


def _end_descendants() -> None:
    """SIGTERM, then SIGKILL for those that are left after `GRACE`, in whatever group they are."""
    import psutil

    def running(known: set[psutil.Process]) -> set[psutil.Process]:
        found = set()
        for process in known | set(psutil.Process().children(recursive=True)):
            with suppress(psutil.Error):
                if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                    found.add(process)
        return found

    left = running(set())
    for process in left:  # Only these: a later one may be their way of cleaning up.
        with suppress(psutil.Error):
            process.terminate()
    began = time.monotonic()
    while (left := running(left)) and time.monotonic() < began + 2 * GRACE:
        for process in left if time.monotonic() > began + GRACE else ():
            with suppress(psutil.Error):
                process.kill()
        time.sleep(POLL)


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(ImportError, OSError, AttributeError):
            import ctypes

            ctypes.CDLL(None).prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0)))


def _die_with_parent() -> None:
    _prctl(PR_SET_PDEATHSIG, signal.SIGKILL)


def _sync(descriptor: int) -> None:
    with suppress(OSError):
        os.fsync(descriptor)


if __name__ == "__main__":
    if first_line := sys.stdin.buffer.readline():
        ending = Supervisor(json.loads(first_line)).run()
        with suppress(OSError):
            os.write(1, b"\n" + json.dumps({"exit": ending}).encode() + b"\n")
    os._exit(0)  # A thread is still reading the input, which an orderly exit would wait for.
