"""What an amendment may change of a study's description, so that every run still counts."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from jesloo._support.checks import finite
from jesloo._support.errors import InputError
from jesloo.space.choices import Choice
from jesloo.space.inputs import Given, Input, one_value
from jesloo.space.outputs import names_of, outputs_of
from jesloo.space.space import Space
from jesloo.study.records.description import Description, space_of
from jesloo.study.records.events import AmendEvent
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.results import Result
from jesloo.study.records.returned import Returned, checked
from jesloo.study.records.runs import Run


def amend_event(ledger: Ledger, description: Description, inputs: object) -> AmendEvent:
    """The event for a new description. `inputs` are the user's own, which hold any `was`."""
    space = space_of(description)
    for key in ("seed", "measure_costs"):
        if description.get(key) != (stored := ledger.description.get(key)):
            raise InputError(f"{key} cannot be amended; put {stored!r} back")
    _check_levels(ledger, description)
    _check_outputs(ledger, description)
    if lacking := [name for name in ledger.space.names if name not in space.names]:
        raise InputError(f"inputs lacks {lacking[0]}, and an input cannot be removed; put it back")
    _check_order("inputs", ledger.space.names, space.names)
    check_earlier_values(ledger, inputs)
    counting = [run for run in ledger.runs if not _is_withdrawn(ledger, run)]
    for old, new in zip(ledger.space.inputs, space.inputs, strict=False):
        _check_input(old, new, ledger.runs)
        _check_values(new, [run.inputs[new.name] for run in counting], as_runs=True)
    gained = space.inputs[len(ledger.space.inputs) :] if ledger.runs else []
    was = {entry.name: _earlier_value(entry, inputs) for entry in gained}
    is_same = (
        _extent(space) == _extent(ledger.space) and len(description["levels"]) == ledger.levels
    )
    return AmendEvent(event="amend", settings=description, was=was, era=ledger.era + (not is_same))


def check_earlier_values(ledger: Ledger, inputs: object) -> None:
    """Raise if a user's `inputs` now give another `was` than the runs were given."""
    for entry in (entry for entry in ledger.space.inputs if entry.name in ledger.was):
        stored = ledger.was[entry.name]
        if (given := _earlier_value(entry, inputs, stored)) != stored:
            raise InputError(
                f"inputs.{entry.name}.was is {given!r}, but the earlier runs were stored with"
                f" {stored!r}; put that back, or correct the export and tell it to a new study"
            )


def outdated_runs(ledger: Ledger, event: AmendEvent) -> list[int]:
    """The withdrawn runs that await a result outside an amendment's bounds. Nobody wants those."""
    space, pending = space_of(event["settings"]), map(ledger.run, sorted(ledger.pending))
    withdrawn = (run for run in pending if _is_withdrawn(ledger, run))
    return [
        run.id for run in withdrawn if not space.contains(space.point(event["was"] | run.inputs))
    ]


def results_gained(ledger: Ledger, adopted: Sequence[Result], before: Space) -> list[Result]:
    """What an amended `ledger` gains: values that had no output, and runs of an earlier space."""
    results = []
    for run in ledger.runs:
        kept = {name: value for name, value in run.rejected.items() if name in ledger.gained}
        if kept and run.status == "finished" and (found := checked(ledger.outputs, kept).outputs):
            results.append(Result("", Returned(found), id=run.id))
    return results + [
        result._replace(x=ledger.space.point(ledger.was | before.named(result.x)))
        for result in adopted
        if result.x is not None
    ]


def _is_withdrawn(ledger: Ledger, run: Run) -> bool:
    return run.id in ledger.cancelled or (
        run.status == "pending" and ledger.withdrawals[run.id] > 0
    )


def _check_order(place: str, old: Sequence[str], new: Sequence[str]) -> None:
    if list(new[: len(old)]) != list(old[: len(new)]):
        raise InputError(
            f"{place} has the order {list(new)}, but simulators go by positions, and those of"
            f" {list(old)} cannot move; keep that order, and put anything new last"
        )


def _check_unit(place: str, old: str, new: str) -> None:
    if old and new and old != new:
        raise InputError(
            f"{place} is in {new}, but its runs are in {old}, and nothing is converted; keep that"
            " unit. If it was only mistyped, remove it in an amendment of its own first"
        )


def _extent(space: Space) -> object:
    """All that decides where runs go, and what a point means."""
    inputs = [
        {key: value for key, value in entry.description().items() if key != "unit"}
        | {"choices": entry.choices}
        for entry in space.inputs
    ]
    return space.names, inputs, space.correlations


def _check_levels(ledger: Ledger, description: Description) -> None:
    old, new = ledger.description["levels"], description["levels"]
    if len(new) < len(old):
        raise InputError(f"a level cannot be removed, and this study has {len(old)}; put it back")
    for number, (ours, theirs) in enumerate(zip(old, new, strict=False), start=1):
        is_other = ours["cost"] != theirs["cost"] and not ours["cost_varies"]
        if len(new) > len(old) and (is_other or ours.get("name") not in (None, theirs.get("name"))):
            raise InputError(
                f"level {number} has another cost or name, as if the new level went below it, but a"
                " new level goes on top. If it does, make that change in an amendment of its own"
            )
        if ours["noise"] != "none" and theirs["noise"] == "none":
            raise InputError(f"level {number} has noise, and its replicates need that; put it back")
    for (a, ours), (b, theirs) in combinations(enumerate(old), 2):
        lower, upper = ours.get("name", ""), theirs.get("name", "")
        has_moved = lower != upper and (lower == new[b].get("name") or upper == new[a].get("name"))
        if has_moved or (ours["cost"] < theirs["cost"] and new[a]["cost"] > new[b]["cost"]):
            raise InputError(
                f"levels {a + 1} and {b + 1} have changed places, by their costs or names, but a"
                " run stays on its level; keep their order"
            )


def _check_outputs(ledger: Ledger, description: Description) -> None:
    outputs = {output.name: output for output in outputs_of(description["outputs"])}
    for old in ledger.outputs:
        place = f"outputs.{old.name}"
        if (new := outputs.get(old.name)) is None:
            raise InputError(
                f"outputs lacks {old.name}, and an output cannot be removed; give it weight 0"
            )
        if new.shape != old.shape:
            raise InputError(f"{place} has another shape than its runs; use a new name for it")
        if any(old.name in run.outputs for run in ledger.runs):
            _check_unit(place, old.unit, new.unit)
            if old.axis and new.axis:
                _check_unit(f"{place}.axis", old.axis.unit, new.axis.unit)
                if old.axis.span != new.axis.span:
                    raise InputError(
                        f"{place} has another span than its runs; use a new name for it"
                    )
    _check_order("outputs", names_of(ledger.outputs), list(outputs))


def _check_input(old: Input, new: Input, runs: Sequence[Run]) -> None:
    """Raise unless the values that runs have had mean the same under the new input."""
    place, values = f"inputs.{new.name}", list(dict.fromkeys(run.inputs[new.name] for run in runs))
    if values and bool(old.choices) != bool(new.choices):
        raise InputError(f"{place} cannot change between a number and a choice, as it has runs")
    if values:
        _check_unit(place, old.unit, new.unit)
    if isinstance(old, Choice) and isinstance(new, Choice):
        for name in map(str, values):
            if name not in new.choices:
                raise InputError(f"{place} lacks {name}, which has runs; put it back")
            if not old.properties[name].items() <= new.properties[name].items():
                raise InputError(
                    f"{place} has other properties for {name} than its runs had; put them back, and"
                    " give the new ones to a new choice"
                )
        _check_order(place, old.choices, new.choices)
    _check_values(new, values, as_runs=False)


def _check_values(entry: Input, values: list[Given], as_runs: bool) -> None:
    column = np.array(list(map(entry.number, values)), float)
    for wrong, cause in entry.faults(column, as_runs):
        if wrong.any():
            raise InputError(
                f"a run has {entry.name} = {values[wrong.argmax()]}, and must still count, but"
                f" {cause}"
            )


def _earlier_value(entry: Input, inputs: object, default: Given | None = None) -> Given:
    """What a user's `inputs` say that an input was, in the runs from before it was gained."""
    place = f"inputs.{entry.name}.was"
    table = inputs.get(entry.name) if isinstance(inputs, Mapping) else None
    if isinstance(table, Mapping) and "was" in table:
        value = (one_value if entry.choices else finite)(place, table["was"])
    elif default is not None:
        return default
    elif entry.is_fixed:
        value = entry.given(entry.low)
    else:
        raise InputError(f"{place} is missing; give the value that the earlier runs had")
    _check_values(entry, [value], as_runs=default is None)
    return entry.given(entry.number(value))
