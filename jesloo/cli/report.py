"""`jesloo report`."""

from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jesloo.cli.arguments import Folder
from jesloo.cli.console import console, doing
from jesloo.study import Study
from jesloo.study.analysis.validation import Validation
from jesloo.study.files.run_tables import read_held_out
from jesloo.study.records.journal import Journal
from jesloo.study.records.store import HELD_OUT, Store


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
        tests = stored_validations(study, folder)
    with doing("Working out the diagnostics"):
        study.report(held_out=tests)
    console.print(f"Wrote {folder / 'report.html'}")


def stored_validations(study: Study, folder: Path) -> list[Validation]:
    """Each output's test on the held-out runs that `jesloo run` has made, if two have it."""
    stores = [Store.open(path) for path in held_out_folders(folder)]
    tests = []
    for name in emulated(study):
        runs = [run for store in stores for run in store.ledger.runs if name in run.outputs]
        if len(runs) > 1:
            x, y = np.array([run.x for run in runs]), np.array([run.outputs[name] for run in runs])
            tests.append(study.validate(x, y, output=name))
    return tests


def held_out_folders(folder: Path) -> list[Path]:
    """The folders of the held-out runs. Each is a study of the top level alone."""
    found = sorted(folder.glob(HELD_OUT.format(count="*")))
    return [path for path in found if Journal(path).file.is_file()]


def emulated(study: Study) -> list[str]:
    """The outputs that the top level has given."""
    top = max((run.level for run in study.runs), default=0)
    given = {name for run in study.runs if run.level == top for name in run.outputs}
    return [name for name in study.outputs if name in given]
