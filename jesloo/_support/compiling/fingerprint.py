"""What the code behind a program is at this moment, patches included.

A program is found without tracing it. So its name must change with any constant or function that
tracing would have read.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from functools import cache, partial
from operator import is_
from pathlib import Path
from types import FunctionType, ModuleType

import jax
import numpy as np

PACKAGE = Path(__file__).parents[2]
# It is read on import, since an upgrade may replace the files while this process runs.
SOURCE = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(PACKAGE.rglob("*.py"))))).hexdigest()
# Every module of these is looked at. Of JAX, only the public names are.
PACKAGES = (
    *(f"jesloo.{name}" for name in ("gp", "space", "emulators", "criteria", "design")),
    *("jesloo._support.arrays", "optax", "tinygp"),
)
JAX = (
    jax,
    jax.numpy,
    jax.numpy.linalg,
    jax.lax,
    jax.lax.linalg,
    jax.nn,
    jax.random,
    jax.scipy.special,
)
INSTALLED = (str(PACKAGE), *(sysconfig.get_path(at) for at in ("stdlib", "purelib", "platlib")))
PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)
DEEPEST = 6

_last_read: dict[ModuleType, tuple[list[object], list[str]]] = {}


class _UsersCode(Exception):
    """A function whose code may change while its name stays the same."""


def fingerprint(*more: ModuleType) -> str | None:
    """A digest of the core, its libraries and `more` modules; None if a user's code is in them."""
    try:
        parts = [part for module in more or _modules() for part in _of_module(module)]
    except _UsersCode:
        return None
    return hashlib.sha256("\n".join([SOURCE, *parts]).encode(errors="replace")).hexdigest()


def _of_module(module: ModuleType) -> list[str]:
    """A module is read again only once a name in it, its classes or its tables is rebound."""
    bound = [value for name, value in vars(module).items() if not name.startswith("__")]
    bound += [each for own in bound if _is_own_class(own, module) for each in vars(own).values()]
    bound += [each for own in bound if isinstance(own, dict | list) for each in _inside(own)]
    functions = (own for own in bound if isinstance(own, FunctionType))
    bound += [each for own in functions for each in (own.__code__, own.__defaults__)]
    before, parts = _last_read.get(module, ([], []))
    if len(before) != len(bound) or not all(map(is_, before, bound)):
        _last_read[module] = (bound, parts := ["\n".join(_members(module, 0))])
    return parts


def _is_own_class(value: object, owner: ModuleType | type) -> bool:
    is_own = isinstance(value, type) and value.__module__ == owner.__name__
    return is_own and isinstance(owner, ModuleType) and owner not in JAX


@cache
def _modules() -> list[ModuleType]:
    """Importing jesloo has loaded all of these."""
    names = (name for name in sorted(sys.modules) if f"{name}.".startswith(_dotted(PACKAGES)))
    return [*(sys.modules[name] for name in names), *JAX]


def _dotted(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"{name}." for name in names)


def _members(owner: ModuleType | type, depth: int) -> Iterator[str]:
    for name, value in sorted(vars(owner).items()):
        if isinstance(value, ModuleType) or (name.startswith("__") and not callable(value)):
            continue  # Python adds these as they are used.
        yield name
        yield from _parts(value, depth)
        if _is_own_class(value, owner):
            yield from _members(value, depth)


def _parts(value: object, depth: int) -> Iterator[str]:
    if isinstance(value, PLAIN):
        yield repr(value)
        return
    kind = value if isinstance(value, type) else type(value)
    yield kind.__qualname__
    if isinstance(value, FunctionType):
        _check_installed(str(value.__globals__.get("__name__")))
        yield f"{value.__module__}.{value.__code__.co_qualname}"
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif hasattr(kind, "_mock_return_value"):
        raise _UsersCode
    _check_installed(kind.__module__)
    if depth < DEEPEST:
        for inner in _inside(value):
            yield from _parts(inner, depth + 1)


def _inside(value: object) -> list[object]:
    """The values that one holds, as far as they can decide a program."""
    if isinstance(value, tuple | list):
        return list(value)
    if isinstance(value, dict):
        return [each for item in value.items() for each in item]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, type):
        return []
    if isinstance(value, FunctionType):
        return [value.__defaults__, value.__kwdefaults__, vars(value).get("__wrapped__")]
    fields = getattr(type(value), "__dataclass_fields__", ("__wrapped__",) * callable(value))
    return [getattr(value, name, None) for name in fields]


@cache
def _is_installed(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and (file is None or file.startswith(INSTALLED))


def _check_installed(module: str) -> None:
    if not _is_installed(module):
        raise _UsersCode
