"""Progress and messages on standard error, and tables on standard output."""

import logging
import re
import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from itertools import chain, islice
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text

from jesloo.study.files.writing import as_csv

CELLS_PER_WRITE = 2**16

CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Text whose control characters are spelt out, so that a solver's cannot drive the terminal."""
    return CONTROLS.sub(lambda found: f"\\x{ord(found[0]):02x}", text)


class PlainConsole(Console):
    """Prints a user's names, paths and logs as they are: with no markup, emoji codes or escapes."""

    def __init__(self, stderr: bool) -> None:
        super().__init__(
            stderr=stderr, markup=False, emoji=False, highlight=False, soft_wrap=stderr
        )

    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(printable(text), **options)


console = PlainConsole(stderr=True)


def doing(task: str) -> AbstractContextManager[object]:
    """Show a long task: with a spinner on a terminal, and as a line in a log file."""
    if not console.is_terminal:
        console.print(f"{task}.")
    return console.status(task)


class ConsoleHandler(logging.Handler):
    """Prints the library's warnings above the progress bar, and in a log, what it is doing."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            console.print(record.getMessage(), style="yellow")
        elif not console.is_terminal:
            console.print(record.getMessage())


def print_rows(rows: Iterable[Sequence[object]]) -> None:
    """Print rows as CSV in UTF-8, whatever the locale."""
    rows = iter(rows)
    for first in rows:
        more = islice(rows, CELLS_PER_WRITE // len(first))
        sys.stdout.buffer.write(as_csv(chain([first], more)).encode())
    sys.stdout.buffer.flush()


def progress_bar() -> Progress:
    """A bar whose tasks have a description and a `detail` field."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        TimeElapsedColumn(),
        console=console,
    )
