"""The commands that hand a study over: `jesloo report` and `jesloo save-emulator`."""

from pathlib import Path
from typing import Annotated

import typer

from jesloo.cli.arguments import Code, Folder
from jesloo.cli.config import opened
from jesloo.cli.console import console, doing
from jesloo.cli.validation import stored_validations
from jesloo.study import Study
from jesloo.study.analysis.validation import Validation
from jesloo.study.files.run_tables import read_held_out

HeldOut = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Top-level runs to test against: <inputs>,<outputs>."),
]


def report(folder: Folder, held_out: HeldOut = None, config: Code = None) -> None:
    """Write report.html in DIR: the accuracy, the inputs, the levels, and whether to go on."""
    study = opened(folder, config)
    with doing("Working out the diagnostics"):
        study.report(held_out=_tests(study, held_out))
    console.print(f"Wrote {folder / 'report.html'}")


def save_emulator(
    folder: Folder,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A name such as beam.py.")],
    held_out: HeldOut = None,
) -> None:
    """Write the emulator as one Python file, which needs only NumPy."""
    study = Study.open(folder)
    console.print(f"Wrote {study.save_emulator(file, held_out=_tests(study, held_out))}")


def _tests(study: Study, held_out: Path | None) -> list[Validation]:
    ledger = study._store.ledger
    if held_out is not None:
        x, columns = read_held_out(held_out, ledger)
        named = ledger.space.by_name(x)
        return [study.validate(named, y, output=name) for name, y in columns.items()]
    return [] if ledger.levels_without_results() else stored_validations(study)
