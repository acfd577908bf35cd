"""`compiled`: how the shell calls a function of the core, through the cache on disk."""

import functools
import inspect
import logging
import re
import sys
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax.experimental.serialize_executable import serialize
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jesloo._support.arrays import Function, default_device
from jesloo._support.compiling import cache, executables
from jesloo._support.compiling.fingerprint import fingerprint

ARRAYS = (jax.Array, np.ndarray, np.generic)
IDLE = re.compile("cache|^jax_platforms$")  # The settings that change no program.
LOOK_SECONDS = 0.05  # Counting the mappings takes milliseconds, so quicker compiling skips it.

logger = logging.getLogger("jesloo")


class _Signature(NamedTuple):
    """All that decides a compiled program."""

    function: str
    structure: PyTreeDef
    constants: tuple[tuple[int, Hashable], ...]
    """The leaves of the arguments that are not arrays, with their places."""
    arrays: tuple[str, ...]
    settings: str
    is_one_loop: bool


class _Program(NamedTuple):
    executable: Compiled
    """From the arrays in the arguments to the leaves of the results."""
    results: Any
    """A pytree of those leaves' places. A bare structure would not survive pickling."""


_programs: dict[_Signature, _Program] = {}
_tracing = threading.RLock()
_code: list[str | None] = []  # The fingerprint that all in memory was traced under, once known.


def compiled(function: Function, *, is_one_loop: bool = False) -> Function:
    """Like `jax.jit`, with the executable taken from the cache on disk, or put there.

    Arrays are traced, and every other leaf of the arguments is a constant. The function
    is known by its name, so it must be a module's or a pytree's own, and close over nothing.
    If its time `is_one_loop`, it is compiled to run quickly, and otherwise to compile quickly.
    """
    if inspect.ismethod(function):
        unbound = compiled(function.__func__, is_one_loop=is_one_loop)
        return cast(Function, functools.partial(unbound, function.__self__))

    def call(*arguments: object, **keywords: object) -> object:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        arrays = [leaf for leaf in leaves if isinstance(leaf, ARRAYS)]
        signature = _Signature(
            function=f"{function.__module__}.{function.__qualname__}",
            structure=structure,
            constants=tuple(item for item in enumerate(leaves) if not isinstance(item[1], ARRAYS)),
            arrays=tuple(repr(jax.typeof(array)) for array in arrays),
            settings=repr(sorted(at for at in jax.config.values.items() if not IDLE.search(at[0]))),
            is_one_loop=is_one_loop,
        )
        if (program := _programs.get(signature)) is None:
            program = _programs[signature] = _program(function, signature, arrays)
        return jax.tree.map(program.executable(*arrays).__getitem__, program.results)

    return cast(Function, call)


def notice_patches() -> str | None:
    """The code's fingerprint. If that has changed, all that was traced before is forgotten."""
    with _tracing:
        now = fingerprint()
        if not _code:
            jax.monitoring.register_event_duration_secs_listener(_after_compiling)
        elif now != _code[0] or executables.is_crowded():
            forget()
        _code[:] = [now]
        return now


def forget() -> None:
    """Unload every program, and clear JAX's caches. Those on disk are quick to load again."""
    _programs.clear()
    jax.clear_caches()


def _after_compiling(event: str, duration_secs: float, **_: object) -> None:
    """A user's own programs take room too."""
    if "backend_compile" in event and duration_secs >= LOOK_SECONDS and executables.is_crowded():
        forget()


def _program(function: Callable[..., object], signature: _Signature, arrays: list[Any]) -> _Program:
    """Find a program by its signature; or if that holds a user's code, by its lowered text."""
    place, device = cache.folder(), default_device()
    machine = (device.client.platform_version, device.device_kind)

    def stored(name: str | None) -> _Program | None:
        with suppress(Exception):  # One that this machine will not load is replaced.
            if place and name and (found := cache.read(place, name)):
                return _Program(executables.load(found[0], device), found[1])
        return None

    code = (notice_patches(), fingerprint(sys.modules[function.__module__]))
    if found := stored(name := None if None in code else cache.name_of((machine, code, signature))):
        return found
    lowered, results = _lowered(function, signature, arrays)
    # Another thread may have patched meanwhile. And the results may hold a user's classes.
    if not (is_known := name is not None and notice_patches() == code[0]):
        name = cache.name_of((machine, signature.settings, executables.text_of(lowered)))
        if found := stored(name):
            return found._replace(results=results)
    _say_compiling()
    executable = executables.compile(lowered, signature.is_one_loop)
    with suppress(Exception):  # A program that calls back into Python cannot be kept.
        if place and name:
            cache.write(place, name, (serialize(executable), results if is_known else None))
    return _Program(executable, results)


@functools.cache  # So that it is said once.
def _say_compiling() -> None:
    logger.info("Compiling for this size of study. The cache will spare later ones that wait.")


def _lowered(
    function: Callable[..., object], signature: _Signature, arrays: list[Any]
) -> tuple[Lowered, Any]:
    places = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        leaves: list[object] = list(arrays)
        for place, constant in signature.constants:
            leaves.insert(place, constant)
        arguments, keywords = jax.tree.unflatten(signature.structure, leaves)
        results, structure = jax.tree.flatten(function(*arguments, **keywords))
        places.append(jax.tree.unflatten(structure, range(len(results))))
        return results

    flat.__name__ = executables.module_name(function.__name__)
    return jax.jit(flat).lower(*map(jax.typeof, arrays)), places[0]
