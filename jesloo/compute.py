"""The settings under which the shell calls the core."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from jesloo.arrays import on_host

# BLAS threads keep spinning after each call, and so take the cores from XLA's own. Below this
# many rows that costs more than they gain: about half the speed.
SMALLEST_THREADED_MATRIX = 512
# Points go to the core this many at a time: one compiled program, and flat memory.
CHUNK = 1024


def key_of(seed: int) -> Array:
    """`jax.random.PRNGKey(seed)`, whatever the precision, and with nothing to compile."""
    return on_host(np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32))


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


def in_chunks(
    function: Callable[[Array], Array | Sequence[Array]],
    points: NDArray[np.float64],
    to_unit: Callable[[NDArray[np.float64]], NDArray[np.float64]] = np.asarray,
) -> NDArray[np.float64]:
    """`function(to_unit(points))` as one NumPy array, whose last axis is the points'."""

    def at(piece: NDArray[np.float64]) -> NDArray[np.float64]:
        chunk = np.pad(to_unit(piece), ((0, CHUNK - len(piece)), (0, 0)))
        return np.asarray(jax.device_get(function(on_host(chunk))))[..., : len(piece)]

    first = at(points[:CHUNK])
    values = np.empty((*first.shape[:-1], len(points)))
    values[..., :CHUNK] = first
    for start in range(CHUNK, len(points), CHUNK):
        values[..., start : start + CHUNK] = at(points[start : start + CHUNK])
    return values
