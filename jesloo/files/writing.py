"""Write tables as CSV, and files whole or not at all."""

import csv
import io
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jesloo.records.runs import Run
from jesloo.records.space import Space

# A spreadsheet takes a cell that starts with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def cell(value: Any) -> str:
    """A number with all its digits, nothing for NaN, and text that stays text in a spreadsheet."""
    if isinstance(value, str):
        return f"'{value}" if value.startswith(FORMULA_STARTS) else value
    if isinstance(value, float):
        return "" if math.isnan(value) else repr(float(value))
    return "" if value is None else str(value)


def as_csv(rows: Iterable[Sequence[Any]]) -> str:
    """Rows as CSV text."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in rows)
    return text.getvalue()


def write_whole(path: Path, parts: Iterable[bytes]) -> None:
    """Write a file so that it is either absent or complete."""
    draft = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        with draft.open("wb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def run_table(space: Space, runs: Iterable[Run], fields: Sequence[str]) -> Iterator[list[Any]]:
    """A header, and a row for each run, with these of its fields after the inputs."""
    yield ["id", "level", *space.names, *fields]
    for run in runs:
        yield [run.id, run.level, *space.values(run.x), *(getattr(run, name) for name in fields)]


def result_fields(runs: Sequence[Run]) -> list[str]:
    """The fields that an export has. Standard errors are there only if any were told."""
    return ["y", "status", "cost", *["se"] * any(run.se is not None for run in runs)]
