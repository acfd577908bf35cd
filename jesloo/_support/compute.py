"""The settings under which the shell calls the core."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from types import EllipsisType
from typing import cast

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from jesloo._support.arrays import on_host

# BLAS threads keep spinning after each call, and so take the cores from XLA's own. Below this
# many rows that costs more than they gain.
SMALLEST_THREADED_MATRIX = 2048
# Points go to the core this many at a time: one compiled program, and flat memory.
CHUNK = 1024
CHUNK_VALUES = 2**21  # With a large array or many runs, fewer points fill a chunk.


def key_of(seed: int) -> Array:
    """`jax.random.PRNGKey(seed)`, whatever the precision, and with nothing to compile."""
    return on_host(np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32))


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX calls SciPy's LAPACK, which must be loaded to be found.

    return ThreadpoolController().select(user_api="blas")


def _blas_for(rows: int) -> AbstractContextManager[object]:
    threads = 1 if rows < SMALLEST_THREADED_MATRIX else None
    return cast(AbstractContextManager[object], _blas().limit(limits=threads))


@contextmanager
def computing(rows: int = 0, *, float64: bool = True, on_cpu: bool = True) -> Iterator[None]:
    """Set the precision, the device and BLAS's threads, and undo that before any simulator runs.

    JAX's first operation on a GPU takes most of its memory, which a solver may need.
    """
    device = jax.default_device("cpu") if on_cpu and not user_chose_device() else nullcontext()
    with jax.enable_x64(float64), device, _blas_for(rows):
        yield


@contextmanager
def second_thread(rows: int) -> Iterator[Executor]:
    """A thread that takes tasks in turn, on this one's device. On leaving, the rest are dropped."""
    device = jax.default_device(jax.config.values["jax_default_device"])
    thread = ThreadPoolExecutor(1, "jesloo-second", initializer=device.__enter__)
    with _blas_for(rows):  # The limit is the process's, so the threads would undo each other's.
        try:
            yield thread
        finally:
            thread.shutdown(cancel_futures=True)


def user_chose_device() -> bool:
    """Whether JAX has been given a default device, or a list of platforms without the CPU."""
    device, platforms = (jax.config.values[f"jax_{key}"] for key in ("default_device", "platforms"))
    return device is not None or "cpu" not in (platforms or "cpu").split(",")


def chunk_length(values: int) -> int:
    """How many points go to the core at a time, if each has so many values."""
    return min(max(CHUNK_VALUES // values, 1), CHUNK)


def in_chunks(
    function: Callable[[Array], Array | Sequence[Array]],
    points: NDArray[np.float64],
    to_unit: Callable[[NDArray[np.float64]], NDArray[np.float64]] = np.asarray,
    shape: tuple[int, ...] = (),
    values: int = 1,
) -> NDArray[np.float64]:
    """`function(to_unit(points))` as one NumPy array. Its last axes are the points' and `shape`.

    `values` is how many it works with at each point, if that is more than it gives.
    """
    length = chunk_length(max(math.prod(shape), values))

    def rows(start: int, count: int) -> tuple[EllipsisType | slice, ...]:
        return (..., slice(start, start + count), *[slice(None)] * len(shape))

    def at(piece: NDArray[np.float64]) -> NDArray[np.float64]:
        chunk = np.pad(to_unit(piece), ((0, length - len(piece)), (0, 0)))
        return np.asarray(jax.device_get(function(on_host(chunk))))[rows(0, len(piece))]

    first = at(points[:length])
    found = np.empty((*first.shape[: -1 - len(shape)], len(points), *shape))
    found[rows(0, length)] = first
    for start in range(length, len(points), length):
        found[rows(start, length)] = at(points[start : start + length])
    return found
