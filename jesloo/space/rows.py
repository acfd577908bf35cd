"""From a user's points to a column for each input. A saved emulator holds this text too."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jesloo._support.errors import InputError


# The saved text starts here.
def columns_of(name: str, points: Any, inputs: Mapping[str, Sequence[str]]) -> list[Any]:
    """Each input's values, by name wherever the points have names, and otherwise in order.

    `inputs` has each one's choices, or none for a number. A choice comes back as its position, and
    a number as it was given.
    """
    if (labels := _labels(points, list(inputs))) is not None:
        columns, has_names = _named_columns(name, points, labels, list(inputs)), True
    elif _has_named_rows(points, list(inputs)):
        rows = [columns_of(name, row, inputs) for row in points]
        return [list(column) for column in zip(*rows, strict=True)]
    else:
        table = _table(name, points, list(inputs))
        columns = [table[..., at] for at in range(len(inputs))]
        has_names = table.dtype.kind in "OU" and any(isinstance(cell, str) for cell in table.flat)
    return [
        _positions(key, choices, column, has_names) if choices else column
        for (key, choices), column in zip(inputs.items(), columns, strict=True)
    ]


def position_of(name: str, choices: Sequence[str], value: object) -> int:
    """The position of the choice that a value names. `2.0` names `"2"`, and `True` `"true"`."""
    if (position := _named_position(choices, value)) is None:
        raise InputError(f"{name} is {value!r:.80}, which is not a choice; use one of {choices}")
    return position


def row_labels(values: Any) -> list[object] | None:
    """The index of a pandas frame or column, or of a dictionary's first such column."""
    for each in values.values() if isinstance(values, Mapping) else [values]:
        if hasattr(each, "loc") and hasattr(each, "index"):
            return list(each.index)
    return None


def _labels(points: Any, names: list[str]) -> list[object] | None:
    if isinstance(points, Mapping):
        return list(points)
    # Arrow's tables; pandas' and Polars' frames; and named tuples.
    for attribute in ("column_names", "columns", "_fields"):
        if hasattr(points, attribute):
            return list(getattr(points, attribute))
    if isinstance(points, np.ndarray | np.void):
        return None if points.dtype.names is None else list(points.dtype.names)
    labels = row_labels(points) or []  # A pandas row, or else a column.
    is_row = len(names) > 1 and any(isinstance(label, str) for label in labels)
    return labels if is_row or names[0] in labels else None


def _has_named_rows(points: Any, names: list[str]) -> bool:
    kinds = {type(row): row for row in points} if isinstance(points, list | tuple) else {}
    return any(_labels(row, names) is not None for row in kinds.values())


def _named_columns(name: str, points: Any, labels: list[object], names: list[str]) -> list[Any]:
    if missing := [column for column in names if column not in labels]:
        raise InputError(f"{name} has no column {missing[0]!r}; it needs {names}")
    if twice := [column for column in names if labels.count(column) > 1]:
        raise InputError(f"{name} has two columns called {twice[0]!r}; rename or remove one")
    columns = [points[labels.index(key) if isinstance(points, tuple) else key] for key in names]
    indexes = list(filter(None, map(row_labels, columns))) if isinstance(points, Mapping) else []
    if any(index != indexes[0] for index in indexes):
        raise InputError(f"{name} has columns whose indexes differ; make them one data frame")
    return columns


def _table(name: str, points: Any, names: list[str]) -> Any:
    """Unnamed points as an array whose last axis holds the inputs."""
    if isinstance(points, list | tuple):
        table: Any = np.ma.array(points, object).filled(np.nan)
    else:
        table = points if hasattr(points, "__array_namespace__") else np.asanyarray(points)
    if table.shape == (0,):
        return table.reshape(0, len(names))
    if len(names) == 1 and table.ndim < 2 and table.shape != (1,):
        return table[..., None]
    if table.shape[-1:] != (len(names),):
        raise InputError(
            f"{name} has shape {table.shape}; give a row for each point, with the {len(names)}"
            f" columns {names}"
        )
    return table


def _positions(name: str, choices: Sequence[str], values: Any, has_names: bool) -> Any:
    """Numbers are positions, unless some choices are numbers too, or are true and false.

    Then they are names, if the points have names. In a bare array they may be either.
    """
    if hasattr(values, "at") and not hasattr(values, "loc"):  # JAX's arrays hold positions.
        return values
    cells: Any = np.ma.array(values, object).filled(np.nan)
    distinct = [cell for _, cell in {(type(cell), cell) for cell in cells.flat}]
    has_numerals = any(isinstance(_folded(choice), float) for choice in choices)
    if not any(isinstance(cell, str | bool | np.bool_) for cell in distinct):
        named = [_named_position(choices, cell) for cell in distinct]
        may_be_positions = not has_names and all(cell in range(len(choices)) for cell in distinct)
        if not has_numerals or (may_be_positions and None in named):
            return cells
        if may_be_positions and named != distinct:
            raise InputError(
                f"{name} has {sorted(distinct)}, which may be names in {choices}, or positions"
                " among those; give the names as text, or a dictionary such as run.inputs"
            )
    places = {cell: position_of(name, choices, cell) for cell in distinct}
    return np.reshape([float(places[cell]) for cell in cells.flat], cells.shape)


def _named_position(choices: Sequence[str], value: object) -> int | None:
    if isinstance(value, str) and value in choices:
        return choices.index(value)
    alike = [at for at, choice in enumerate(choices) if _folded(choice) == _folded(value)]
    return alike[0] if len(alike) == 1 else None


def _folded(value: object) -> float | str:
    """What a name has in common with any other spelling of it."""
    text = str(value).strip().casefold()
    try:
        number = float({"true": "1", "false": "0"}.get(text, text))
    except ValueError:
        return text
    return number if np.isfinite(number) else text
