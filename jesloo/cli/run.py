"""`jesloo run`."""

from pathlib import Path

import numpy as np
from rich.table import Table

from jesloo.analysis.plots import emulator_figure, validation_figure
from jesloo.analysis.validation import Validation, held_out_points, validate
from jesloo.cli.console import console, progress_bar
from jesloo.errors import InputError
from jesloo.study import toml
from jesloo.study.config import Config
from jesloo.study.ledger import Run
from jesloo.study.simulators import Simulator, simulate
from jesloo.study.study import Study
from jesloo.study.tables import append_rows, run_header, run_row

DOTS_PER_INCH = 130
ENDINGS = {
    "budget": "The budget buys no further point.",
    "steps": "All the steps are taken.",
    "accuracy": "The estimated accuracy is reached.",
}


def run_study(path: Path, out: Path, seed: int | None) -> None:
    """Run the config's study, writing each run as it ends, then the pictures and a summary."""
    config = toml.read(path, Config)
    table = out / "runs.csv"
    with toml.naming(path):
        study, simulators = config.study(seed), config.simulators(path.parent)
    if table.exists():
        raise InputError(f"{table} holds an earlier study's runs; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    with toml.naming(path):
        ending = _run(study, config, simulators, table)

    written = [table, out / "emulator.png"]
    emulator_figure(study).savefig(written[-1], dpi=DOTS_PER_INCH)
    validation = None
    if config.validation:
        written.append(out / "validation.csv")
        validation = _validate(study, simulators[-1], config.validation, written[-1])
    if validation is not None:
        written.append(out / "validation.png")
        validation_figure(validation).savefig(written[-1], dpi=DOTS_PER_INCH)
    _summarise(study, ending, validation)
    for file in written:
        console.print(f"Wrote {file}")


def _run(study: Study, config: Config, simulators: list[Simulator], table: Path) -> str:
    bar = progress_bar()
    total = 1 if config.budget or config.steps else None
    task = bar.add_task("Sampling", total=total, detail="starting")

    def record(run: Run) -> None:
        header = [] if table.exists() else [run_header(study.inputs)]
        append_rows(table, [*header, run_row(run)])
        done = max(study.spent / (config.budget or np.inf), run.step / (config.steps or np.inf))
        stage = f"step {run.step}" if run.step else "initial design"
        bar.update(task, completed=done, detail=f"{stage}, {study.spent:g} spent")

    with bar:
        ending = study.run(simulators, **config.limits(), callback=record)
        bar.update(task, total=1, completed=1)
    return ending


def _validate(study: Study, simulator: Simulator, count: int, table: Path) -> Validation | None:
    """Make the held-out runs. There is no verdict if fewer than two of them finish."""
    points, y = held_out_points(study, count), np.empty(count)
    table.unlink(missing_ok=True)
    append_rows(table, [[*study.inputs, "y"]])
    with progress_bar() as bar:
        task = bar.add_task("Validating", total=count, detail="")
        for index, x in enumerate(points):
            y[index], _ = simulate(simulator, x)
            append_rows(table, [[*x, y[index]]])
            bar.update(task, advance=1, detail=f"{index + 1} of {count} runs")
    finished = np.isfinite(y)
    if not finished.all():
        console.print(f"{np.sum(~finished)} of the {count} validation runs failed.")
    return validate(study, points[finished], y[finished]) if finished.sum() > 1 else None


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
    console.print(f"NRMSE estimated by leave-one-out: {study.estimated_nrmse():.3g}")
    if validation is not None:
        console.print(
            f"NRMSE on {len(validation.y)} unseen top-level runs: {validation.nrmse:.3g}"
            f" ({validation.coverage:.0%} of them inside the 95% interval)"
        )
