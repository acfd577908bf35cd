"""`program`: `jax.jit`, for a function of the core that the shell calls.

Inside a trace, or outside `running()`, it is `jax.jit`. Under `running()` its compiled form comes
from the cache on disk, or goes into it. Under `rehearse` it only starts to compile, in another
thread, and gives the shapes of its results. So several programs compile side by side.
"""

import inspect
import threading
import time
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Literal, NamedTuple, ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jesloo.compiling import cache, executables
from jesloo.compiling.executables import Serialised

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")
Mode = Literal["jit", "run", "rehearse"]

RECENT_PROGRAMS = 16  # So many stay loaded, however short of room the process is.

_mode: ContextVar[Mode] = ContextVar("mode", default="jit")
_bypassed = threading.Event()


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
    static: tuple[tuple[str, Hashable], ...]
    structure: PyTreeDef
    leaves: tuple[_Leaf, ...]
    settings: str


class _Results(NamedTuple):
    structure: PyTreeDef
    leaves: tuple[_Leaf, ...]


@dataclass
class _Program:
    results: _Results
    compiled: Future[Compiled]
    """From the leaves of the arguments to those of the results."""
    is_loaded: bool
    """Whether it came from the disk."""
    last_used: float = field(default_factory=time.monotonic)


class _Stored(NamedTuple):
    results: _Results | None
    """None if they may hold a user's classes. Such a program is traced in any case."""
    executable: Serialised


_programs: dict[_Signature, _Program] = {}
_tracing = threading.RLock()


def program(
    *static: str,
) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """A decorator. `static` names the arguments that are hashable values, and not arrays."""

    def decorate(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        jitted, parameters = jax.jit(function, static_argnames=static), inspect.signature(function)

        @wraps(function)
        def call(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> Result:
            if _mode.get() == "jit":
                return cast(Result, jitted(*arguments, **keywords))
            bound = parameters.bind(*arguments, **keywords)
            bound.apply_defaults()
            fixed = tuple((name, bound.arguments.pop(name)) for name in static)
            leaves, structure = jax.tree.flatten(bound.arguments)
            if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
                return cast(Result, jitted(*arguments, **keywords))
            signature = _signature(function, fixed, structure, leaves)
            made = _program_for(function, signature)
            if _mode.get() == "rehearse":
                found = [leaf.abstract() for leaf in made.results.leaves]
            else:
                found = _executable(function, signature, made)(*leaves)
            return cast(Result, jax.tree.unflatten(made.results.structure, found))

        return call

    return decorate


def running() -> AbstractContextManager[None]:
    """Programs use the cache on disk."""
    return _in_mode("jit" if _bypassed.is_set() else "run")


def rehearse(calls: Callable[[], object]) -> None:
    """Start to compile the programs that `calls` would run.

    It goes as far as shapes will do in place of values. Any real error comes again in the real run.
    """
    if not _bypassed.is_set():
        with _in_mode("rehearse"), suppress(Exception):
            calls()


def rehearse_later(calls: Callable[[], object], owner: object, delay: float) -> None:
    """`rehearse` in another thread, in float64, if the script and `owner` outlive the delay.

    Python waits for any compiling before it exits.
    """
    is_wanted = weakref.ref(owner)

    def later() -> None:
        threading.main_thread().join(delay)
        if threading.main_thread().is_alive() and is_wanted() is not None:
            with jax.enable_x64(True):
                rehearse(calls)

    threading.Thread(target=later, name="jesloo-rehearsal", daemon=False).start()


def shapes_of(tree: Result) -> Result:
    """A pytree without its values, which is all that a rehearsal needs."""
    return cast(Result, jax.tree.map(lambda leaf: _Leaf.of(leaf).abstract(), tree))


@contextmanager
def afresh() -> Iterator[None]:
    """Trace everything anew, and keep none of it. For code that patches the core's constants."""
    with _tracing:  # No other thread may store what it traces meanwhile.
        jax.clear_caches()
        _bypassed.set()
        try:
            yield
        finally:
            _bypassed.clear()
            jax.clear_caches()


@contextmanager
def _in_mode(mode: Mode) -> Iterator[None]:
    token = _mode.set(mode)
    try:
        yield
    finally:
        _mode.reset(token)


def _signature(
    function: Callable[..., object],
    static: tuple[tuple[str, Hashable], ...],
    structure: PyTreeDef,
    leaves: Sequence[object],
) -> _Signature:
    settings = sorted(item for item in jax.config.values.items() if "cache" not in item[0])
    return _Signature(
        function=f"{function.__module__}.{function.__qualname__}",
        static=static,
        structure=structure,
        leaves=tuple(map(_Leaf.of, leaves)),
        settings=repr(settings),
    )


def _program_for(function: Callable[..., object], signature: _Signature) -> _Program:
    if (found := _programs.get(signature)) is None:
        with _tracing, _in_mode("jit"):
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
    """One that this machine will not load is compiled anew, and that takes its place on disk."""
    if made.is_loaded and made.compiled.exception() is not None:
        with _tracing, _in_mode("jit"):
            made = _programs[signature] = _start(function, signature, may_load=False)
    return made.compiled.result()


def _start(
    function: Callable[..., object], signature: _Signature, may_load: bool = True
) -> _Program:
    """Find a program by its signature; or if that holds a user's code, by its lowered text."""
    place, device = cache.folder(), executables.default_device()
    machine = (device.client.platform_version, device.device_kind)

    def stored(name: str | None) -> _Stored | None:
        return (
            cast(_Stored | None, cache.read(place, name)) if may_load and place and name else None
        )

    name = cache.name_of((machine, signature))
    if (found := stored(name)) and found.results:
        return _Program(found.results, executables.load(found.executable, device), is_loaded=True)
    lowered, results = _lowered(function, signature)
    kept = results if name else None
    if name is None:
        text = executables.text_of(lowered)
        name = cache.name_of((machine, signature.leaves, signature.settings, text))
        if found := stored(name):
            return _Program(results, executables.load(found.executable, device), is_loaded=True)

    def keep(executable: Serialised) -> None:
        if place and name:
            cache.write(place, name, _Stored(kept, executable))

    return _Program(results, executables.compile_and(keep, lowered), is_loaded=False)


def _lowered(function: Callable[..., object], signature: _Signature) -> tuple[Lowered, _Results]:
    structures = []

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        arguments = jax.tree.unflatten(signature.structure, leaves)
        results, structure = jax.tree.flatten(function(**arguments, **dict(signature.static)))
        structures.append(structure)
        return results

    flat.__name__ = executables.module_name(function.__name__)
    lowered = jax.jit(flat).lower(*(leaf.abstract() for leaf in signature.leaves))
    return lowered, _Results(structures[0], tuple(map(_Leaf.of, lowered.out_info)))
