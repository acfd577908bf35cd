"""A study's outputs: their names, shapes and weights, and how a result is matched with them."""

import math
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple, TypedDict

import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike, NDArray

from jesloo._support.arrays import on_host
from jesloo._support.checks import amount, check_keys, finite, span, text, whole
from jesloo._support.errors import InputError

MOST_OUTPUTS = 200
MOST_VALUES = 10**7  # In one array.
# Each mode has an emulator of its own. A budget of expensive runs can seldom inform more than this.
DEFAULT_MODES = 20
MOST_MODES = 200
DECLARING_KEYS = ("shape", "weight", "modes", "low", "high", "unit", "axis")


class Axis(NamedTuple):
    """What a curve runs along. Its elements are evenly spaced over the `span`."""

    name: str
    span: tuple[float, float]
    unit: str


class Output(NamedTuple):
    """One output. A number has the shape `()`."""

    name: str
    shape: tuple[int, ...] = ()
    weight: float = 1.0
    modes: int = 1
    """The most channels that it takes."""
    low: float = -math.inf
    high: float = math.inf
    unit: str = ""
    axis: Axis | None = None

    def bounds(self, dtype: DTypeLike = float) -> Array | None:
        """`low` and `high` as the core takes them; None if it has neither."""
        ends = np.array([self.low, self.high], dtype)
        return on_host(ends) if np.isfinite(ends).any() else None

    def clipped(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """The nearest values that it can take."""
        return np.clip(values, self.low, self.high)

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class OutputDescription(TypedDict, total=False):
    """An output as the journal and `Study.outputs` give it. Only an array has `modes`."""

    shape: list[int]
    weight: float
    modes: int
    low: float
    high: float
    unit: str
    axis: dict[str, object]


Outputs = tuple[Output, ...]
OutputsArgument = Mapping[str, object] | list[str] | tuple[str, ...] | None

UNNAMED: Outputs = (Output("y"),)


def outputs_of(given: object) -> Outputs:
    """Check a user's `outputs`: a list of names, or a table for each name."""
    if given is None:
        return UNNAMED
    if not isinstance(given, Mapping | list | tuple) or not given:
        raise InputError(
            f'outputs is {given!r}; give their names, as in ["lift", "drag"], or a table for each,'
            ' as in {"lift": {}, "pressure": {"shape": [120]}}'
        )
    if len(given) > MOST_OUTPUTS:
        raise InputError(
            f"there are {len(given)} outputs, and the limit is {MOST_OUTPUTS}; use an array"
        )
    for name in given:
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"outputs has the name {name!r}; use text")
        if list(given).count(name) > 1:
            raise InputError(f"outputs has {name!r} twice")
    tables = given if isinstance(given, Mapping) else dict.fromkeys(given)
    outputs = tuple(_parse(name, entry) for name, entry in tables.items())
    if not any(output.weight for output in outputs):
        raise InputError("every output has weight 0, so nothing would choose the runs; raise one")
    return outputs


def description_of(outputs: Outputs) -> dict[str, OutputDescription]:
    """What `outputs_of` turns back into the same."""
    described = {}
    for output in outputs:
        described[output.name] = OutputDescription(shape=list(output.shape), weight=output.weight)
        if output.shape:
            described[output.name]["modes"] = output.modes
        if math.isfinite(output.low):
            described[output.name]["low"] = output.low
        if math.isfinite(output.high):
            described[output.name]["high"] = output.high
        if output.unit:
            described[output.name]["unit"] = output.unit
        if axis := output.axis:
            described[output.name]["axis"] = axis._asdict() | {"span": list(axis.span)}
    return described


def names_of(outputs: Outputs) -> list[str]:
    return [output.name for output in outputs]


def is_one_number(outputs: Outputs) -> bool:
    """Whether a run's result is a single number, which then needs no name."""
    return len(outputs) == 1 and not outputs[0].shape


def unflattened(outputs: Outputs, values: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
    """Each output, from all their values end to end."""
    parts = np.split(values, np.cumsum([output.size for output in outputs[:-1]], dtype=int))
    pairs = zip(outputs, parts, strict=True)
    return {output.name: part.reshape(output.shape) for output, part in pairs}


def output_index(outputs: Outputs, name: object, argument: str = "output") -> int:
    """The position of the output that a user asks about. An only one need not be named."""
    names = names_of(outputs)
    if name is None and len(names) == 1:
        return 0
    if name is None:
        raise InputError(f"there are several outputs; give {argument}, as one of {names}")
    if not isinstance(name, str) or name not in names:
        raise InputError(f"{argument} is {name!r}, but the outputs are {names}")
    return names.index(name)


def channels_of(outputs: Outputs, index: int) -> slice:
    """Where an output's channels are, among those of them all."""
    first = channel_count(outputs[:index])
    return slice(first, first + outputs[index].modes)


def channel_count(outputs: Outputs) -> int:
    return sum(output.modes for output in outputs)


def _parse(name: str, entry: object) -> Output:
    place = f"outputs.{name}"
    entry = {} if entry is None else entry
    if not isinstance(entry, Mapping):
        raise InputError(f'{place} is {entry!r}; give a table, such as {{}} or {{"shape": [120]}}')
    check_keys(place, entry, DECLARING_KEYS)
    sides = entry.get("shape", ())
    sides = [sides] if isinstance(sides, Integral) else sides
    if not isinstance(sides, list | tuple):
        raise InputError(f"{place}.shape is {sides!r}; give a list, such as [120] or [32, 64]")
    shape = tuple(whole(f"a side of {place}.shape", side, 1) for side in sides)
    if (size := math.prod(shape)) > MOST_VALUES:
        raise InputError(f"{place} has {size:,} values, and the limit is {MOST_VALUES:,}")
    if "modes" in entry and not shape:
        raise InputError(f"{place} has modes, which are for arrays; give its shape too")
    modes = whole(f"{place}.modes", entry.get("modes", DEFAULT_MODES), 1, MOST_MODES)
    weight = amount(f"{place}.weight", entry.get("weight"))
    low, high = (
        end if entry.get(key, end) in (end, None) else finite(f"{place}.{key}", entry[key])
        for key, end in (("low", -math.inf), ("high", math.inf))
    )
    if low >= high:
        raise InputError(f"{place} has low {low} and high {high}; low must be the lower")
    return Output(
        name=name,
        shape=shape,
        weight=1.0 if weight is None else weight,
        modes=min(modes, size),
        low=low,
        high=high,
        unit=text(f"{place}.unit", entry.get("unit")),
        axis=_axis(f"{place}.axis", entry["axis"], shape) if "axis" in entry else None,
    )


def _axis(place: str, table: object, shape: tuple[int, ...]) -> Axis:
    if len(shape) != 1:
        raise InputError(f"{place} is for a curve; give the output a shape such as [100]")
    if not isinstance(table, Mapping):
        raise InputError(
            f'{place} is {table!r}; give a table, as in {{"name": "x", "span": [0, 1]}}'
        )
    check_keys(place, table, Axis._fields)
    name, unit = (text(f"{place}.{key}", table.get(key)) for key in ("name", "unit"))
    return Axis(name, span(f"{place}.span", table.get("span", (0, shape[0] - 1))), unit)


def by_name(outputs: Outputs, returned: Any) -> dict[str, Any] | None:
    """The entries of a mapping, a named tuple or a pandas row. An only output needs no name.

    It is None if there are several outputs, and nothing to tell them apart by.
    """
    if isinstance(returned, Mapping):
        return {str(name): value for name, value in returned.items()}
    labels = list(getattr(returned, "_fields", ()) if isinstance(returned, tuple) else ())
    if hasattr(returned, "loc") and not hasattr(returned, "columns"):
        labels = list(returned.index)
    if set(labels) & set(names_of(outputs)):
        return dict(zip(map(str, labels), returned, strict=True))
    return {outputs[0].name: returned} if len(outputs) == 1 else None


def unnamed(outputs: Outputs, returned: object) -> str:
    """The message for a result that `by_name` cannot read."""
    return f"the result is {returned!r:.80}; it must be a dictionary of {names_of(outputs)}"


def wrong_names(outputs: Outputs, given: Mapping[str, object]) -> str:
    """The message for names that are no output's; empty if there are none."""
    names = names_of(outputs)
    unknown = [name for name in given if name not in names]
    return f"the result has {unknown}, but the outputs are {names}" if unknown else ""


def wrong_shape(output: Output, shape: tuple[int, ...]) -> str:
    """The message for a value of the wrong shape; empty if it fits. A side of 1 is no matter."""
    if [side for side in shape if side != 1] == [side for side in output.shape if side != 1]:
        return ""
    wanted = f"have shape {output.shape}" if output.shape else "be one number, or be given a shape"
    return f"{output.name} has shape {shape}, but it must {wanted}"
