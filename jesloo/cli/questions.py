"""The commands that set a study's goal, and ask it questions."""

import json
from collections.abc import Iterable
from dataclasses import asdict
from itertools import chain
from typing import Annotated, TypeVar

import numpy as np
import typer

from jesloo._support.errors import InputError
from jesloo.cli.arguments import Code, File, Folder, OutputName
from jesloo.cli.config import opened
from jesloo.cli.console import console, doing, print_rows
from jesloo.cli.validation import stored_validations
from jesloo.design.goals.match import Match
from jesloo.design.goals.optimum import Optimum
from jesloo.design.goals.threshold import Threshold
from jesloo.space.space import Space
from jesloo.study import Study
from jesloo.study.analysis.report.verdicts import forecast_in_words
from jesloo.study.files.numerals import plain_number
from jesloo.study.files.sheets import read_points

Entry = TypeVar("Entry")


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
    minimise: Annotated[
        str | None, typer.Option(metavar="NAME", help="Find the least of this output.")
    ] = None,
    maximise: Annotated[str | None, typer.Option(metavar="NAME", help="Or the greatest.")] = None,
    limit: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=LOW:HIGH", help="A limit on an output; either end may be blank."
        ),
    ] = None,
    given: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="An input to hold at a value.")
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Go back to accuracy everywhere.")] = False,
    config: Code = None,
) -> None:
    """Set what the next runs are chosen for. With no option, print the goal's answer."""
    study = opened(folder, config)
    chosen = [threshold is not None, bool(match), bool(minimise), bool(maximise), clear]
    if sum(chosen) > 1:
        raise InputError(
            "give only one of --threshold, --match, --minimise, --maximise and --clear"
        )
    if (limit or given) and not (minimise or maximise):
        raise InputError("--limit and --given go with --minimise or --maximise")
    if threshold is None and (side or output):
        raise InputError("--side and --output go with --threshold")
    if not any(chosen):
        print(study.answer().in_words())
        return
    if threshold is not None:
        study.goal = Threshold(threshold, output, side)
    elif minimise or maximise:
        held = (_held(text, study) for text in given or [])
        limits = _once("--limit", map(_limit, limit or []))
        study.goal = Optimum(
            minimise or maximise, "min" if minimise else "max", limits, _once("--given", held)
        )
    else:
        study.goal = Match(_once("--match", map(_observation, match))) if match else None
    console.print(f"The next runs are chosen for {'accuracy everywhere' if clear else 'that'}.")


def probability(
    folder: Folder,
    below: Annotated[float | None, typer.Option(help="The event is an output below this.")] = None,
    above: Annotated[float | None, typer.Option(help="Or above this.")] = None,
    output: OutputName = None,
    config: Code = None,
) -> None:
    """Print an event's probability and its 95% interval, as JSON."""
    if (below is None) == (above is None):
        raise InputError("give one of --below and --above")
    found = opened(folder, config).probability(below=below, above=above, output=output)
    console.print(found.in_words())
    print(json.dumps({key: getattr(found, key) for key in ("value", "interval", "sampling_error")}))


def propagate(
    folder: Folder,
    quantile: Annotated[
        list[float] | None,
        typer.Option(metavar="Q", help="May be repeated.", show_default="0.05, 0.5 and 0.95"),
    ] = None,
    output: OutputName = None,
    config: Code = None,
) -> None:
    """Print the output's mean, deviation and quantiles, with 95% intervals, as JSON."""
    found = opened(folder, config).propagate(output=output)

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
    folder: Folder,
    n: Annotated[int, typer.Option("-n", help="How many points.")] = 1000,
    config: Code = None,
) -> None:
    """Print inputs that the observations do not rule out, as CSV. With none, exit with 1."""
    study = opened(folder, config)
    space, points = Space(study.inputs), study.plausible(n)
    print_rows(chain([space.names], map(space.values, points)))
    if not len(points):
        raise typer.Exit(1)


def implausibility(folder: Folder, file: File) -> None:
    """Print a table's points with their implausibility, as CSV. Above 3 is ruled out."""
    study = Study.open(folder)
    points = read_points(file, space := Space(study.inputs))
    scores = study.implausibility(space.by_name(points)).tolist()
    rows = zip(map(space.values, points), scores, strict=True)
    print_rows(chain([[*space.names, "implausibility"]], ([*x, score] for x, score in rows)))


def forecast(
    folder: Folder,
    budget: Annotated[
        float | None, typer.Option(help="A total.", show_default="twice the spend")
    ] = None,
    accuracy: Annotated[float | None, typer.Option(help="Or the NRMSE that is wanted.")] = None,
    error: Annotated[float | None, typer.Option(help="Or the error, in the output's unit.")] = None,
    output: OutputName = None,
    config: Code = None,
) -> None:
    """Print what a total budget would give, or what budget an accuracy needs, as JSON."""
    study = opened(folder, config)
    with doing("Looking ahead"):
        tests = stored_validations(study)
        found = study.forecast(
            budget=budget, accuracy=accuracy, error=error, output=output, held_out=tests
        )
    console.print(forecast_in_words(found, is_of_budget=accuracy is None and error is None))
    content = json.dumps(asdict(found))
    print(json.dumps(json.loads(content, parse_constant=lambda _: None)))  # JSON has no infinity.


COMMANDS = (forecast, goal, probability, propagate, plausible, implausibility)


def _once(option: str, pairs: Iterable[tuple[str, Entry]]) -> dict[str, Entry]:
    table: dict[str, Entry] = {}
    for name, entry in pairs:
        if name in table:
            raise InputError(f"{option} has {name} twice; give it once")
        table[name] = entry
    return table


def _limit(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, ends = text.rpartition("=")
    parts = [part.strip() for part in ends.split(":")]
    if not name or len(parts) != 2 or any(part and plain_number(part) is None for part in parts):
        raise InputError(f"--limit is {text!r}; give NAME=LOW:HIGH, as in stress=:250 or f1=25:")
    low, high = (plain_number(part) if part else None for part in parts)
    return name.strip(), (low, high)


def _held(text: str, study: Study) -> tuple[str, float | str]:
    name, _, value = (part.strip() for part in text.partition("="))
    number = None if "choices" in study.inputs.get(name, {}) else plain_number(value)
    return name, value if number is None else number


def _observation(text: str) -> tuple[str, list[float | None]]:
    name, _, listed = text.rpartition("=")
    values = [plain_number(part) for part in listed.split(",")]
    if not name or len(values) not in (2, 3) or None in values:
        raise InputError(
            f"--match is {text!r}; give NAME=VALUE,SD or NAME=VALUE,SD,DISCREPANCY. A curve goes in"
            " the config"
        )
    return name.strip(), values
