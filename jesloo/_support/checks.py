"""Checks on a user's numbers, with messages that name the argument."""

import difflib
import importlib
import inspect
import math
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jesloo._support.errors import InputError

NOT_IN_A_LINE = ("Cc", "Cs", "Zl", "Zp")  # Unicode's controls, surrogates and line breaks.
MOST_LEVELS = 16
MOST_CHOICES = 20  # Of one input. A fit has the square of this many parameters for it.
# Python 3.14 evaluates annotations for a signature, and fails on a name that only types import.
_UNEVALUATED: dict[str, Any] = {}
if sys.version_info >= (3, 14):
    _UNEVALUATED["annotation_format"] = importlib.import_module("annotationlib").Format.FORWARDREF


def whole(name: str, value: object, least: int, most: float = math.inf) -> int:
    """`value` as an integer within limits."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        limits = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} is {value!r}; use a whole number, {limits}")
    return int(value)


def level_index(level: object, levels: int) -> int:
    """A user's level, which counts from 1 or is None for the top, as an index."""
    return levels - 1 if level is None else whole("level", level, 1, levels) - 1


def finite(name: str, value: object) -> float:
    """`value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise InputError(f"{name} is {value!r:.80}; use a finite number")
    return float(value)


def _is_finite(value: Real) -> bool:
    try:
        return math.isfinite(value)
    except OverflowError:  # An integer may have more digits than any float.
        return False


def positive(name: str, value: object) -> float:
    """`value` as a finite float above zero."""
    if (number := finite(name, value)) <= 0:
        raise InputError(f"{name} is {value!r}; use a number above zero")
    return number


def text(name: str, value: object) -> str:
    """`value` as a name or a unit: one line of text, or empty for None."""
    if value is not None and not isinstance(value, str):
        raise InputError(f"{name} is {value!r:.80}; use text, in quotes")
    for mark in (mark for mark in value or "" if unicodedata.category(mark) in NOT_IN_A_LINE):
        raise InputError(f"{name} is {value!r:.80}, which has {mark!r}; use one line of text")
    return str(value or "")


def span(name: str, value: object) -> tuple[float, float]:
    """`value` as two ends that differ."""
    if not isinstance(value, list | tuple) or len(value) != 2 or value[0] == value[1]:
        raise InputError(f"{name} is {value!r}; give its two ends, as in [0, 1]")
    return finite(name, value[0]), finite(name, value[1])


def amount(name: str, value: object) -> float | None:
    """`value` as a finite float that is not negative, or None."""
    if value is None:
        return None
    if (number := finite(name, value)) < 0:
        raise InputError(f"{name} is {value}; use zero or more")
    return number


def amounts(
    name: str, values: ArrayLike | None, count: int, may_lack: bool = False
) -> list[float | None]:
    """`count` amounts, from one value for all or one for each. If they `may_lack`, NaN is None."""
    listed = [None] if values is None else numbers(name, values).ravel().tolist()
    given = [None if may_lack and value != value else value for value in listed]
    if len(given) not in (1, count):
        raise InputError(f"{name} has {len(given)} entries; give one value, or {count}")
    return [amount(name, value) for value in given] * (1 if len(given) == count else count)


def entries(name: str, values: object, count: int | None = None) -> list[Any]:
    """`values` as a list with an entry per level."""
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple) or not values:
        raise InputError(f"{name} is {values!r}; give a list with an entry for each level")
    if count is not None and len(values) != count:
        raise InputError(f"{name} has {len(values)} entries, but this study has {count} levels")
    return list(values)


def level_costs(costs: object) -> list[Any]:
    """`costs` as one cost above zero, or one function, for each level."""
    if (count := len(entries("costs", costs))) > MOST_LEVELS:
        raise InputError(f"there are {count} levels, and the limit is {MOST_LEVELS}")
    levels = enumerate(entries("costs", costs), start=1)
    return [c if callable(c) else positive(f"the cost of level {at}", c) for at, c in levels]


def numbers(name: str, values: ArrayLike) -> NDArray[np.float64]:
    """`values` as a new float64 array, with NaN for each one that is missing."""
    try:
        array = _masked(values)
        if np.iscomplexobj(array):
            raise TypeError("they are complex")
        data = np.array(array.data)
        if data.dtype == object:
            data[np.vectorize(is_missing, otypes=[bool])(data)] = np.nan
        data = data.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name} must hold only real numbers: {error}") from None
    data[np.ma.getmaskarray(array)] = np.nan
    return data


def _masked(values: ArrayLike) -> NDArray[Any]:
    if not isinstance(values, list | tuple):
        return np.ma.array(values if isinstance(values, np.ma.MaskedArray) else np.asarray(values))
    # Only a list's masked entries warn. The filters are global, and simulators' threads come here.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return np.ma.array(values)


def is_missing(value: object) -> bool:
    """Whether it is None, a masked value of NumPy's, or pandas' NA."""
    return value is None or np.ma.is_masked(value) or type(value).__name__ == "NAType"


def outputs_at(points: NDArray[np.float64], y: ArrayLike, name: str) -> NDArray[np.float64]:
    """`y` as one number for each of the points."""
    outputs = numbers(name, y)
    if outputs.size != len(points) or outputs.squeeze().ndim > 1:
        raise InputError(f"{name} has shape {outputs.shape}, but x has {len(points)} points")
    return outputs.ravel()


def takes(function: Callable[..., object], name: str, even_with_default: bool = False) -> bool:
    """Whether a function needs an argument of this name after its first."""
    try:
        parameters = list(inspect.signature(function, **_UNEVALUATED).parameters.values())[1:]
    except (TypeError, ValueError):
        return False
    return any(p.name == name and (even_with_default or p.default is p.empty) for p in parameters)


def refuse_budget(
    budget: float, needed: float, purpose: str = "the initial design", is_given: bool = True
) -> NoReturn:
    """Raise for a budget that is too small. A design that was not given is the least one."""
    fix = ", or lower initial" if is_given else ": the top level must be run twice"
    raise InputError(
        f"budget is {budget:g}, but {needed:g} is needed for {purpose}; raise the budget{fix}"
    )


def from_extra(module: str, package: str) -> ModuleType:
    """A module that only one of the package's extras installs, as the `package` of that name."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(f"this needs {error.name}: pip install {package}") from None


def check_keys(place: str, given: Iterable[object], known: Sequence[str]) -> None:
    """Refuse any key of a user's table that is not `known`."""
    for key in given:
        if key not in known:
            raise InputError(f"{place}.{key} is not a known key; {suggestion(str(key), known)}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The fix for an unknown key: the nearest known one, or all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    return f'did you mean "{nearest[0]}"?' if nearest else f"use one of {', '.join(known)}"
