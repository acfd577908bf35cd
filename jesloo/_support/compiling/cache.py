"""Compiled programs on disk.

JAX's own cache is a setting of the whole process, which a library must leave alone. It also finds
a program by its lowered text, so each new process spends seconds tracing. This one finds it by the
function's name, its arguments' shapes, and the `fingerprint` of the code.
"""

import hashlib
import io
import os
import pickle
import platform
import re
import sys
import zlib
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import BuiltinFunctionType, FunctionType

import equinox
import jax
import jaxlib
import numpy as np
import optax
import tinygp

from jesloo._support.disk import write_whole

MOST_BYTES = 2**30  # Past this, the programs that were used longest ago are deleted.
SUFFIX = ".program"
# Code from these packages cannot change without changing `_environment`.
LIBRARIES = (jax, jaxlib, np, optax, tinygp, equinox)
KNOWN_PACKAGES = ("jesloo", "builtins", "collections", *(each.__name__ for each in LIBRARIES))


def folder() -> Path | None:
    """Inside JAX's cache folder if the user has set one, or else in the user's; None if off."""
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    chosen, usual = jax.config.values["jax_compilation_cache_dir"], None
    with suppress(RuntimeError):  # There may be no home folder.
        usual = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jesloo"
    if chosen and "://" not in str(chosen) and Path(chosen) != usual:
        return Path(chosen).absolute() / "jesloo"
    return usual


def name_of(description: object) -> str | None:
    """A name that differs wherever the compiled program could.

    It is None if the description holds a user's class or function, whose code may have changed.
    """
    stream = io.BytesIO()
    pickler = _KnownCodePickler(stream)
    pickler.fast = True  # Equal values then give equal bytes, whether or not they are one object.
    try:
        pickler.dump((_environment(), description))
    except Exception:  # A user's object may refuse to be pickled in any way.
        return None
    return hashlib.sha256(stream.getvalue()).hexdigest()


def read(place: Path, name: str) -> object:
    """What was written under a name; None if there is nothing, or it is damaged."""
    path = place / f"{name}{SUFFIX}"
    try:
        found = pickle.loads(zlib.decompress(path.read_bytes()))
    except (OSError, zlib.error):  # zlib has a checksum.
        return None
    with suppress(OSError):
        path.touch()
    return found


def write(place: Path, name: str, value: object) -> None:
    """Keep a value. A folder that cannot be written costs only time, so it is no error."""
    with suppress(OSError):
        # Whoever can write a program here can run code as this user.
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        write_whole(place / f"{name}{SUFFIX}", [zlib.compress(pickle.dumps(value), level=1)])
        prune(place)


def prune(place: Path) -> None:
    """Keep the folder within its limit, with any entries that the command line has had JAX make."""
    paths = (path for pattern in (f"*{SUFFIX}", "*-cache") for path in place.rglob(pattern))
    files = [(path.stat(), path) for path in paths]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)


class _KnownCodePickler(pickle.Pickler):
    def reducer_override(self, value: object) -> object:  # type: ignore[override]
        is_code = isinstance(value, type | FunctionType | BuiltinFunctionType)
        if is_code and value.__module__.partition(".")[0] not in KNOWN_PACKAGES:
            raise pickle.PicklingError(f"{value} is a user's")
        return NotImplemented


@cache
def _environment() -> tuple[object, ...]:
    versions = [package.__version__ for package in LIBRARIES]
    return versions, sys.version, os.environ.get("XLA_FLAGS"), _processor()


def _processor() -> str:
    """The nodes of a cluster share a home folder, but not always a set of instructions."""
    with suppress(OSError):
        listing = Path("/proc/cpuinfo").read_text()
        if found := re.search(r"^(flags|Features)\s*:.*", listing, re.MULTILINE):
            return found[0]
    return f"{platform.machine()} {platform.node()}"
