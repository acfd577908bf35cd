"""Compile a lowered program, or load a serialised one, in a thread of its own."""

import math
import os
import re
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered
from jax.tree_util import PyTreeDef

from jesloo._support.arrays import default_device

# A step is hundreds of small loops. These nearly halve its compiling, and it runs no slower.
# A program that is one long loop can run a third slower with them.
CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}

CROWDED_SHARE = 0.5  # Of the memory mappings that the process may have.
CRAMMED_SHARE = 0.75

Serialised = tuple[bytes, PyTreeDef, PyTreeDef]


def module_name(name: str) -> str:
    """What to call a program that is to be serialised.

    One that came out of JAX's own cache serialises without its machine code, and fails when it is
    run. So if that cache is on, the name is one that it has never seen.
    """
    return f"{name}__{uuid4().hex}" if jax.config.values["jax_compilation_cache_dir"] else name


def text_of(lowered: Lowered) -> str:
    """A lowered program's text, with all of its constants and without its name."""
    return re.sub(r"^module @\S+", "", lowered.as_text(), count=1)


def is_crowded(share: float | None = None) -> bool:
    """Whether the process is on its way to Linux's limit on memory mappings, often 65,530.

    A loaded step holds thousands of them, and XLA may abort the process if it can get no more.
    """
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > (share or CROWDED_SHARE) * limit
    except (OSError, ValueError):  # Not Linux.
        return False


def compile_and(
    keep: Callable[[Serialised], None], lowered: Lowered, is_one_loop: bool
) -> Future[Compiled]:
    """Nobody waits for `keep`. A program that calls back into Python cannot be kept."""
    options = dict(_options()) if default_device().platform == "cpu" and not is_one_loop else {}

    def serialise(compiled: Compiled) -> None:
        with suppress(Exception):
            keep(serialize_executable.serialize(compiled))

    def compile() -> Compiled:
        with _unkept_by_jax():
            return lowered.compile(options)

    return _in_thread(compile, then=serialise)


def _unkept_by_jax() -> AbstractContextManager[object]:
    """Keep this thread's programs out of JAX's own cache, where `module_name` could never be found.

    JAX has no public way to set this for one thread.
    """
    least_seconds = getattr(jax._src.config, "persistent_cache_min_compile_time_secs", None)
    return nullcontext() if least_seconds is None else least_seconds(math.inf)


def load(stored: Serialised, device: jax.Device) -> Future[Compiled]:
    _link_lapack()
    return _in_thread(
        lambda: serialize_executable.deserialize_and_load(*stored, device.client, [device])
    )


def _in_thread(
    make: Callable[[], Compiled], then: Callable[[Compiled], None] = lambda _: None
) -> Future[Compiled]:
    future: Future[Compiled] = Future()
    float64 = jax.config.values["jax_enable_x64"]

    def work() -> None:
        with jax.enable_x64(float64):
            try:
                future.set_result(make())
            except BaseException as error:
                future.set_exception(error)
            else:
                then(future.result())

    # Not a daemon: Python would crash if it ended while XLA was at work.
    threading.Thread(target=work, name="jesloo-compile", daemon=False).start()
    return future


@cache
def _link_lapack() -> None:
    """JAX finds LAPACK when it first lowers a call to it. Until then, such a call crashes."""
    jax.jit(jnp.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


@cache
def _options() -> dict[str, Any]:
    """The compiler options that the user has not set, and that this version of XLA has."""
    lowered, known = jax.jit(lambda: None).lower(), {}
    for name, value in CPU_OPTIONS.items():
        try:
            lowered.compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        if name not in os.environ.get("XLA_FLAGS", ""):
            known[name] = value
    return known
