"""The accuracy benchmark's problems on the unit cube, and their test sets, which are kept."""

from functools import cache, partial
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import real
from harness import from_unit, heat_plate, scoring_points

from jesloo.problems import CONFIRMATION, MISLEADING, PROBLEMS, TUNING, Problem

TIGHT, TIGHT_TOP_RUNS = "_tight", 8  # A real simulator's name with this ending has this budget.
SUITES = {
    "real_tuning": list(real.TUNING),
    "real_confirmation": list(real.CONFIRMATION),
    "tight_tuning": [name + TIGHT for name in real.TUNING],
    "tight_confirmation": [name + TIGHT for name in real.CONFIRMATION],
    "tuning": list(TUNING),
    "confirmation": [*CONFIRMATION, "heat_plate"],
}
REAL = [*real.TUNING, *real.CONFIRMATION]
SHORT = "paper_at_130"  # At about the cost of the run in the paper.
EVERYTHING = [*(name for names in SUITES.values() for name in names), *MISLEADING, SHORT]


def is_real(name: str) -> bool:
    return name.removesuffix(TIGHT) in REAL


def seeds_of(name: str) -> range:
    return range(5 if is_real(name) else 20 if name == SHORT else 10)


@cache
def problem_of(name: str) -> Problem:
    if name in REAL:
        module = import_module(f"real.{name}")

        def output(level, unit):
            return float(module.solve(level, from_unit(module.INPUTS, unit))[module.OUTPUT])

        simulators = tuple(partial(output, level) for level in module.LEVELS)
        budget = module.TOP_RUNS * module.COSTS[-1]
        return Problem(simulators, len(module.INPUTS), budget, module.COSTS)
    if name.endswith(TIGHT):
        problem = problem_of(name.removesuffix(TIGHT))
        return problem._replace(budget=TIGHT_TOP_RUNS * problem.costs[-1])
    if name == SHORT:
        return problem_of("paper")._replace(budget=130)
    if name == "heat_plate":
        return heat_plate()
    problem = PROBLEMS[name]
    return problem._replace(simulators=tuple(map(jax.jit, problem.simulators)))


@cache
def truth(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The test points, and the top level there."""
    path = folder / "test_sets" / f"{name.removesuffix(TIGHT)}.npy"
    if not path.exists():
        problem = problem_of(name)
        points = scoring_points(problem.dimension, 1024 if is_real(name) else 2048)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, [[*x, float(problem.simulators[-1](x))] for x in points])
    table = np.load(path)
    return table[:, :-1], table[:, -1]
