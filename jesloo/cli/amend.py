"""`jesloo amend`."""

import shlex
import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from jesloo._support.errors import shown
from jesloo.cli.arguments import ConfigPath, Out, study_folder
from jesloo.cli.config import Config
from jesloo.cli.console import console, printable
from jesloo.cli.reread import read_again
from jesloo.study.files import toml
from jesloo.study.planning.fitter import Fitter
from jesloo.study.planning.initial import InitialDesign
from jesloo.study.planning.limits import Limits
from jesloo.study.records.held_out import held_out_results
from jesloo.study.records.journal import Journal
from jesloo.study.records.store import Store


def amend(
    config: ConfigPath,
    out: Out = None,
    adopt: Annotated[
        bool, typer.Option("--adopt", help="Let the held-out runs inform the emulator.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would change, and change nothing.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask, even on a terminal.")] = False,
) -> None:
    """Change a study to what its config now says. Every run is kept, and nothing is run."""
    checked, base = toml.read(config, Config), config.parent.resolve()
    store = Store.open(study_folder(config, out))
    folder, ledger = study_folder(config, out).resolve(), store.ledger
    with toml.naming(config), Journal(folder).reserved():
        with redirect_stdout(sys.stderr):
            proposed = checked.study(base, ledger.description["seed"])
        if checked.goal is None:
            proposed.goal = store.goal
        terms = (proposed._store, checked.inputs, held_out_results(store) if adopt else [])
        (after := store.copy()).amend(*terms)
        if after.ledger.amendments == ledger.amendments and after.goal == store.goal:
            console.print(f"Nothing changes: {shown(folder)} is as the config says.")
            return
        for line in (*_changes(store, after), *_price(checked, store, after)):
            print(printable(line))
        if dry_run or (sys.stdin.isatty() and not yes and not typer.confirm("Amend it?", err=True)):
            console.print("Nothing has been changed.")
            return
        gains_outputs = after.ledger.gained != ledger.gained
        store.amend(*terms)
        store.set_limits(budget=checked.budget, steps=checked.steps)
        if gains_outputs and all(level.command or level.umbridge for level in checked.levels):
            read_again(checked, base, folder)
    command = ["jesloo", "run", str(config), *(["--out", str(out)] if out else [])]
    console.print(f"Amended {shown(folder)}. To go on: {shlex.join(command)}")


def _changes(before: Store, after: Store) -> list[str]:
    def said(value: object) -> str:
        return "nothing" if value is None else repr(value)

    changes = before.changes_to(after.ledger.description)
    lines = [
        f"{place} changes from {said(old)} to {said(new)}."
        for place, old, new in changes
        if not place.endswith(".initial")
    ]
    lines += ["The goal changes."] * (after.goal != before.goal)
    adopted = len(after.ledger.runs) - len(before.ledger.runs)
    return lines + [f"{adopted} held-out runs join the study, at no cost."] * bool(adopted)


def _price(config: Config, before: Store, after: Store) -> list[str]:
    ledger, limits = after.ledger, Limits.of(config.budget, config.steps)
    (initial := InitialDesign(Fitter(after))).fit_to(limits)
    lines = [f"All {len(before.ledger.runs)} runs still count."]
    lines.append(
        f"{initial.in_words()}." if any(initial.missing()) else "It needs no initial runs."
    )
    if config.budget is not None:
        lines.append(f"The budget has {float(limits.budget - ledger.committed):g} left.")
    if config.validation and ledger.era > before.ledger.era:
        cost = config.validation * after.cost_model.typical()[-1]
        lines.append(
            f"Validation then takes {config.validation} new top-level runs, which cost {cost:g}"
            " outside the budget."
        )
    return lines
