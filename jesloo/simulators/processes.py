"""Child processes that end, with all of their own children, on a timeout, Ctrl-C or a crash."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

# Its input closes when jesloo dies, even by `kill -9`. A solver left running would fight its own
# repeat for the machine.
WATCHDOG = "import os, sys; sys.stdin.read(); os.killpg(int(sys.argv[1]), 9)"

_busy: set["Child"] = set()


class Stopped(BaseException):
    """The user stopped the study, so the run neither finished nor failed."""


class Child:
    """A process that leads a group of its own. `options` are `subprocess.Popen`'s."""

    def __init__(self, argv: Sequence[str], **options: Any) -> None:
        self.process = subprocess.Popen(argv, start_new_session=True, **options)
        self.timed_out = self._stopped = False
        self._watchdog = None
        if os.name == "posix":
            self._watchdog = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", WATCHDOG, str(self.process.pid)],
                stdin=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    @contextmanager
    def working(self, timeout: float | None) -> Iterator[None]:
        """Wait inside for the child. It is killed after `timeout` seconds, or by `stop_all`."""
        timer = threading.Timer(min(timeout or threading.TIMEOUT_MAX, 1e9), self._time_out)
        timer.daemon = True
        _busy.add(self)
        timer.start()
        try:
            yield
        except BaseException:
            self.close()
            raise
        finally:
            timer.cancel()
            _busy.discard(self)
        if self._stopped:
            self.close()
            raise Stopped

    def close(self) -> None:
        """End whatever is left of the group."""
        self._kill()
        for process in filter(None, (self._watchdog, self.process)):
            process.kill()
            with suppress(OSError), process:  # Closes its pipes, and waits.
                pass

    def ending(self, timeout: float | None) -> str:
        """How the process ended, as the reason for a failure."""
        status = self.process.wait()
        if self.timed_out:
            return f"it passed its timeout of {timeout:g} s"
        if status < 0:
            return f"it was killed by signal {-status} ({signal.strsignal(-status)})"
        return f"it exited with status {status}"

    def stop(self) -> None:
        self._stopped = True
        self._kill()

    def _time_out(self) -> None:
        self.timed_out = True
        self._kill()

    def _kill(self) -> None:
        with suppress(ProcessLookupError, PermissionError):
            if os.name == "posix":
                os.killpg(self.process.pid, signal.SIGKILL)
            else:
                self.process.kill()


def stop_all() -> None:
    """Kill the runs that this process's threads are waiting for. They stay pending."""
    for child in list(_busy):
        child.stop()
