"""`compiled`: how the shell calls a function of the core, through the cache on disk."""

import functools
import inspect
import logging
import re
import sys
import threading
import time
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jesloo._support.arrays import Function, default_device
from jesloo._support.compiling import cache, executables
from jesloo._support.compiling.executables import Serialised
from jesloo._support.compiling.fingerprint import fingerprint

Result = TypeVar("Result")

RECENT_PROGRAMS = 16  # So many stay loaded, however short of room the process is.
ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)

# The settings that change no program. The device is known in its own right.
IDLE = re.compile("cache|^jax_platforms$")
LOOK_SECONDS = 0.2  # Counting the mappings takes milliseconds, so it is done no more often.

logger = logging.getLogger("jesloo")


class _Leaf(NamedTuple):
    """An array without its values."""

    shape: tuple[int, ...]
    dtype: np.dtype
    weak_type: bool

    @classmethod
    def of(cls, value: object) -> "_Leaf":
        kind = jax.typeof(value)
        return cls(shape=kind.shape, dtype=kind.dtype, weak_type=kind.weak_type)

    def abstract(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(self.shape, self.dtype, weak_type=self.weak_type)


class _Signature(NamedTuple):
    """All that decides a compiled program."""

    function: str
    structure: PyTreeDef
    constants: tuple[tuple[int, Hashable], ...]
    """The leaves of the arguments that are not arrays, with their places."""
    leaves: tuple[_Leaf, ...]
    settings: str
    is_one_loop: bool


class _Results(NamedTuple):
    structure: PyTreeDef
    leaves: tuple[_Leaf, ...]

    def __reduce__(self) -> tuple[Callable[..., "_Results"], tuple[object, ...]]:
        """Pickle a pytree of numbers: the structure of an Equinox module does not survive."""
        return _results_like, (
            jax.tree.unflatten(self.structure, range(len(self.leaves))),
            self.leaves,
        )


def _results_like(tree: object, leaves: tuple[_Leaf, ...]) -> _Results:
    return _Results(jax.tree.structure(tree), leaves)


@dataclass
class _Program:
    results: _Results
    compiled: Future[Compiled]
    """The executable, from the leaves of the arguments to the leaves of the results."""
    is_loaded: bool
    """Whether it came from the disk."""
    last_used: float = field(default_factory=time.monotonic)


class _Stored(NamedTuple):
    results: _Results | None
    """None if they may hold a user's classes. Such a program is traced in any case."""
    executable: Serialised


_programs: dict[_Signature, _Program] = {}
_tracing = threading.RLock()
_code: list[
    str | None
] = []  # The fingerprint that all in memory was traced under, once there is one.
_last_look = [0.0]


def compiled(function: Function, *, is_one_loop: bool = False) -> Function:
    """Like `jax.jit`, with the executable taken from the cache on disk, or put there.

    Arrays are traced, and every other leaf of the arguments is a constant. The function
    is known by its name, so it must be a module's or a pytree's own, and close over nothing.
    If its time `is_one_loop`, it is compiled to run quickly, and otherwise to compile quickly.
    """

    @functools.wraps(function)
    def call(*arguments: object, **keywords: object) -> object:
        plain, signature, arrays = _signature(function, arguments, keywords, is_one_loop)
        made = _program_for(plain, signature)
        return jax.tree.unflatten(
            made.results.structure, _executable(plain, signature, made)(*arrays)
        )

    return cast(Function, call)


def precompiled(function: Function) -> Function:
    """Start `compiled`'s work in another thread. The function takes and gives shapes for arrays."""

    def call(*arguments: object, **keywords: object) -> object:
        results = _program_for(*_signature(function, arguments, keywords)[:2]).results
        return jax.tree.unflatten(results.structure, [leaf.abstract() for leaf in results.leaves])

    return cast(Function, call)


def shapes_of(tree: Result) -> Result:
    """A pytree without its values, which is all that `precompiled` needs."""
    return cast(Result, jax.tree.map(lambda leaf: _Leaf.of(leaf).abstract(), tree))


def notice_patches() -> str | None:
    """The code's fingerprint. If that has changed, all that was traced before is forgotten."""
    with _tracing:
        now = fingerprint()
        if not _code:
            jax.monitoring.register_event_duration_secs_listener(_after_compiling)
        elif now != _code[0]:
            _programs.clear()
            jax.clear_caches()
        _code[:] = [now]
        return now


def _after_compiling(event: str, duration_secs: float, **_: object) -> None:
    """A user's own programs take room too. Ours give way first, and then JAX's caches."""
    if "backend_compile" not in event or time.monotonic() < _last_look[0] + LOOK_SECONDS:
        return
    _last_look[0] = time.monotonic()
    if _tracing.acquire(blocking=False):
        try:
            _make_room()
        finally:
            _tracing.release()
    if executables.is_crowded(executables.CRAMMED_SHARE):
        jax.clear_caches()


def _signature(
    function: Callable[..., object],
    arguments: tuple[object, ...],
    keywords: dict[str, object],
    is_one_loop: bool = False,
) -> tuple[Callable[..., object], _Signature, list[object]]:
    """The function, unbound; what decides its program; and the arrays that the program takes."""
    if inspect.ismethod(function):
        return _signature(function.__func__, (function.__self__, *arguments), keywords, is_one_loop)
    leaves, structure = jax.tree.flatten((arguments, keywords))
    arrays: list[object] = [leaf for leaf in leaves if isinstance(leaf, ARRAYS)]
    settings = sorted(item for item in jax.config.values.items() if not IDLE.search(item[0]))
    signature = _Signature(
        function=f"{function.__module__}.{function.__qualname__}",
        structure=structure,
        constants=tuple(item for item in enumerate(leaves) if not isinstance(item[1], ARRAYS)),
        leaves=tuple(map(_Leaf.of, arrays)),
        settings=repr(settings),
        is_one_loop=is_one_loop,
    )
    return function, signature, arrays


def _program_for(function: Callable[..., object], signature: _Signature) -> _Program:
    if (found := _programs.get(signature)) is None:
        with _tracing:
            if (found := _programs.get(signature)) is None:
                _make_room()
                found = _programs[signature] = _start(function, signature)
    found.last_used = time.monotonic()
    return found


def _make_room() -> None:
    """Unload the programs that were used longest ago, if the process has no room for more."""
    if len(_programs) > RECENT_PROGRAMS and executables.is_crowded():
        by_use = sorted(_programs, key=lambda signature: _programs[signature].last_used)
        for signature in by_use[:-RECENT_PROGRAMS]:
            del _programs[signature]


def _executable(function: Callable[..., object], signature: _Signature, made: _Program) -> Compiled:
    """A program that this machine will not load is compiled anew, and replaced on disk."""
    if made.is_loaded and made.compiled.exception() is not None:
        with _tracing:
            made = _programs[signature] = _start(function, signature, may_load=False)
    return made.compiled.result()


def _start(
    function: Callable[..., object], signature: _Signature, may_load: bool = True
) -> _Program:
    """Find a program by its signature; or if that holds a user's code, by its lowered text."""
    place, device = cache.folder(), default_device()
    machine = (device.client.platform_version, device.device_kind)

    def stored(name: str | None) -> _Stored | None:
        return (
            cast(_Stored | None, cache.read(place, name)) if may_load and place and name else None
        )

    code = (notice_patches(), fingerprint(sys.modules[function.__module__]))
    name = None if None in code else cache.name_of((machine, code, signature))
    if (found := stored(name)) and found.results:
        return _Program(found.results, executables.load(found.executable, device), is_loaded=True)
    lowered, results = _lowered(function, signature)
    name = name if notice_patches() == code[0] else None  # Another thread may patch meanwhile.
    kept = results if name else None
    if name is None:
        text = executables.text_of(lowered)
        name = cache.name_of((machine, signature.leaves, signature.settings, text))
        if found := stored(name):
            return _Program(results, executables.load(found.executable, device), is_loaded=True)

    _say_compiling()

    def keep(executable: Serialised) -> None:
        if place and name:
            cache.write(place, name, _Stored(kept, executable))

    coming = executables.compile_and(keep, lowered, signature.is_one_loop)
    return _Program(results, coming, is_loaded=False)


@functools.cache  # So that it is said once.
def _say_compiling() -> None:
    logger.info("Compiling for this size of study. The cache will spare later ones that wait.")


def _lowered(function: Callable[..., object], signature: _Signature) -> tuple[Lowered, _Results]:
    structures = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        leaves: list[object] = list(arrays)
        for place, constant in signature.constants:
            leaves.insert(place, constant)
        arguments, keywords = jax.tree.unflatten(signature.structure, leaves)
        results, structure = jax.tree.flatten(function(*arguments, **keywords))
        structures.append(structure)
        return results

    flat.__name__ = executables.module_name(function.__name__)
    lowered = jax.jit(flat).lower(*(leaf.abstract() for leaf in signature.leaves))
    return lowered, _Results(structures[0], tuple(map(_Leaf.of, lowered.out_info)))
