"""The accuracy benchmark's problems on the unit cube, and their test sets, which are kept."""

import tomllib
from functools import cache, partial
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import real
from harness import (
    CONFIGS,
    scoring_points,
)

from jesloo.problems import heat_plate
from jesloo.problems.catalogue import CONFIRMATION, MISLEADING, PROBLEMS, TUNING, Problem
from jesloo.records.space import Space

SUITES = {
    "real_tuning": list(real.TUNING),
    "real_confirmation": list(real.CONFIRMATION),
    "tuning": list(TUNING),
    "confirmation": [*CONFIRMATION, "heat_plate"],
}
REAL = [*real.TUNING, *real.CONFIRMATION]
SHORT = "paper_at_130"  # At about the cost of the run in the paper.
EVERYTHING = [*(name for names in SUITES.values() for name in names), *MISLEADING, SHORT]


def seeds_of(name: str) -> range:
    return range(5 if name in REAL else 20 if name == SHORT else 10)


@cache
def problem_of(name: str) -> Problem:
    if name in REAL:
        module = import_module(f"real.{name}")
        space = Space(module.INPUTS)

        def output(level, unit):
            return float(module.solve(level, space.from_unit(unit))[module.OUTPUT])

        simulators = tuple(partial(output, level) for level in module.LEVELS)
        budget = module.TOP_RUNS * module.COSTS[-1]
        return Problem(simulators, space.dimension, budget, module.COSTS)
    if name == SHORT:
        return problem_of("paper")._replace(budget=130)
    if name != "heat_plate":
        problem = PROBLEMS[name]
        return problem._replace(simulators=tuple(map(jax.jit, problem.simulators)))
    config = tomllib.loads((CONFIGS / "heat_plate.toml").read_text())
    space, levels = Space(config["inputs"]), (heat_plate.coarse, heat_plate.medium, heat_plate.fine)
    simulators = tuple(lambda u, level=level: level(space.from_unit(u)) for level in levels)
    costs = tuple(level["cost"] for level in config["levels"])
    return Problem(simulators, space.dimension, config["budget"], costs)


@cache
def truth(name: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The test points, and the top level there."""
    path = folder / "test_sets" / f"{name}.npy"
    if not path.exists():
        problem = problem_of(name)
        points = scoring_points(problem.dimension, 1024 if name in REAL else 2048)
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, [[*x, float(problem.simulators[-1](x))] for x in points])
    table = np.load(path)
    return table[:, :-1], table[:, -1]
