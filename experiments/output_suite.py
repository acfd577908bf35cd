"""The real simulators with every output, on the unit cube, and their test sets, which are kept."""

from functools import cache, partial
from importlib import import_module
from pathlib import Path

import numpy as np
from harness import from_unit, scoring_points

from jesloo.problems import Problem

SEEDS = range(5)
TEST_POINTS = 1024


@cache
def problem_of(name: str) -> Problem:
    """Its simulators return a dictionary."""
    module = import_module(f"real.{name}")

    def outputs(level, unit):
        return module.solve(level, from_unit(module.INPUTS, unit))

    simulators = tuple(partial(outputs, level) for level in module.LEVELS)
    return Problem(simulators, len(module.INPUTS), module.TOP_RUNS * module.COSTS[-1], module.COSTS)


def results_at(simulator, points: np.ndarray) -> dict[str, np.ndarray]:
    """Each output, with a row for each point."""
    runs = [simulator(point) for point in points]
    return {name: np.array([run[name] for run in runs], float) for name in runs[0]}


@cache
def truth(
    name: str, folder: Path, count: int = TEST_POINTS
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The test points, and the top level's outputs there."""
    problem, path = problem_of(name), folder / "test_sets" / f"{name}.npz"
    points = scoring_points(problem.dimension, count)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez(path, **results_at(problem.simulators[-1], points))
    return points, dict(np.load(path))


def nrmse(y: np.ndarray, mean: np.ndarray) -> float:
    """An array's range is the root mean square of its elements' ranges."""
    return float(np.sqrt(np.mean((mean - y) ** 2) / np.mean(np.ptp(y, axis=0) ** 2)))
