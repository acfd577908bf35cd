"""Check what a simulator returns, or a user tells, against a study's outputs."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jesloo._support.checks import amounts, numbers, outputs_at
from jesloo._support.errors import InputError
from jesloo.space.outputs import (
    Output,
    Outputs,
    by_name,
    is_one_number,
    names_of,
    output_index,
    unnamed,
    wrong_names,
    wrong_shape,
)
from jesloo.space.rows import row_labels
from jesloo.study.records.values import NOTHING, Rejected, Value

LONGEST_TEXT = 10_000  # Of a value that is kept as its `repr`.
# Solvers write a number this large where they have none, as for a probe outside the mesh.
NO_VALUE = 1e300


class Returned(NamedTuple):
    """One run's result. It has failed if it has no outputs."""

    outputs: Mapping[str, Value] = NOTHING
    rejected: Mapping[str, Rejected] = NOTHING
    """What fits no output, kept so that it is not lost."""
    reason: str = ""
    """Why the run failed, or why anything was rejected."""
    mistaken: bool = False
    """Whether a name, a shape or a type was wrong, as is likely to be so on every run."""


def checked(outputs: Outputs, returned: object) -> Returned:
    """A simulator's outputs, less any that is absent, None or not finite. It raises nothing."""
    if returned is None:
        return Returned(reason="it returned None")
    if (given := by_name(outputs, returned)) is None:
        if _is_a_failure(returned):
            return Returned(reason=f"its result was {returned}")
        rejected = {"result": _kept(returned)}
        return Returned(rejected=rejected, reason=unnamed(outputs, returned), mistaken=True)
    found: dict[str, Value] = {}
    names, gaps = names_of(outputs), []
    rejected = {name: _kept(value) for name, value in given.items() if name not in names}
    mistakes = [wrong_names(outputs, given)] if rejected else []
    for output in outputs:
        value = given.get(output.name)
        if isinstance(value, float) and not output.shape:  # The usual case, which must be quick.
            found |= {output.name: float(value)} if abs(value) < NO_VALUE else {}
            continue
        try:
            values = _shaped(outputs, output, value)
        except InputError as error:
            mistakes.append(str(error))
            rejected[output.name] = _kept(value)
            continue
        if (finite := np.abs(values) < NO_VALUE).all():
            found[output.name] = values if output.shape else values.item()
        elif finite.any():
            gaps.append(
                f"{output.name} is not finite at {np.sum(~finite)} of its {output.size} values"
            )
            rejected[output.name] = values
    reason = "; ".join(mistakes + gaps) or ("" if found else _no_result(outputs, given))
    return Returned(outputs=found, rejected=rejected, reason=reason, mistaken=bool(mistakes))


def told(outputs: Outputs, y: object) -> Returned:
    """`checked`, for a user who still holds the values. So a mistake is refused."""
    returned = checked(outputs, math.nan if y is None else y)
    if returned.mistaken:
        raise InputError(returned.reason)
    return returned


def told_errors(outputs: Outputs, se: Any, x: object, count: int) -> list[dict[str, float]]:
    """Each of `count` runs' standard errors, by name. `x` may give their order."""
    if se is None:
        return [{}] * count
    if not isinstance(se, Mapping) and len(outputs) > 1:
        raise InputError(f"se is {se!r:.80}; give a dictionary, by the names {names_of(outputs)}")
    columns = {}
    for name, values in (se if isinstance(se, Mapping) else {outputs[0].name: se}).items():
        if outputs[output_index(outputs, name, "a name in se")].shape:
            raise InputError(f"se is given for {name}, which is an array; set noise on its level")
        columns[name] = amounts("se", in_order_of(x, "se", values), count, may_lack=True)
    rows = ({name: column[row] for name, column in columns.items()} for row in range(count))
    return [{name: error for name, error in row.items() if error is not None} for row in rows]


def told_rows(outputs: Outputs, x: object, points: NDArray[np.float64], y: Any) -> list[Returned]:
    """The results at some points, from a column for each output or from a result for each point."""
    if isinstance(y, list | tuple) and any(isinstance(row, Mapping) for row in y):
        if len(y) != len(points):
            raise InputError(f"y has {len(y)} results, but x has {len(points)} points")
        return [told(outputs, row) for row in y]
    columns = _columns(outputs, x, points, y)
    rows = ({name: column[row] for name, column in columns.items()} for row in range(len(points)))
    return [checked(outputs, row) for row in rows]


def column_of(
    output: Output, x: object, points: NDArray[np.float64], y: Any
) -> NDArray[np.float64]:
    """One output at some points, from its own column or from a table that has others too."""
    if isinstance(y, list | tuple) and y and all(isinstance(row, Mapping) for row in y):
        y = [row.get(output.name, np.full(output.shape, np.nan)) for row in y]
    if isinstance(y, Mapping) and output.name not in y:
        raise InputError(f"y has {list(y)}, but not the output {output.name!r}")
    if isinstance(y, Mapping) or output.name in list(getattr(y, "columns", ())):
        y = y[output.name]
    return _column(output, points, in_order_of(x, output.name, y))


def in_order_of(x: object, name: str, values: Any) -> Any:
    """A pandas column in the order of the points, if those have an index too."""
    rows, labels = row_labels(x), row_labels(values)
    if rows is None or labels is None or rows == labels or len(labels) == 1:
        return values
    # A column that was computed from the rows as they stand has a plain index.
    is_plain = labels == list(range(len(labels)))
    if is_plain or set(rows) != set(labels) or len(set(rows)) < max(len(rows), len(labels)):
        raise InputError(
            f"x and {name} have different indexes, so they may pair up in two ways; pass"
            f" {name}.loc[x.index] to pair them by index, or {name}.to_numpy() by position"
        )
    return values.loc[rows]


def _columns(
    outputs: Outputs, x: object, points: NDArray[np.float64], y: Any
) -> dict[str, NDArray[np.float64]]:
    """Each output that `y` has, with a row for each point. A data frame may have other columns."""
    names = names_of(outputs)
    if in_frame := [name for name in names if name in list(getattr(y, "columns", ()))]:
        y = {name: y[name] for name in in_frame}
    if not isinstance(y, Mapping) and len(outputs) > 1:
        raise InputError(f"y is {y!r:.80}; it must be a dictionary of {names}, a column for each")
    given = y if isinstance(y, Mapping) else {names[0]: y}
    if mistake := wrong_names(outputs, given):
        raise InputError(mistake)
    return {
        output.name: _column(output, points, in_order_of(x, output.name, given[output.name]))
        for output in outputs
        if given.get(output.name) is not None or not isinstance(y, Mapping)
    }


def _column(output: Output, points: NDArray[np.float64], y: Any) -> NDArray[np.float64]:
    if not output.shape:
        return outputs_at(points, y, output.name)
    values, shape = numbers(output.name, y), (len(points), *output.shape)
    if wrong_shape(output._replace(shape=shape), values.shape):
        raise InputError(
            f"{output.name} has shape {values.shape}, but for the {len(points)} points of x it must"
            f" have shape {shape}"
        )
    return values.reshape(shape)


def _shaped(outputs: Outputs, output: Output, value: Any) -> NDArray[np.float64]:
    """A single NaN may stand for a whole array."""
    values = _numbers(value)
    if values is not None and values.size == 1 and not (np.abs(values) < NO_VALUE).any():
        return values
    if is_one_number(outputs) and (values is None or values.size != 1):
        raise InputError(f"the result is {value!r:.80}; it must be one real number")
    if values is None:
        raise InputError(f"{output.name} is {value!r:.80}; it must hold only real numbers")
    if mistake := wrong_shape(output, values.shape):
        raise InputError(mistake)
    return values.reshape(output.shape)


def _numbers(value: Any) -> NDArray[np.float64] | None:
    with suppress(InputError):
        if not isinstance(value, str | bytes):
            return numbers("the result", value)
    return None


def _kept(value: object) -> Rejected:
    if (values := _numbers(value)) is None or not np.isfinite(values).any():
        return repr(value)[:LONGEST_TEXT]
    return values if values.ndim else values.item()


def _is_a_failure(y: object) -> bool:
    values = _numbers(y)
    return values is not None and values.ndim == 0 and not np.isfinite(values)


def _no_result(outputs: Outputs, given: Mapping[str, object]) -> str:
    if is_one_number(outputs) and (value := _numbers(given.get(outputs[0].name))) is not None:
        return f"its result was {value.flat[0]}"
    return f"it gave no finite value of {' or '.join(names_of(outputs))}"
