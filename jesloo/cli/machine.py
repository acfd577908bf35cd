"""JAX settings that suit a process of jesloo's own. Any that the user has made are kept."""

import atexit
import glob
import os
import re
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax

from jesloo._support.compiling import cache
from jesloo._support.compute import user_chose_device

UNREADABLE = re.compile("Error reading persistent compilation cache entry for '([^']+)'")


def use_compilation_cache() -> None:
    """Turn on JAX's own cache, for what the shell does not compile itself, such as campaigns."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        if (folder := cache.folder()) is None:
            return
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        atexit.register(_prune, folder)
        # A folder that the user has chosen is not ours to prune, and so not ours to fill.
        if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", UNREADABLE.pattern)
    warnings.showwarning = partial(_replace_unreadable_entry, warnings.showwarning)


def _prune(folder: Path) -> None:
    with suppress(OSError):
        cache.prune(folder)


def _replace_unreadable_entry(
    show: Callable[..., None], message: Warning | str, *rest: Any
) -> None:
    """JAX warns of an entry that was cut short, and never writes over it. It does if it is gone."""
    if found := UNREADABLE.match(str(message)):
        with suppress(OSError):
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            # The warning names the function, and not which of its compiled forms is at fault.
            entries = list(folder.glob(f"{glob.escape(found[1])}-*"))
            for entry in entries:
                entry.unlink(missing_ok=True)
            if entries:
                return
    show(message, *rest)


def use_only_the_cpu() -> None:
    """Keep JAX from starting an accelerator, which a solver may need to itself.

    It must come before JAX's first operation. A solver's process does not inherit it.
    """
    if not user_chose_device():
        jax.config.update("jax_platforms", "cpu")


def use_every_core() -> None:
    """Make each CPU core a device: one campaign's matrices are too small to occupy several."""
    chosen = "device_count" in os.environ.get("XLA_FLAGS", "")
    if not chosen and jax.config.values["jax_num_cpu_devices"] < 0:
        usable = (
            len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        )
        jax.config.update("jax_num_cpu_devices", usable or 1)
