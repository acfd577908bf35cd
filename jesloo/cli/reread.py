"""`jesloo reread`."""

from pathlib import Path

from jesloo.cli.arguments import ConfigPath, Out, study_folder
from jesloo.cli.config import Config
from jesloo.cli.console import console
from jesloo.cli.validation import held_out_studies
from jesloo.study.files import toml
from jesloo.study.records.journal import Journal
from jesloo.study.records.store import Store

MOST_SHOWN = 5


def reread(config: ConfigPath, out: Out = None) -> None:
    """Read the ended runs' folders again, by the config's present rules. It runs nothing."""
    checked, folder = toml.read(config, Config), study_folder(config, out)
    Store.open(folder)  # It raises if there is no study.
    with toml.naming(config), Journal(folder).reserved():
        read_again(checked, config.parent.resolve(), folder.resolve())


def read_again(config: Config, base: Path, folder: Path) -> None:
    """Reread a study and its held-out runs, and say what changed."""
    solvers = config.simulators(base, to_run=False)
    study = config.study(base, Store.open(folder).ledger.description["seed"], folder)
    held_out_studies(config, study)
    changed = study.reread(solvers)
    console.print(f"Read the folders again. The results of {len(changed)} runs changed.")
    if unread := [run for run in study.runs if run.reason]:
        console.print(f"{len(unread)} runs have still failed, or lack an output:")
    for run in unread[-MOST_SHOWN:]:
        console.print(f"Run {run.id} on level {run.level}: {run.reason}")
