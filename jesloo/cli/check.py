"""`jesloo check`."""

import shlex
import signal
import sys
from contextlib import redirect_stdout, suppress
from itertools import count
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from jesloo._support.arrays import Floats
from jesloo._support.checks import whole
from jesloo._support.disk import write_whole
from jesloo._support.errors import InputError, shown
from jesloo.cli.arguments import ConfigPath, Out, study_folder
from jesloo.cli.config import Config
from jesloo.cli.console import console, doing, printable
from jesloo.gp.sequence import kronecker
from jesloo.space.outputs import Output, Outputs, outputs_of
from jesloo.space.space import Space
from jesloo.study import Study
from jesloo.study.files import toml
from jesloo.study.files.columns import value_columns
from jesloo.study.files.decoding import text_of
from jesloo.study.files.writing import as_csv
from jesloo.study.planning.fitter import Fitter
from jesloo.study.planning.initial import InitialDesign
from jesloo.study.planning.limits import Limits
from jesloo.study.records.store import Store
from jesloo.study.running.decks.protocols import LOG
from jesloo.study.running.executors.workers import Workers, outcome_of
from jesloo.study.running.jobs import fields_of
from jesloo.study.running.readers.freshness import MOST_FILES_SHOWN, written_files
from jesloo.study.running.readers.numbers import LONGEST_QUOTE
from jesloo.study.running.simulators.arguments import values_of
from jesloo.study.running.simulators.folders import used_folders
from jesloo.study.running.simulators.processes import stop_runs
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver

# The point is near the middle of the space, and not at it: there, values have few digits, and
# symmetry may hide a mistake.
SPREAD = 0.2
LINES_SHOWN = 15


def check(
    config: ConfigPath,
    level: Annotated[int, typer.Option(help="The level to run.")] = 1,
    out: Out = None,
    reread: Annotated[
        bool, typer.Option("--reread", help="Run nothing: read the last check's folder again.")
    ] = False,
) -> None:
    """Try a config: fill its templates, make one run, and show what is read from where."""
    checked, base = toml.read(config, Config), config.parent.resolve()
    checked.choose_platform()
    study_at = study_folder(config, out)
    folder = study_at.resolve() / "check"
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with toml.naming(config), redirect_stdout(sys.stderr):
        solvers, study = checked.simulators(base), checked.study(base)
        study.ask(0, budget=checked.budget, steps=checked.steps)
        whole("--level", level, 1, len(solvers))
    space, outputs = Space(study.inputs), outputs_of(study.outputs)
    point = fields_of(space, solvers).written(_point(space, study))
    job = Job.at(space, point, 1, level, folder / "runs")._replace(seed=1, outputs=outputs)
    print(
        "At", ", ".join(f"{e.name} = {job.named[e.name]} {e.unit}".rstrip() for e in space.inputs)
    )
    print(_start_in_words(study, study_at, checked.budget))
    for number, solver in enumerate(solvers, start=1):
        _show_templates(solver, job._replace(level=number), folder / f"level-{number}")
        with toml.naming(f"levels[{number}]"):
            if checked.executor is None or checked.executor.kind == "processes":
                solver.probe(job)
    job, solver = job._replace(token=f"check-{level}-{point.tolist()}"), solvers[level - 1]
    if reread:
        job = _last_job(solver, job)
    else:
        job = job._replace(id=next(n for n in count(1) if not used_folders(job._replace(id=n))))
        job, outcome = _run(checked, solvers, job, folder)
    attempt = used_folders(job)[-1:]
    if attempt and (found := solver.recover(job, attempt[0])) is not None:
        outcome = found
    where = f", in {shown(attempt[0])}" if attempt else ""
    print(f"Level {level} ran for {outcome.seconds or 0:.3g} s{where}")
    _show_outputs(outcome, outputs)
    if attempt and outcome.returned.outputs:
        _keep_for_telling(job, outcome, attempt[0], study_at)
    if outcome.reason:
        _refuse(outcome, attempt[0] if attempt else None, level)
    higher = f"--level {level + 1} tries the next. " * (level < len(solvers))
    console.print(f"Level {level} works. {higher}To start: jesloo run {shlex.quote(str(config))}")


def _start_in_words(study: Study, folder: Path, budget: float | None) -> str:
    """How the budget will start, with any runs that the study's folder has."""
    fitter = study._fitter
    with suppress(InputError):  # There is no such study yet, or it needs the user's code.
        fitter = Fitter(Store.open(folder))
    (initial := InitialDesign(fitter)).fit_to(Limits.of(budget, None))
    runs = len(fitter.ledger.runs)
    had = f"The study has {runs} runs, which cost {float(fitter.ledger.committed):g}. " * bool(runs)
    return f"{had}{initial.in_words()}{'' if budget is None else f', of the budget of {budget:g}'}."


def _point(space: Space, study: Study) -> Floats:
    """Near the middle, or else the first that a study would run, which is feasible."""
    shares = 0.5 + SPREAD * (kronecker(2, space.dimension)[1] - 0.5)
    point = space.from_unit(space.at_shares(shares))
    return point if study.is_feasible(space.named(point))[0] else study.ask()[0].x


def _show_templates(solver: Solver, job: Job, folder: Path) -> None:
    values = values_of(job)
    for target, template in solver.templates.items():
        (folder / target).parent.mkdir(parents=True, exist_ok=True)
        write_whole(folder / target, [template.filled(values)])
        print(f"Level {job.level} fills {template.name} into {shown(folder / target)}")
        for field in template.fields(values):
            text = template.written(field, values[field.name])
            print(f"  line {field.line}: {field.name} is {text.strip()}")


def _run(config: Config, solvers: list[Solver], job: Job, folder: Path) -> tuple[Job, Outcome]:
    """Where the study's runs would be made, be that on a cluster."""
    folder.mkdir(parents=True, exist_ok=True)
    with config.started(folder, solvers) as executor, redirect_stdout(sys.stderr):
        workers = Workers(executor, None)
        job = job._replace(remote=workers.remote, noisy=config.noises()[job.level - 1] != "none")
        job = job._replace(driver=f"check-{folder}-{job.id}")
        try:
            with doing(f"Running level {job.level}"):
                return job, outcome_of(workers.submit(solvers[job.level - 1], job), job.id)
        except KeyboardInterrupt:
            stop_runs(job.driver)
            raise


def _last_job(solver: Solver, job: Job) -> Job:
    """The newest check of this level, at this point, whose folder can be read."""
    ids = [int(at.name) for at in (job.folder or Path()).glob("*") if at.name.isdecimal()]
    for number in sorted(ids, reverse=True):
        earlier = job._replace(id=number)
        if solver.recover(earlier, used_folders(earlier)[-1]) is not None:
            return earlier
    raise InputError(f"no earlier check has left a folder of level {job.level}; drop --reread")


def _show_outputs(outcome: Outcome, outputs: Outputs) -> None:
    for output in outputs:
        value, place = outcome.returned.outputs.get(output.name), (outcome.places or {})
        origin = f", from {place[output.name]}" if output.name in place else ""
        unit = f" {output.unit}".rstrip()
        if value is None:
            print(f"  {output.name} is missing")
        elif isinstance(value, float):
            print(f"  {output.name} = {value!r}{unit}{origin}")
        else:
            print(f"  {output.name} is {value.size} values, {_range(value)}{unit}{origin}")


def _range(values: Floats) -> str:
    return f"between {values.min():.6g} and {values.max():.6g}"


def _keep_for_telling(job: Job, outcome: Outcome, folder: Path, study: Path) -> None:
    """A check's run is no part of the study, but may have cost as much as a run that is."""
    given = outcome.returned.outputs
    outputs: list[Output] = [output for output in job.outputs if output.name in given]
    header = [heading for output in outputs for heading in value_columns(output)]
    values = [value for output in outputs for value in np.ravel(given[output.name]).tolist()]
    rows: list[list[object]] = [
        ["level", *job.inputs, *header],
        [job.level, *job.named.values(), *values],
    ]
    write_whole(table := folder / "jesloo-run.csv", [as_csv(rows).encode()])
    if job.level > 1:
        command = shlex.join(["jesloo", "tell", str(study), shown(table)])
        console.print(f"To count this run, once the study is started: {command}")


def _refuse(outcome: Outcome, folder: Path | None, level: int) -> None:
    """Raise for a failed check, after showing what the user needs to choose a rule."""
    fix = ""
    if folder is not None and (folder / LOG).is_file():
        lines = [line for line in text_of(folder / LOG).split("\n") if line.strip()]
        if lines:
            print(f"The end of {LOG}:")
            print(
                printable("\n".join(f"  {line[:LONGEST_QUOTE]}" for line in lines[-LINES_SHOWN:]))
            )
        if files := written_files(folder):
            print("It wrote", printable(", ".join(files[:MOST_FILES_SHOWN])))
    if outcome.rules is not None:
        again = f"--level {level} " * (level > 1)
        fix = f". After fixing a rule, check {again}--reread tries it without another run"
    raise InputError(f"on level {level}, {outcome.reason}{fix}")
