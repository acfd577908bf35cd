"""The commands that set a study's goal, and ask it questions."""

import json
from dataclasses import asdict
from itertools import chain
from typing import Annotated

import numpy as np
import typer

from jesloo._support.errors import InputError
from jesloo.cli.arguments import File, Folder, OutputName
from jesloo.cli.console import console, doing, print_rows
from jesloo.cli.validation import stored_validations
from jesloo.design.goals.match import Match
from jesloo.design.goals.threshold import Threshold
from jesloo.space.space import Space
from jesloo.study import Study
from jesloo.study.analysis.report.verdicts import forecast_in_words
from jesloo.study.files.numerals import plain_number
from jesloo.study.files.sheets import read_points


def goal(
    folder: Folder,
    threshold: Annotated[
        float | None, typer.Option(help="Choose runs to tell the sides of this value apart.")
    ] = None,
    side: Annotated[
        str | None, typer.Option(help="The event to report: below or above.", metavar="SIDE")
    ] = None,
    output: OutputName = None,
    match: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE,SD", help="An observed number; may be repeated."),
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Go back to accuracy everywhere.")] = False,
) -> None:
    """Set what the next runs are chosen for. With no option, print the goal's answer."""
    study, chosen = Study.open(folder), [threshold is not None, bool(match), clear]
    if sum(chosen) > 1:
        raise InputError("give only one of --threshold, --match and --clear")
    if threshold is None and (side or output):
        raise InputError("--side and --output go with --threshold")
    if not any(chosen):
        print(study.answer().in_words())
        return
    if threshold is not None:
        study.goal = Threshold(threshold, output, side)
    else:
        study.goal = Match(dict(map(_observation, match))) if match else None
    console.print(f"The next runs are chosen for {'accuracy everywhere' if clear else 'that'}.")


def probability(
    folder: Folder,
    below: Annotated[float | None, typer.Option(help="The event is an output below this.")] = None,
    above: Annotated[float | None, typer.Option(help="Or above this.")] = None,
    output: OutputName = None,
) -> None:
    """Print an event's probability and its 95% interval, as JSON."""
    if (below is None) == (above is None):
        raise InputError("give one of --below and --above")
    found = Study.open(folder).probability(below=below, above=above, output=output)
    console.print(found.in_words())
    print(json.dumps({key: getattr(found, key) for key in ("value", "interval", "sampling_error")}))


def propagate(
    folder: Folder,
    quantile: Annotated[
        list[float] | None,
        typer.Option(metavar="Q", help="May be repeated.", show_default="0.05, 0.5 and 0.95"),
    ] = None,
    output: OutputName = None,
) -> None:
    """Print the output's mean, deviation and quantiles, with 95% intervals, as JSON."""
    found = Study.open(folder).propagate(output=output)

    def entry(value: object, interval: object) -> dict[str, object]:
        return {"value": np.asarray(value).tolist(), "interval": np.asarray(interval).tolist()}

    shares = quantile or [0.05, 0.5, 0.95]
    content = {
        "mean": entry(found.mean, found.mean_interval),
        "sd": entry(found.sd, found.sd_interval),
        "quantiles": {str(q): entry(found.quantile(q), found.quantile_interval(q)) for q in shares},
    }
    print(json.dumps(content))


def plausible(
    folder: Folder, n: Annotated[int, typer.Option("-n", help="How many points.")] = 1000
) -> None:
    """Print inputs that the observations do not rule out, as CSV. With none, exit with 1."""
    study = Study.open(folder)
    space, points = Space(study.inputs), study.plausible(n)
    print_rows(chain([space.names], map(space.values, points)))
    if not len(points):
        raise typer.Exit(1)


def implausibility(folder: Folder, file: File) -> None:
    """Print a table's points with their implausibility, as CSV. Above 3 is ruled out."""
    study = Study.open(folder)
    points = read_points(file, space := Space(study.inputs))
    rows = zip(map(space.values, points), study.implausibility(points).tolist(), strict=True)
    print_rows(chain([[*space.names, "implausibility"]], ([*x, score] for x, score in rows)))


def forecast(
    folder: Folder,
    budget: Annotated[
        float | None, typer.Option(help="A total.", show_default="twice the spend")
    ] = None,
    accuracy: Annotated[float | None, typer.Option(help="Or the NRMSE that is wanted.")] = None,
    error: Annotated[float | None, typer.Option(help="Or the error, in the output's unit.")] = None,
    output: OutputName = None,
) -> None:
    """Print what a total budget would give, or what budget an accuracy needs, as JSON."""
    study = Study.open(folder)
    with doing("Looking ahead"):
        tests = stored_validations(study)
        found = study.forecast(
            budget=budget, accuracy=accuracy, error=error, output=output, held_out=tests
        )
    console.print(forecast_in_words(found, is_of_budget=accuracy is None and error is None))
    content = json.dumps(asdict(found))
    print(json.dumps(json.loads(content, parse_constant=lambda _: None)))  # JSON has no infinity.


COMMANDS = (forecast, goal, probability, propagate, plausible, implausibility)


def _observation(text: str) -> tuple[str, list[float | None]]:
    name, _, listed = text.rpartition("=")
    values = [plain_number(part) for part in listed.split(",")]
    if not name or len(values) not in (2, 3) or None in values:
        raise InputError(
            f"--match is {text!r}; give NAME=VALUE,SD or NAME=VALUE,SD,DISCREPANCY. A curve goes in"
            " the config"
        )
    return name.strip(), values
