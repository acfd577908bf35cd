"""`jesloo amend`."""

import shlex
import sys
from contextlib import redirect_stdout
from typing import Annotated

import typer

from jesloo._support.errors import InputError, shown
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
from jesloo.study.running.jobs import solvers_of
from jesloo.study.running.sameness import Change, changes_of, decide, decision_of, what_to_do


def amend(
    config: ConfigPath,
    out: Out = None,
    adopt: Annotated[
        bool, typer.Option("--adopt", help="Let the held-out runs inform the emulator.")
    ] = False,
    keep: Annotated[
        list[int] | None,
        typer.Option(metavar="LEVEL", help="Its solver has changed, but its runs still count."),
    ] = None,
    withdraw: Annotated[
        list[int] | None,
        typer.Option(metavar="LEVEL", help="Its solver has changed, so make its runs anew."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Say what would change, and change nothing.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask, even on a terminal.")] = False,
) -> None:
    """Change a study to what its config now says. Nothing is run."""
    checked, base = toml.read(config, Config), config.parent.resolve()
    store = Store.open(study_folder(config, out))
    folder, ledger = study_folder(config, out).resolve(), store.ledger
    with toml.naming(config), Journal(folder).reserved():
        with redirect_stdout(sys.stderr):
            proposed = checked.study(base, ledger.description["seed"])
        if checked.goal is None:
            proposed.goal = store.goal
        terms = (proposed._store, checked.inputs, held_out_results(store) if adopt else [])
        is_amended = (after := store.copy()).amend(*terms)
        after.set_limits(budget=checked.budget, steps=checked.steps)
        decision = decision_of(len(checked.levels), keep or [], withdraw or [])
        solvers = []
        if decision or all(level.has_solver for level in checked.levels):
            solvers = solvers_of(after, checked.simulators(base, to_run=False), {}, False, folder)
        changes = changes_of(store, solvers[: ledger.levels])
        if not (lines := _changes(store, after, is_amended) + _decided(changes, decision)):
            console.print(f"Nothing changes: {shown(folder)} is as the config says.")
            return
        for line in (*lines, *_price(checked, store, after, is_whole=not changes)):
            print(printable(line))
        if dry_run or (sys.stdin.isatty() and not yes and not typer.confirm("Amend it?", err=True)):
            console.print("Nothing has been changed.")
            return
        is_unread = after.ledger.gained != ledger.gained or changes
        store.amend(*terms)
        store.set_limits(budget=checked.budget, steps=checked.steps)
        if decision:
            decide(store, solvers, decision)
        elif is_unread and any(solver.sources is not None for solver in solvers):
            read_again(checked, base, folder)
        if undecided := changes_of(store, solvers):
            raise InputError(what_to_do(store, undecided))
    command = ["jesloo", "run", str(config), *(["--out", str(out)] if out else [])]
    console.print(f"Amended {shown(folder)}. To go on: {shlex.join(command)}")


def _decided(changes: list[Change], decision: dict[int, bool]) -> list[str]:
    fates = {True: " They still count.", False: " They are withdrawn.", None: ""}
    return [f"O{change.in_words()[1:]}.{fates[decision.get(change.level)]}" for change in changes]


def _changes(before: Store, after: Store, is_amended: bool) -> list[str]:
    def said(value: object) -> str:
        return "nothing" if value is None else repr(value)

    changes = before.changes_to(after.ledger.description)
    limits = ((each.ledger.budget, each.ledger.most_steps) for each in (before, after))
    changes += [
        each for each in zip(("budget", "steps"), *limits, strict=True) if each[1] != each[2]
    ]
    lines = [
        f"{place} changes from {said(old)} to {said(new)}."
        for place, old, new in changes
        if not place.endswith(".initial")
    ]
    lines += ["The goal changes."] * (after.goal != before.goal)
    adopted = len(after.ledger.runs) - len(before.ledger.runs)
    lines += [f"{adopted} held-out runs join the study, at no cost."] * bool(adopted)
    return lines or ["The feasible region or the initial design changes."] * is_amended


def _price(config: Config, before: Store, after: Store, is_whole: bool) -> list[str]:
    ledger, limits = after.ledger, Limits.of(config.budget, config.steps)
    (initial := InitialDesign(Fitter(after))).fit_to(limits)
    lines = [f"All {len(before.ledger.runs)} runs still count."] * is_whole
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
