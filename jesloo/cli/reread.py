"""`jesloo reread`."""

from jesloo.cli.arguments import ConfigPath, Out, study_folder
from jesloo.cli.config import Config
from jesloo.cli.console import console
from jesloo.cli.report import held_out_folders
from jesloo.study import Study
from jesloo.study.files import toml
from jesloo.study.records.journal import Journal
from jesloo.study.records.store import Store

MOST_SHOWN = 5


def reread(config: ConfigPath, out: Out = None) -> None:
    """Read the ended runs' folders again, by the config's present rules. It runs nothing."""
    folder, base = study_folder(config, out).resolve(), config.parent.resolve()
    checked, seed = (
        toml.read(config, Config),
        Store.open(study_folder(config, out)).ledger.description["seed"],
    )
    with toml.naming(config), Journal(folder).reserved():
        solvers = checked.simulators(base, to_run=False)
        study = checked.study(base, seed, folder)
        changed = study.reread(solvers)
        held_out = sum(len(Study.open(at).reread(solvers[-1:])) for at in held_out_folders(folder))
    others = f", and {held_out} of the validation's" if held_out else ""
    console.print(f"Read the folders again. The results of {len(changed)} runs changed{others}.")
    if unread := [run for run in study.runs if run.reason]:
        console.print(f"{len(unread)} runs have still failed, or lack an output:")
    for run in unread[-MOST_SHOWN:]:
        console.print(f"Run {run.id} on level {run.level}: {run.reason}")
