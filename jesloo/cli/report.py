"""`jesloo report`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jesloo.analysis.validation import Validation
from jesloo.cli.arguments import Folder
from jesloo.cli.console import console
from jesloo.files.run_tables import read_held_out
from jesloo.records.journal import Journal
from jesloo.records.store import Store
from jesloo.study import Study

HELD_OUT = "validation-{count}"


def report(
    folder: Folder,
    held_out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Top-level runs to test against: <inputs>,y."),
    ] = None,
) -> None:
    """Write report.html in DIR: the accuracy, the inputs, the levels, and whether to go on."""
    study, ledger = Study.open(folder), Store.open(folder).ledger
    test = None
    if held_out is not None:
        test = study.validate(*read_held_out(held_out, ledger))
    elif not ledger.levels_without_results():
        test = stored_validation(study, folder)
    with console.status("Working out the diagnostics"):
        study.report(held_out=test)
    console.print(f"Wrote {folder / 'report.html'}")


def stored_validation(study: Study, folder: Path) -> Validation | None:
    """The test on every held-out run that `jesloo run` has made, if two or more have finished."""
    folders = sorted(folder.glob(HELD_OUT.format(count="*")))
    stores = [Store.open(path) for path in folders if Journal(path).file.is_file()]
    runs = [run for store in stores for run in store.ledger.runs if run.status == "finished"]
    if len(runs) < 2:
        return None
    return study.validate(np.array([run.x for run in runs]), [run.y for run in runs])
