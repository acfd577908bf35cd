"""Where each output is to be read, from the tables of a config or a `Command`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path, PurePath
from typing import NamedTuple, cast

import numpy as np

from jesloo._support.arrays import Floats
from jesloo._support.checks import check_keys, finite, numbers, span, suggestion, whole
from jesloo._support.errors import InputError
from jesloo.space.outputs import DECLARING_KEYS, Output, Outputs, OutputsArgument, names_of
from jesloo.study.records.events import RuleKeys, Rules
from jesloo.study.records.returned import NO_VALUE
from jesloo.study.running.readers.column import Column
from jesloo.study.running.readers.json_key import JsonKey
from jesloo.study.running.readers.label import Label
from jesloo.study.running.readers.numbers import shaped
from jesloo.study.running.readers.pattern import Pattern
from jesloo.study.running.readers.rule import ANY_LENGTH, Found, Rule
from jesloo.study.running.readers.whole_file import WholeFile

KINDS = ("label", "pattern", "key", "column")
# Each of these keys goes with one kind of rule.
OPTIONS = {"index": "label", "after": "column", "against": "column", "span": "column"}
READING_KEYS = ("file", *KINDS, *OPTIONS, "reduce", "missing")
REDUCTIONS: dict[str, Callable[[Floats], object]] = {
    "max": np.max,
    "min": np.min,
    "mean": np.mean,
    "sum": np.sum,
    "absmax": lambda values: np.max(np.abs(values)),
}
# A table's ends may miss the span's by this share of it, as they are printed with few digits.
ROUNDING = 1e-5


class Source(NamedTuple):
    """A rule, and what is done with the values that it selects."""

    rule: Rule
    keys: RuleKeys
    """The user's table, checked. The journal keeps it beside each value that it has read."""

    @property
    def file(self) -> str | None:
        """The file in the run's folder, or None for what the solver printed."""
        return self.keys.get("file")

    def read(self, path: Path, output: Output) -> Found:
        """The output's value, with NaN for each mark of a missing one."""
        keys = self.keys
        is_list = "reduce" in keys or "span" in keys
        found = self.rule.read(path, output._replace(shape=ANY_LENGTH) if is_list else output)
        if not is_list and "missing" not in keys:
            return found
        values = numbers(f"{path}, {found.place}", np.asarray(found.value, object))
        values[np.isin(values, keys.get("missing", ())) | (np.abs(values) >= NO_VALUE)] = np.nan
        if "span" in keys and found.positions is not None:
            values = shaped(_on_grid(path, keys, found.positions, values, output.size), output)
        if "reduce" not in keys:
            return found._replace(value=values)
        if not values.size:
            raise InputError(f"{path}, {found.place} has no value to reduce")
        place = f"{found.place}, the {keys['reduce']} of {values.size}"
        return Found(REDUCTIONS[keys["reduce"]](values), place, found.line)


Sources = Mapping[str, Source | None]
"""Each output's source, by name. None is for one that the level never gives."""


def sources_of(tables: object) -> Sources:
    """Check a user's `outputs`. The keys that declare an output are left to the study."""
    if tables is None:
        return {}
    if not isinstance(tables, Mapping):
        raise InputError(f'outputs is {tables!r}; give tables, as in {{"drag": {{"label": "Cd"}}}}')
    sources: dict[str, Source | None] = {}
    for name, table in tables.items():
        if table is False:
            sources[name] = None
        elif not isinstance(table, Mapping):
            raise InputError(
                f"outputs.{name} is {table!r}; give a table, or false if this level never gives it"
            )
        else:
            check_keys(f"outputs.{name}", table, READING_KEYS + DECLARING_KEYS)
            if not table.keys().isdisjoint(READING_KEYS):
                sources[name] = _source(f"outputs.{name}", table)
    return sources


def split_outputs(given: OutputsArgument) -> tuple[OutputsArgument, Sources]:
    """A study's `outputs` without the keys that say where they are read, and what those say."""
    if not isinstance(given, Mapping):
        return given, {}
    tables = {name: table for name, table in given.items() if isinstance(table, Mapping)}
    declared = {
        name: {key: value for key, value in table.items() if key in DECLARING_KEYS}
        for name, table in tables.items()
    }
    for name, table in tables.items():  # A curve that is read over a span has that for its axis.
        if isinstance(table.get("axis"), Mapping) and "span" in table:
            declared[name]["axis"] = {"span": table["span"], **table["axis"]}
    return {**given, **declared}, sources_of(tables)


def check_sources(sources: Sources, outputs: Outputs) -> None:
    """Raise unless they fit the study's outputs."""
    shapes = {output.name: output.shape for output in outputs}
    for name, source in sources.items():
        if name not in shapes:
            raise InputError(
                f"outputs has {name!r}, but the study's outputs are {names_of(outputs)}; name it"
                " there too"
            )
        keys = {} if source is None else source.keys
        if "span" in keys and len(shapes[name]) != 1:
            raise InputError(f"outputs.{name} has a span, so it needs a shape such as [100]")
        if shapes[name] and (key := next((k for k in ("reduce", "index") if k in keys), None)):
            raise InputError(f"outputs.{name} has a shape, but {key} gives one number; remove one")
    if all(sources.get(name, "given") is None for name in shapes):
        raise InputError("outputs are all false, so this level would give nothing")


def rules_of(sources: Sources, outputs: Outputs) -> Rules:
    """Each output's rule, as the journal keeps it."""
    given = {name: source and source.keys for name, source in sources.items()}
    return {output.name: given.get(output.name, RuleKeys()) for output in outputs}


def inner_path(place: str, name: object) -> str:
    """A user's name for something in the run's folder, with forward slashes."""
    path = PurePath(_text(place, os.fspath(name) if isinstance(name, os.PathLike) else name))
    if path.anchor or ".." in path.parts or not path.parts:
        raise InputError(
            f"{place} is {name!r}; use a name inside the run's folder, which no other run shares"
        )
    return path.as_posix()


def _source(place: str, table: Mapping[str, object]) -> Source:
    keys = _checked_keys(place, table)
    kinds = [key for key in KINDS if key in keys]
    if len(kinds) > 1:
        raise InputError(f"{place} has both {kinds[0]} and {kinds[1]}; keep one")
    if "against" in keys or "span" in keys:
        _check_curve(place, keys)
    for option, kind in OPTIONS.items():
        if option in keys and kind not in keys:
            raise InputError(f"{place}.{option} goes with a {kind}; add one, or remove it")
    if "reduce" in keys and (other := next((k for k in ("index", "span") if k in keys), None)):
        raise InputError(f"{place} has both reduce and {other}; keep one")
    try:
        return Source(_rule(keys), keys)
    except InputError as error:
        raise InputError(f"{place}.{error}") from None


def _rule(keys: RuleKeys) -> Rule:
    if "label" in keys:
        return Label(keys["label"], keys.get("index"))
    if "column" in keys:
        return Column(keys["column"], keys.get("against"), keys.get("after"))
    if "pattern" in keys:
        return Pattern(keys["pattern"])
    return JsonKey(keys["key"]) if "key" in keys else WholeFile()


def _checked_keys(place: str, table: Mapping[str, object]) -> RuleKeys:
    checks: dict[str, Callable[[str, object], object]] = {
        "file": inner_path,
        "column": _column,
        "against": _column,
        "index": lambda name, value: whole(name, value, 1),
        "span": lambda name, value: list(span(name, value)),
        "missing": _marks,
    }
    given = (key for key in READING_KEYS if key in table)
    keys = {key: checks.get(key, _text)(f"{place}.{key}", table[key]) for key in given}
    if (how := str(keys.get("reduce", "max"))) not in REDUCTIONS:
        raise InputError(f"{place}.reduce is {how!r}; {suggestion(how, REDUCTIONS)}")
    return cast(RuleKeys, keys)


def _check_curve(place: str, keys: RuleKeys) -> None:
    if missing := [key for key in ("column", "against", "span") if key not in keys]:
        raise InputError(f"{place}.{missing[0]} is missing; a curve needs column, against and span")
    if isinstance(keys["column"], str) != isinstance(keys["against"], str):
        raise InputError(f"{place} has a heading and a position; give both columns in one way")


def _on_grid(path: Path, keys: RuleKeys, positions: Floats, values: Floats, size: int) -> Floats:
    """A curve at evenly spaced positions. Any mesh or time step then gives one shape."""
    steps, column = np.diff(positions), f"{path}: column {keys['against']!r}"
    order = np.argsort(positions, kind="stable") if np.any(steps > 0) else slice(None, None, -1)
    is_monotone = np.all(steps >= 0) or np.all(steps <= 0)
    positions, values = positions[order], values[order]
    twice = np.flatnonzero((np.diff(positions) == 0) & (np.diff(values) != 0))
    if len(twice) and not is_monotone:
        first, second = values[twice[0] : twice[0] + 2]
        raise InputError(f"{column} has {positions[twice[0]]:g} twice, with {first} and {second}")
    low, high = sorted(keys["span"])
    if not max(positions[0] - low, high - positions[-1]) <= ROUNDING * (high - low):
        raise InputError(
            f"{column} runs from {positions[0]:g} to {positions[-1]:g}, short of the span,"
            f" {low:g} to {high:g}"
        )
    return np.interp(np.linspace(keys["span"][0], keys["span"][1], size), positions, values)


def _marks(place: str, marks: object) -> list[float]:
    return [finite(place, mark) for mark in (marks if isinstance(marks, list | tuple) else [marks])]


def _column(place: str, value: object) -> str | int:
    return _text(place, value) if isinstance(value, str) else whole(place, value, 1)


def _text(place: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise InputError(f"{place} is {value!r}; use some text, in quotes")
    return value
