"""Write tables as CSV, so that a crash leaves whole rows."""

import csv
import io
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jesloo.study.ledger import Run

# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cell(value: Any) -> str:
    """A number with all its digits, nothing for NaN, and text that stays text in a spreadsheet."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(FORMULA_STARTS) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value))
    return str(value)


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def append_rows(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Add rows to a CSV file, and wait until they are on disk."""
    _write(path, "ab", [as_csv(rows).encode()])


def write_whole(path: Path, parts: Iterable[bytes]) -> None:
    """Write a file so that it is either absent or complete."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    _write(draft, "wb", parts)
    draft.replace(path)


def _write(path: Path, mode: str, parts: Iterable[bytes]) -> None:
    with path.open(mode) as file:
        file.writelines(parts)
        file.flush()
        os.fsync(file.fileno())


def run_header(names: Iterable[str]) -> list[str]:
    """The columns of a table of runs."""
    return ["id", "level", *names, "y", "status", "cost"]


def run_row(run: Run) -> list[Any]:
    """A run, in the order of `run_header`."""
    return [run.id, run.level, *run.x, run.y, run.status, run.cost]
