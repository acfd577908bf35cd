"""The settings under which the shell calls the core."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

# BLAS threads keep spinning after each call, and so take the cores from XLA's own. Below this
# many rows that costs more than they gain: about half the speed.
SMALLEST_THREADED_MATRIX = 512
# Points go to the core this many at a time: one compiled program, and flat memory.
CHUNK = 1024


def key_of(seed: int) -> NDArray[np.uint32]:
    """`jax.random.PRNGKey(seed)`, whatever the precision, and with nothing to compile."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def computing(rows: int = 0, *, float64: bool = True) -> Iterator[None]:
    """Set the precision and BLAS's threads, and put both back before any simulator runs."""
    threads = 1 if rows < SMALLEST_THREADED_MATRIX else None
    with jax.enable_x64(float64), _blas().limit(limits=threads):
        yield


def in_chunks(function: Callable[[Any], Any], unit: NDArray[np.float64]) -> Any:
    """`function(unit)` as NumPy arrays. It gives a pytree whose arrays end in the points' axis."""
    pieces = np.split(unit, range(CHUNK, len(unit), CHUNK))
    chunks = (np.pad(piece, ((0, CHUNK - len(piece)), (0, 0))) for piece in pieces)
    parts = [jax.device_get(function(chunk)) for chunk in chunks]
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, -1)[..., : len(unit)], *parts)
