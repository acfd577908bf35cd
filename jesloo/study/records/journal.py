"""An append-only list of events, on disk or in memory. `docs/journal.md` gives the format."""

import json
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from io import FileIO
from pathlib import Path
from typing import cast

from filelock import FileLock, Timeout

from jesloo._support.disk import sync_file, sync_folder, uninterrupted
from jesloo._support.errors import InputError
from jesloo.study.records.events import Event

POLL_SECONDS = 0.005
TAIL_BYTES = 2**14

_holders: set[tuple[Path, int, int]] = set()  # Of journals' locks: the folder, process and thread.
_reserved: set[Path] = set()  # Folders whose driver's lock this process holds for a later call.


class MemoryJournal:
    """The journal of a study with no folder. Any thread may append."""

    folder = None

    def __init__(self) -> None:
        self._events: list[Event] = []
        self._read = 0

    def locked(self) -> AbstractContextManager[object]:
        return nullcontext()

    def driving(self) -> AbstractContextManager[object]:
        return nullcontext()

    def append(self, events: Sequence[Event]) -> None:
        self._events.extend(events)

    def replay(self, apply: Callable[[Event], None]) -> None:
        while self._read < len(self._events):
            self._read += 1
            apply(self._events[self._read - 1])

    def events(self) -> list[Event]:
        return list(self._events)


class Journal:
    """A file with one JSON event on each line. Any thread or process may append."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()  # A simulator may change the working directory.
        self.file = self.folder / "journal.jsonl"
        self._offset = self._lines = 0
        self._first = self._last = b""  # What was read of the first line, and of the last.

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. The system frees the lock of a process that dies."""
        # Nesting is counted here, as filelock's shared locks can deadlock in some releases.
        holder = (self.folder, os.getpid(), threading.get_ident())
        if holder in _holders:
            yield
            return
        self._check_exists()
        with FileLock(self.folder / ".journal.lock").acquire(poll_interval=POLL_SECONDS):
            try:
                _holders.add(holder)
                yield
            finally:
                _holders.discard(holder)

    @contextmanager
    def driving(self) -> Iterator[None]:
        """Be the only one to make the pending runs, as two would make each of them twice."""
        if self.folder in _reserved:
            yield
            return
        try:
            held = FileLock(self.folder / ".run.lock").acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"{self.folder} is being run already; let that run end first"
            ) from None
        with held:
            yield

    @contextmanager
    def reserved(self) -> Iterator[None]:
        """`driving`, for a command that changes the study before it drives it."""
        with self.driving():
            try:
                _reserved.add(self.folder)
                yield
            finally:
                _reserved.discard(self.folder)

    def append(self, events: Sequence[Event]) -> None:
        """Add all the events, and wait until they are on disk; or add none, and raise."""
        lines = (json.dumps(event, ensure_ascii=False, allow_nan=False) + "\n" for event in events)
        # A lone surrogate, as in an undecodable file name, becomes the JSON escape for it.
        data = "".join(lines).encode(errors="backslashreplace")
        with self.locked(), uninterrupted(), FileIO(self.file, "a+") as file:
            self._check_holds(file, 0, self._first)
            end = self._repair(file)
            try:
                left = memoryview(data)
                while left:
                    left = left[file.write(left) :]
                sync_file(file.fileno())
            except BaseException as error:
                # Whole lines stay through an interruption. Only a failed write takes them back.
                if isinstance(error, OSError) or os.fstat(file.fileno()).st_size < end + len(data):
                    file.truncate(end)
                raise
        if end == 0:
            sync_folder(self.folder)

    def replay(self, apply: Callable[[Event], None]) -> None:
        """Pass on each event that is new since the last call. A torn last line is left out."""
        # NFS may answer `stat` from a cache that is a minute old. Opening the file renews it.
        self._check_exists()
        with FileIO(self.file) as file:
            size = os.fstat(file.fileno()).st_size
            self._check_holds(file, 0, self._first)
            if size < self._offset:
                raise InputError(f"{self.file} has shrunk since it was read; open the study again")
            self._check_holds(file, self._offset - len(self._last), self._last)
        if size == self._offset:
            return
        with ExitStack() as stack:
            with suppress(OSError):  # A folder that cannot be written has no writers to wait for.
                stack.enter_context(self.locked())
            with self.file.open("rb") as file:
                file.seek(self._offset)
                lines = file.readlines()
        with uninterrupted():  # Or an event could be applied, not counted, and applied again.
            self._apply_lines(lines, apply)

    def events(self) -> list[Event]:
        """All of them, read afresh."""
        events: list[Event] = []
        Journal(self.folder).replay(events.append)
        return events

    def _check_exists(self) -> None:
        if self._first and not os.access(self.file, os.F_OK):
            raise InputError(f"{self.file} was moved or deleted while the study was open")

    def _check_holds(self, file: FileIO, start: int, content: bytes) -> None:
        """Raise unless the file still has what was read from it."""
        file.seek(start)
        if file.read(len(content)) != content:
            raise InputError(
                f"{self.folder} now holds another study than the one that was opened; open it again"
            )

    def _apply_lines(self, lines: list[bytes], apply: Callable[[Event], None]) -> None:
        for line in lines:
            event = _parse(line)
            if event is None and _is_torn(line):
                return
            try:
                if event is not None:
                    _apply_each(event, apply)
                elif line.strip():
                    raise ValueError("it is not a JSON object")
            except InputError:
                raise
            except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"{self.file}, line {self._lines + 1} is damaged ({error!r});"
                    " restore that line from a copy. Nothing has been changed"
                ) from None
            self._offset += len(line)
            self._first, self._last = self._first or line[:TAIL_BYTES], line[-TAIL_BYTES:]
            self._lines += line.endswith(b"\n")

    def _repair(self, file: FileIO) -> int:
        """End the file with a whole line, and give its size. A torn one moves to `torn.txt`."""
        end, reach = file.seek(0, os.SEEK_END), TAIL_BYTES
        while True:
            start = file.seek(max(end - reach, 0))
            tail = file.readall()
            cut = tail.rfind(b"\n", 0, -1) + 1
            if cut or not start:
                break
            reach *= 4
        last = tail[cut:]
        if _parse(last) is None and _is_torn(last):
            with suppress(OSError), (self.folder / "torn.txt").open("ab") as torn:
                torn.write(last + b"\n")
            return file.truncate(start + cut)
        return end + (file.write(b"\n") if last and not last.endswith(b"\n") else 0)


def _apply_each(event: Event, apply: Callable[[Event], None]) -> None:
    for each in event["events"] if event["event"] == "group" else [event]:
        apply(each)


def _is_torn(line: bytes) -> bool:
    """Whether a line that is no event never ended. One whose last byte is damaged did end."""
    return bool(line.strip()) and not line.endswith(b"\n") and _parse(line[:-1]) is None


def _parse(line: bytes) -> Event | None:
    try:
        event = json.loads(line.decode("utf-8-sig"))
    except ValueError:
        return None
    return cast(Event, event) if isinstance(event, dict) else None
