"""Read all of a run's outputs from its folder."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jesloo._support.errors import InputError
from jesloo.space.outputs import Outputs, by_name, unnamed
from jesloo.study.records.returned import Returned, checked
from jesloo.study.running.readers.freshness import fresh_file
from jesloo.study.running.readers.numbers import quoted
from jesloo.study.running.readers.rule import Found, RunFailed
from jesloo.study.running.readers.sources import Sources


class Answer(NamedTuple):
    """Where a kind of solver puts its result, when it is not told otherwise."""

    file: str
    read: Callable[[Outputs, Outputs, Path], Found]
    """Takes the study's outputs, those that have no rule, and the file."""


class Reading(NamedTuple):
    """A run's result, and where each of its outputs was."""

    returned: Returned
    places: dict[str, str]


def without_rule(sources: Sources, outputs: Outputs) -> Outputs:
    return tuple(output for output in outputs if output.name not in sources)


def read_folder(
    folder: Path, outputs: Outputs, sources: Sources, answer: Answer, log: str
) -> Reading:
    """An output that cannot be read is one that the run lacks. A rule with no file reads `log`."""
    values: dict[str, object] = {}
    places, reasons = {}, []
    if wanted := without_rule(sources, outputs):
        try:
            found = answer.read(outputs, wanted, fresh_file(folder, answer.file))
            if (named := by_name(wanted, found.value)) is None and sources:
                raise InputError(unnamed(wanted, found.value))
            each = {k: v for k, v in (named or {}).items() if isinstance(v, Found)}
            places = {out.name: _place(answer.file, each.get(out.name, found)) for out in wanted}
            if not sources and not each:
                return Reading(checked(outputs, found.value), places)
            named = (named or {}) | {name: inner.value for name, inner in each.items()}
            values = {name: value for name, value in named.items() if name not in sources}
        except RunFailed as error:
            return Reading(Returned(reason=_inside(folder, error)), {})
        except InputError as error:
            reasons.append(_inside(folder, error))
    for output in outputs:
        if (source := sources.get(output.name)) is not None:
            file = source.file or log
            try:
                found = source.read(fresh_file(folder, file), output)
                values[output.name], places[output.name] = found.value, _place(file, found)
            except InputError as error:
                reasons.append(f"for {output.name}, {_inside(folder, error)}")
    returned = checked(outputs, values)
    reasons += [returned.reason] if values and returned.reason else []
    return Reading(returned._replace(reason="; ".join(reasons) or returned.reason), places)


def _place(file: str, found: Found) -> str:
    return f"{file}, {found.place}" + (found.line and f": {quoted(found.line)}")


def _inside(folder: Path, error: InputError) -> str:
    """The message, with files named as the user's rules name them."""
    return str(error).replace(f"{folder}{os.sep}", "")
