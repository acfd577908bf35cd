"""`jesloo run`."""

import shlex
import signal
import sys
from concurrent.futures import Executor
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from rich.table import Table

from jesloo import plots
from jesloo.analysis.validation import Validation
from jesloo.cli.config import Config
from jesloo.cli.console import console, progress_bar
from jesloo.cli.report import HELD_OUT, stored_validation
from jesloo.disk import write_whole
from jesloo.errors import InputError, shown
from jesloo.files import toml
from jesloo.files.run_tables import result_fields, run_table
from jesloo.files.writing import as_csv
from jesloo.records.journal import Journal
from jesloo.records.runs import Run
from jesloo.records.space import Space
from jesloo.simulators.simulator import Solver
from jesloo.study import Study

DOTS_PER_INCH = 130
VALIDATION_SEED = 2**62  # Far from any that a user picks, or the two designs would share points.
ENDINGS = {
    "budget": "The budget buys no further point.",
    "steps": "All the steps are taken.",
    "accuracy": "The estimated accuracy is reached.",
    "exhausted": "The grid is exhausted: the top level has been run at every point.",
}


def run_study(path: Path, out: Path, seed: int | None) -> None:
    """Run or resume the config's study, then write its table and pictures, and a summary."""
    base, out = path.parent.resolve(), out.resolve()  # A model may change the working directory.
    config, table = toml.read(path, Config), out / "runs.csv"
    if table.exists() and not Journal(out).file.exists():
        raise InputError(
            f"{shown(table)} is not a study's, and would be lost; choose another --out"
        )
    # SIGTERM is a stop like Ctrl-C: runs stay pending, and the user is told how to go on.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with toml.naming(path), redirect_stdout(sys.stderr):
        simulators = config.simulators(base)
        study = config.open_folder(base, out, seed)
        try:
            with config.started(out, simulators) as executor:
                ending = _run(study, config, simulators, executor)
                validation = _validate(study, config, simulators[-1], executor, out)
        except KeyboardInterrupt:
            console.print(
                f"Stopped. The finished runs are in {shown(out)}; the same command goes on."
            )
            raise

    written = [table, out / "emulator.png"]
    rows = run_table(Space(study.inputs), study.runs, result_fields(study.runs))
    write_whole(table, [as_csv(rows).encode()])
    plots.slices(study).savefig(written[-1], dpi=DOTS_PER_INCH)
    if validation is not None:
        written.append(out / "validation.png")
        plots.validation(validation).savefig(written[-1], dpi=DOTS_PER_INCH)
    _summarise(study, ending, validation)
    for file in written:
        console.print(f"Wrote {shown(file)}")
    console.print(f"For the diagnostics: jesloo report {shlex.quote(shown(out))}")


def _run(study: Study, config: Config, simulators: list[Solver], executor: Executor | None) -> str:
    bar = progress_bar()
    total = 1 if config.budget or config.steps else None
    task = bar.add_task("Sampling", total=total, detail="starting")
    if runs := study.runs:
        console.print(f"Going on from {len(runs)} runs, of which {len(study.pending)} are pending.")

    def show(run: Run) -> None:
        done = max(study.spent / (config.budget or np.inf), run.step / (config.steps or np.inf))
        stage = f"step {run.step}" if run.step else "initial design"
        bar.update(task, completed=done, detail=f"{stage}, {study.spent:g} spent")
        if not console.is_terminal and run.status == "finished":  # A log file gets no live bar.
            console.print(
                f"Run {run.id} on level {run.level} gave {run.y:.6g}; {study.spent:g} spent"
            )

    with bar:
        ending = study.run(simulators, **config.limits(), executor=executor, callback=show)
        bar.update(task, total=1, completed=1)
    return ending


def _validate(
    study: Study, config: Config, simulator: Solver, executor: Executor | None, out: Path
) -> Validation | None:
    """Make the held-out runs. There is no verdict if fewer than two of them finish.

    They are the initial design of a study of their own, so they are as safe as any other run, and
    the same for every seed.
    """
    if not (count := config.validation):
        return None
    folder, limits = out / HELD_OUT.format(count=count), config.limits()
    noise = config.noises()[-1:]
    held_out = Study(
        study.inputs, [1], initial=[count], noise=noise, seed=VALIDATION_SEED, path=folder
    )
    with progress_bar() as bar:
        task = bar.add_task("Validating", total=count, completed=int(held_out.spent), detail="")
        held_out.run(
            [simulator],
            steps=0,
            executor=executor,
            workers=limits["workers"],
            level_workers=limits["level_workers"][-1:],
            callback=lambda run: bar.update(task, advance=1),
        )
    if failed := sum(run.status != "finished" for run in held_out.runs):
        console.print(f"{failed} of the validation runs failed.")
    return stored_validation(study, out)


def _summarise(study: Study, ending: str, validation: Validation | None) -> None:
    table = Table(box=None, pad_edge=False)
    for heading in ("Level", "Initial", "Chosen", "Partners", "Failed", "Cost", "rho"):
        table.add_column(heading, justify="right")
    for level, rho in enumerate(["", *(f"{value:.3g}" for value in study.rho)], start=1):
        runs = [run for run in study.runs if run.level == level]
        counts = (
            sum(not run.partner and not run.step for run in runs),
            sum(not run.partner and run.step > 0 for run in runs),
            sum(run.partner for run in runs),
            sum(run.status == "failed" for run in runs),
        )
        table.add_row(str(level), *map(str, counts), f"{sum(run.cost for run in runs):g}", rho)
    console.print(f"{ENDINGS[ending]} {len(study.runs)} runs cost {study.spent:g}.")
    console.print(table)
    console.print(f"Estimated NRMSE: {study.estimated_nrmse():.3g}")
    if validation is not None:
        console.print(
            f"NRMSE on {len(validation.y)} unseen top-level runs: {validation.nrmse:.3g}"
            f" ({validation.coverage:.0%} of them inside the 95% interval)"
        )
