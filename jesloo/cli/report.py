"""`jesloo report`."""

from pathlib import Path
from typing import Annotated

import typer

from jesloo.cli.arguments import Folder
from jesloo.cli.console import console, doing
from jesloo.cli.validation import stored_validations
from jesloo.study import Study
from jesloo.study.files.run_tables import read_held_out
from jesloo.study.records.store import Store


def report(
    folder: Folder,
    held_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Top-level runs to test against: <inputs>,<outputs>."),
    ] = None,
) -> None:
    """Write report.html in DIR: the accuracy, the inputs, the levels, and whether to go on."""
    study, ledger = Study.open(folder), Store.open(folder).ledger
    tests = []
    if held_out is not None:
        x, columns = read_held_out(held_out, ledger)
        tests = [study.validate(x, y, output=name) for name, y in columns.items()]
    elif not ledger.levels_without_results():
        tests = stored_validations(study)
    with doing("Working out the diagnostics"):
        study.report(held_out=tests)
    console.print(f"Wrote {folder / 'report.html'}")
