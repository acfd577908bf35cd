"""Progress and messages, on standard error."""

import logging

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

# Without markup or emoji codes, a user's names and paths are printed as they are.
console = Console(stderr=True, markup=False, emoji=False, highlight=False, soft_wrap=True)


class ConsoleHandler(logging.Handler):
    """Prints the library's warnings above the progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        console.print(record.getMessage(), style="yellow")


def progress_bar() -> Progress:
    """A bar whose tasks have a description and a `detail` field."""
    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        TimeElapsedColumn(),
        console=console,
    )
