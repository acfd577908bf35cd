"""The commands for a study whose runs the user makes."""

import json
from itertools import chain
from pathlib import Path
from typing import Annotated

import numpy as np
import typer
from rich.table import Table

from jesloo._support.errors import InputError
from jesloo.cli.arguments import Code, ConfigPath, File, Folder, OutputName, Seed
from jesloo.cli.config import Config, opened
from jesloo.cli.console import PlainConsole, console, print_rows
from jesloo.space.labels import labelled
from jesloo.space.outputs import UNNAMED, Output, output_index, outputs_of
from jesloo.space.space import Space
from jesloo.study import Study
from jesloo.study.files import toml
from jesloo.study.files.columns import value_columns
from jesloo.study.files.run_tables import asked_table, read_results, result_table
from jesloo.study.files.sheets import read_points
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.store import Store
from jesloo.study.records.values import in_words
from jesloo.study.running.jobs import give_up

Ids = Annotated[list[int], typer.Argument(metavar="ID...", help="Runs' ids.")]
Seeds = Annotated[bool, typer.Option("--seeds", help="Add a column with each run's seed.")]


def init(
    config: ConfigPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The study's folder.")],
    seed: Seed = None,
) -> None:
    """Create a study whose runs you make, or give one the config's new budget."""
    checked = toml.read(config, Config)
    with toml.naming(config):
        study = checked.open_folder(config.parent.resolve(), out.resolve(), seed)
    how = checked.option(config) and f", each with{checked.option(config)}"
    console.print(f"{out} holds a study of {len(study.runs)} runs. Next: jesloo ask, or tell{how}.")
    _say_if_short(study)


def ask(
    folder: Folder,
    n: Annotated[int, typer.Option("-n", min=0, help="The most design points.")] = 1,
    level: Annotated[int | None, typer.Option(min=1, help="Choose only on this level.")] = None,
    pending: Annotated[
        bool, typer.Option("--pending", help="List the pending runs again, and choose none.")
    ] = False,
    seeds: Seeds = False,
    config: Code = None,
) -> None:
    """Print the next runs as CSV: id,level,<inputs>."""
    ledger = (study := opened(folder, config))._store.ledger
    levels = range(1, ledger.levels + 1)
    if level is not None and level not in levels:
        raise typer.BadParameter(f"this study has {ledger.levels} levels", param_hint="--level")
    batch = "free" if level is None else [max(n, 1) * (at == level) for at in levels]
    runs = (
        study.pending
        if pending
        else study.ask(n, batch=batch, budget=ledger.budget, steps=ledger.most_steps)
    )
    print_rows(asked_table(ledger.space, runs, seeds))
    if not pending and sum(not run.partner for run in runs) < n:
        console.print(_why_no_more(study))


def tell(
    folder: Folder,
    file: File,
    fresh: Annotated[
        bool,
        typer.Option("--fresh", help="Take a noisy row that equals a stored run for a replicate."),
    ] = False,
    level: Annotated[
        int | None, typer.Option(min=1, help="The level of a table that has no column for it.")
    ] = None,
    interface: Annotated[
        str | None, typer.Option(metavar="ID", help="In Dakota's table, only this one's runs.")
    ] = None,
    level_column: Annotated[
        str, typer.Option(metavar="NAME", help="The column that holds each run's level.")
    ] = "level",
    levels: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="What that column holds for each level, cheapest first."),
    ] = None,
    config: Code = None,
) -> None:
    """Store results: id,y for asked runs, or level,<inputs>,y for ones that you have.

    With named outputs, their columns take the place of y. Dakota's table of runs is read as it is.
    """
    store = (study := opened(folder, config))._store
    values = () if levels is None else levels.split(",")
    results, blank = read_results(file, store.ledger, fresh, level, interface, level_column, values)
    news = store.tell(results)
    what = "y is" if store.outputs == UNNAMED else "the outputs are"
    notes = {
        "known already": len(results) - news,
        f"left out, as {what} blank, or the run has not ended or was given up": blank,
    }
    others = "".join(f"; {count} {note}" for note, count in notes.items() if count)
    console.print(f"Stored {news} results{others}. {len(store.ledger.pending)} runs are pending.")
    _say_if_short(study)


def cancel(folder: Folder, ids: Ids) -> None:
    """Give up pending runs, at no cost; or forget where failed ones were."""
    give_up(Store.open(folder), ids)
    console.print(f"Gave up {len(set(ids))} runs.")


def withdraw(folder: Folder, ids: Ids) -> None:
    """Take back wrong results. Their ids may then be told again."""
    store = Store.open(folder)
    before = list(store.ledger.runs)
    store.withdraw(ids)
    for run in (before[run_id - 1] for run_id in dict.fromkeys(ids)):
        result = in_words(run.outputs, store.outputs, repr) or "the failure"
        later = "It is pending again" if run.id in store.ledger.pending else "It no longer counts"
        console.print(f"Withdrew {result} of run {run.id}. {later}.")


def status(
    folder: Folder, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False
) -> None:
    """Print what has been spent, and how many runs have finished, failed or are pending."""
    ledger = Store.open(folder).ledger
    by_level = {kind: ledger.counts(kind) for kind in ("finished", "pending", "failed")}
    if as_json:
        totals = {kind: sum(by_level[kind]) for kind in ("pending", "failed")}
        progress = {"spent": float(ledger.spent), "budget": ledger.budget, "steps": ledger.steps}
        outputs = {output.name: results for output, results in ledger.results().items()}
        print(json.dumps(progress | by_level | totals | ({"outputs": outputs} if outputs else {})))
        return
    table = Table(box=None, pad_edge=False)
    out = PlainConsole(stderr=False)
    for heading in ("level", *by_level):
        table.add_column(heading.capitalize(), justify="right")
    for row in zip(
        map(ledger.level_in_words, range(1, ledger.levels + 1)), *by_level.values(), strict=True
    ):
        table.add_row(*map(str, row))
    if title := ledger.description.get("title"):
        out.print(title)
    share = "" if ledger.budget is None else f" of {ledger.budget:g}"
    out.print(f"Spent {float(ledger.spent):g}{share}, with {ledger.steps} steps taken.", table)
    if ledger.results():
        out.print("", _outputs_table(ledger))
    for run in [run for run in ledger.runs if run.status == "failed"][-5:]:
        out.print(f"Run {run.id} on level {run.level} failed: {run.reason}", soft_wrap=True)


def predict(
    folder: Folder,
    file: File,
    noise: Annotated[
        bool, typer.Option("--noise", help="Add noise_sd: the simulator's own.")
    ] = False,
    level: Annotated[int | None, typer.Option(help="Predict this level, not the top.")] = None,
    interval: Annotated[
        float | None,
        typer.Option(help="Add low,high: the interval with this probability, such as 0.95."),
    ] = None,
    output: OutputName = None,
) -> None:
    """Print the top level's prediction at a table's points, as CSV: <inputs>,mean,sd.

    With --output all, it prints each output's mean and interval by name.
    """
    study = Study.open(folder)
    space, outputs = Space(study.inputs), outputs_of(study.outputs)
    named = space.by_name(points := read_points(file, space))
    if output == "all" and "all" not in study.outputs:
        if noise:
            raise InputError("--noise is for one output; name it with --output")
        columns = study.table(named, 0.95 if interval is None else interval, level)
    else:
        output_index(outputs, output, "--output")
        mean, variance = study.predict(named, level, output=output)
        columns = {"mean": mean, "sd": np.sqrt(variance)}
        if noise:
            columns["noise_sd"] = np.sqrt(study.noise_variance(named, level, output=output))
        if interval is not None:
            columns["low"], columns["high"] = study.interval(named, interval, level, output=output)
    shaped = [Output(name, part.shape[1:]) for name, part in columns.items()]
    header = [*space.names, *(key for each in shaped for key in value_columns(each))]
    values = np.hstack([columns[each.name].reshape(len(points), each.size) for each in shaped])
    rows = ([*space.values(x), *row.tolist()] for x, row in zip(points, values, strict=True))
    print_rows(chain([header], rows))


def export(
    folder: Folder,
    seeds: Seeds = False,
    output: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this output; may be repeated.")
    ] = None,
) -> None:
    """Print every run as CSV: id,level,<inputs>,<outputs>,status,cost."""
    store = Store.open(folder)
    ledger = store.ledger
    indices = [output_index(ledger.outputs, name, "--output") for name in output or ()]
    shown = [ledger.outputs[index] for index in dict.fromkeys(indices)] or ledger.outputs
    print_rows(result_table(ledger, shown, seeds, parent=store.parent))


COMMANDS = (init, ask, tell, cancel, withdraw, status, predict, export)


def _say_if_short(study: Study) -> None:
    """Say now what `ask` would, if the budget does not cover the rest of the initial design."""
    ledger = study._store.current()
    if ledger.budget is not None and not ledger.steps:
        try:
            study.ask(0, budget=ledger.budget)
        except InputError as error:
            console.print(f"Before any more are asked for: {error}.", style="yellow")


def _outputs_table(ledger: Ledger) -> Table:
    table = Table("Output", box=None, pad_edge=False)
    levels = (f"On level {number}" for number in range(1, ledger.levels + 1))
    for heading in ("Shape", "Weight", *levels):
        table.add_column(heading, justify="right")
    for output, results in ledger.results().items():
        shape = " by ".join(map(str, output.shape)) or "number"
        table.add_row(
            labelled(output.name, output.unit), shape, f"{output.weight:g}", *map(str, results)
        )
    return table


def _why_no_more(study: Study) -> str:
    ledger = study._store.current()
    budget, steps = ledger.budget, ledger.most_steps
    more = "To go on, raise it in the config and repeat jesloo init."
    if study._planner.is_exhausted():
        return "The choices are exhausted: every point that is worth a run has one."
    if ledger.pending and not ledger.steps:
        return "More points need the initial design's results; ask --pending lists what is out."
    if steps is not None and ledger.steps >= steps:
        return f"The limit of {steps} steps is reached. {more}"
    if budget is not None:
        return (
            f"The budget of {budget:g} covers no further point, with pending runs counted. {more}"
        )
    return "No further point can be chosen until more results are in."
