"""What the scripts share: their JAX settings, their scores, their clock and their tables."""

import time
from pathlib import Path

import jax
import numpy as np

from jesloo.analysis.validation import DEVIATIONS_95
from jesloo.cli.machine import use_compilation_cache
from jesloo.sweeps.chunks import sobol_points

CONFIGS = Path(__file__).parents[1] / "configs"
TEST_POINTS = 2048


def set_up_jax() -> None:
    """Float64, and the command line's cache of compiled programs."""
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()


def unit_inputs(dimension: int) -> dict:
    return {f"x{index + 1}": (0, 1) for index in range(dimension)}


def scoring_points(dimension: int, count: int = TEST_POINTS) -> np.ndarray:
    """Those at which a sweep measures its errors, so that the figures compare."""
    return sobol_points(dimension, count)


def nrmse(y: np.ndarray, mean: np.ndarray) -> float:
    return float(np.sqrt(np.mean((mean - y) ** 2)) / np.ptp(y))


def coverage(y: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> float:
    """The share of `y` inside a normal distribution's 95% interval."""
    return float(np.mean(np.abs(mean - y) <= DEVIATIONS_95 * np.sqrt(np.maximum(variance, 0))))


def seconds(function, *arguments, **options) -> float:
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def print_table(header: list[str], rows) -> None:
    """In Markdown, with each row printed as it comes. NaN is left blank."""

    def show(cells: list[str]) -> None:
        print("|", " | ".join(cells).replace("nan%", "").replace("nan", ""), "|", flush=True)

    show(header)
    show(["---"] * len(header))
    for cells in rows:
        show(cells)
    print()
