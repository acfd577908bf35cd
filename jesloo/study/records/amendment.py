"""What an amendment may change of a study's description, so that every run still counts."""

from collections.abc import Mapping, Sequence

import numpy as np

from jesloo._support.checks import finite
from jesloo._support.errors import InputError
from jesloo.space.choices import Choice
from jesloo.space.inputs import Given, Input
from jesloo.space.outputs import outputs_of
from jesloo.space.space import Space
from jesloo.study.records.description import Description, space_of
from jesloo.study.records.events import AmendEvent
from jesloo.study.records.ledger import Ledger
from jesloo.study.records.results import Result
from jesloo.study.records.returned import Returned, checked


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
    before, was = dict(zip(ledger.space.names, ledger.space.inputs, strict=True)), {}
    points = np.reshape([run.x for run in ledger.runs], (-1, len(before)))
    for entry in space.inputs:
        if (old := before.get(entry.name)) is not None:
            values = np.unique(points[:, ledger.space.names.index(entry.name)])
            _check_input(old, entry, list(map(old.given, values.tolist())))
        elif ledger.runs:
            table = inputs.get(entry.name) if isinstance(inputs, Mapping) else None
            was[entry.name] = _earlier_value(entry, table)
    is_same = (
        _extent(space) == _extent(ledger.space) and len(description["levels"]) == ledger.levels
    )
    return AmendEvent(event="amend", settings=description, was=was, era=ledger.era + (not is_same))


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


def _check_outputs(ledger: Ledger, description: Description) -> None:
    shapes = {output.name: output.shape for output in outputs_of(description["outputs"])}
    for output in ledger.outputs:
        if output.name not in shapes:
            raise InputError(
                f"outputs lacks {output.name}, and an output cannot be removed; give it weight 0"
            )
        if shapes[output.name] != output.shape:
            raise InputError(
                f"outputs.{output.name} has another shape than its runs; use a new name for it"
            )


def _check_input(old: Input, new: Input, values: list[Given]) -> None:
    """Raise unless the `values` that runs have had mean the same under the new input."""
    place = f"inputs.{new.name}"
    if values and bool(old.choices) != bool(new.choices):
        raise InputError(f"{place} cannot change between a number and a choice, as it has runs")
    if old.unit not in ("", new.unit) and new.unit and (old.low, old.high) != (new.low, new.high):
        raise InputError(
            f"{place} has another unit and another range, but its runs are in {old.unit}, and"
            " nothing is converted; keep that unit"
        )
    if isinstance(old, Choice) and isinstance(new, Choice):
        for name in map(str, values):
            if name not in new.choices:
                raise InputError(f"{place} lacks {name}, which has runs; put it back")
            if not old.properties[name].items() <= new.properties[name].items():
                raise InputError(
                    f"{place} has other properties for {name} than its runs had; put them back, and"
                    " give the new ones to a new choice"
                )
    _check_values(new, values)


def _check_values(entry: Input, values: list[Given]) -> None:
    column = np.array(list(map(entry.number, values)), float)
    for wrong, cause in entry.faults(column, as_runs=True):
        if wrong.any():
            raise InputError(
                f"a run has {entry.name} = {values[wrong.argmax()]}, and must still count, but"
                f" {cause}"
            )


def _earlier_value(entry: Input, table: object) -> Given:
    place = f"inputs.{entry.name}.was"
    if isinstance(table, Mapping) and "was" in table:
        value = table["was"] if entry.choices else finite(place, table["was"])
    elif entry.is_fixed:
        value = entry.given(entry.low)
    else:
        raise InputError(f"{place} is missing; give the value that the earlier runs had")
    _check_values(entry, [value])
    return entry.given(entry.number(value))
