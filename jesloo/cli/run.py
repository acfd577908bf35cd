"""`jesloo run`."""

import csv
import io
import logging
import math
import re
import shlex
import signal
import sys
from concurrent.futures import Executor
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path

import numpy as np
from rich.table import Table

from jesloo import plots
from jesloo._support.disk import write_whole
from jesloo._support.errors import InputError, shown
from jesloo.cli.config import Config
from jesloo.cli.console import console, progress_bar
from jesloo.cli.validation import emulated, validate
from jesloo.space.labels import quantity
from jesloo.space.outputs import is_one_number
from jesloo.study import Study
from jesloo.study.analysis.validation import Validation, root_mean_square
from jesloo.study.files import toml
from jesloo.study.files.decoding import text_of
from jesloo.study.files.run_tables import result_table
from jesloo.study.files.writing import as_csv
from jesloo.study.records.journal import Journal
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store
from jesloo.study.records.values import in_words
from jesloo.study.running.simulators.simulator import Solver

DOTS_PER_INCH = 130
WIDEST_ARRAY = 1000  # In runs.csv. `jesloo export` has them all.
LONGEST_STEM = 40
ENDINGS = {
    "budget": "The budget covers no further point.",
    "steps": "All the steps are taken.",
    "accuracy": "The estimated accuracy is reached.",
    "exhausted": "The choices are exhausted: every point that is worth a run has had one.",
}


def run_study(path: Path, out: Path, seed: int | None) -> None:
    """Run or resume the config's study, then write its table and pictures, and a summary."""
    base, out = path.parent.resolve(), out.resolve()  # A model may change the working directory.
    config, table = toml.read(path, Config), out / "runs.csv"
    config.choose_platform()
    _check_nothing_is_lost(table)
    # SIGTERM is a stop like Ctrl-C: runs stay pending, and the user is told how to go on.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    logging.getLogger("jesloo").setLevel(logging.INFO)
    with toml.naming(path), redirect_stdout(sys.stderr), ExitStack() as held:
        simulators = config.simulators(base)
        study = config.open_folder(base, out, seed, held)
        try:
            with config.started(out, simulators) as executor:
                ending = _run(study, config, simulators, executor)
                tests = validate(study, config, simulators[-1], executor, base)
        except KeyboardInterrupt:
            console.print(
                f"Stopped. The finished runs are in {shown(out)}; the same command goes on."
            )
            raise

    ledger, written = Store.open(out).ledger, [table]
    narrow = [output for output in ledger.outputs if output.size <= WIDEST_ARRAY]
    write_whole(
        table, [as_csv(result_table(ledger, narrow, seeds=False, planned_costs=True)).encode()]
    )
    console.print("Drawing the pictures.")
    for name in emulated(study):
        written.append(out / f"emulator{_suffix(study, name)}.png")
        plots.slices(study, output=name).savefig(written[-1], dpi=DOTS_PER_INCH)
    for test in tests:
        written.append(out / f"validation{_suffix(study, test.output)}.png")
        plots.validation(test).savefig(written[-1], dpi=DOTS_PER_INCH)
    _summarise(study, ending, tests)
    for file in written:
        console.print(f"Wrote {shown(file)}")
    console.print(
        f"For the diagnostics: jesloo report {shlex.quote(shown(out))}{config.option(path)}"
    )


def _check_nothing_is_lost(table: Path) -> None:
    """Raise if the table that a run writes anew has anything that the journal lacks."""
    if not table.exists():
        return
    file = Journal(table.parent).file
    ledger = (
        Store.open(table.parent).ledger if file.exists() and Journal(file.parent).events() else None
    )
    rows = csv.DictReader(io.StringIO(text_of(table)))
    if ledger is None or not {"id", "status"} <= set(rows.fieldnames or ()):
        raise InputError(
            f"{shown(table)} is not of a study in that folder, and would be lost; move it, or"
            " choose another --out"
        )
    asked = {str(run.id) for run in ledger.runs}
    ended = asked - {str(at) for at in ledger.pending if not ledger.withdrawals[at]}
    for row in rows:
        if row["id"] and row["id"] not in (asked if row["status"] == "pending" else ended):
            raise InputError(
                f"{shown(table)} has run {row['id']}, which {shown(file)} has lost; restore the"
                " journal from a copy, or move the table and give it to jesloo tell"
            )


def _suffix(study: Study, output: str) -> str:
    """What tells one of several outputs' files from the others', whatever their names."""
    names, stem = list(study.outputs), re.sub(r"\W", "_", output)[:LONGEST_STEM]
    return f"-{names.index(output) + 1}-{stem}" if len(names) > 1 else ""


def _run(study: Study, config: Config, simulators: list[Solver], executor: Executor | None) -> str:
    bar, outputs = progress_bar(), study._store.outputs
    total = 1 if config.budget or config.steps else None
    task = bar.add_task("Sampling", total=total, detail="starting")
    if runs := study.runs:
        console.print(f"Going on from {len(runs)} runs, of which {len(study.pending)} are pending.")

    def show(run: Run) -> None:
        done = max(study.spent / (config.budget or np.inf), run.step / (config.steps or np.inf))
        stage = f"step {run.step}" if run.step else "initial design"
        bar.update(task, completed=done, detail=f"{stage}, {study.spent:g} spent")
        if not console.is_terminal and run.status == "finished":  # A log file gets no live bar.
            gave = in_words(run.outputs, outputs, "{:.6g}".format)
            gave = gave if math.isnan(run.y) else f"{run.y:.6g} {outputs[0].unit}".rstrip()
            console.print(f"Run {run.id} on level {run.level} gave {gave}; {study.spent:g} spent")

    with bar:
        ending = study.run(simulators, **config.limits(), executor=executor, callback=show)
        bar.update(task, total=1, completed=1)
    return ending


def _summarise(study: Study, ending: str, tests: list[Validation]) -> None:
    table = Table(box=None, pad_edge=False)
    ledger = study._store.ledger
    levels = sorted({run.level for run in study.runs})
    has_rho = is_one_number(ledger.outputs) and len(levels) > 1 and not np.isnan(study.rho).any()
    for heading in ("Level", "Initial", "Chosen", "Partners", "Failed", "Cost", *["rho"] * has_rho):
        table.add_column(heading, justify="right")
    for level in levels:
        rho = [f"{study.rho[level - 2]:.3g}"] if has_rho and level > 1 else []
        runs = [run for run in study.runs if run.level == level]
        counts = (
            sum(not run.partner and not run.step for run in runs),
            sum(not run.partner and run.step > 0 for run in runs),
            sum(run.partner for run in runs),
            sum(run.status == "failed" for run in runs),
        )
        table.add_row(
            ledger.level_in_words(level),
            *map(str, counts),
            f"{sum(run.cost for run in runs):g}",
            *rho,
        )
    console.print(f"{ENDINGS[ending]} {len(study.runs)} runs cost {study.spent:g}.")
    console.print(table)
    if study.goal is not None:
        with suppress(InputError):  # The top level has not given the goal's output.
            console.print(study.answer().in_words())
    for name in emulated(study):
        of = f" of {name}" * (len(study.outputs) > 1)
        own = study.estimated_error(output=name)
        ends = " ({:.2g} to {:.2g})".format(*own.interval) * math.isfinite(own.nrmse)
        unit = study.outputs[name].get("unit", "") * math.isfinite(own.error)
        typical = unit and f", or about {quantity(own.error, unit, 2)}"
        console.print(f"Estimated NRMSE{of}: {own.nrmse:.3g}{ends}{typical}")
        for test in (test for test in tests if test.output == name):
            console.print(
                f"NRMSE{of} on {len(test.y)} unseen top-level runs: {test.nrmse:.3g}"
                f" ({test.coverage:.0%} of them inside the 95% interval)"
                + (unit and f", or about {quantity(root_mean_square(test.error), unit, 2)}")
            )
            if study.estimated_error(output=name, held_out=test).disagrees:
                console.print("The two disagree: go by the unseen runs.", style="yellow")
