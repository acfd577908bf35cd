"""The cases on which goals are measured, each with test points at which the truth is known."""

from collections.abc import Callable
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import scoring_points, unit_inputs
from output_suite import problem_of, results_at, truth
from scipy.interpolate import RBFInterpolator
from scipy.stats import norm, qmc

FORMULA_POINTS = 2**18
REAL_POINTS = 4096
SCREENED_POINTS = 2**16
REAL_PROBABILITY = 0.05  # On a real simulator, the event is the highest twentieth of its output.
BUDGETS = {"frame": 100, "exchanger": 200}
NORMAL = {"distribution": "normal", "mean": 0, "sd": 1}

real_truth = partial(truth, count=REAL_POINTS)


class Case(NamedTuple):
    """The event is that the top level's output is on the `side` of the `threshold`."""

    inputs: dict
    simulators: list[Callable]
    costs: list[float]
    budget: float
    threshold: float
    side: str
    points: np.ndarray
    masses: np.ndarray
    y: np.ndarray
    batch_size: int = 1

    def happens(self, y: np.ndarray) -> np.ndarray:
        return y < self.threshold if self.side == "below" else y > self.threshold

    @property
    def probability(self) -> float:
        return float(self.masses @ self.happens(self.y))

    def misclassified(self, y: np.ndarray) -> float:
        """The mass that predictions put on the wrong side, over the probability."""
        return float(self.masses @ (self.happens(y) != self.happens(self.y))) / self.probability


def four_branch(x):
    a, b = np.transpose(x)
    curved, straight = 3 + 0.1 * (a - b) ** 2 - np.abs(a + b) / 2**0.5, 6 / 2**0.5 - np.abs(a - b)
    return np.minimum(curved, straight)


def clover_top(x):
    """Marques, Lam and Willcox, arXiv:1805.07489, as are the two levels below."""
    a, b = np.transpose(x)
    return (a**2 + 4) * (b - 1) / 20 - np.sin(2.5 * a) - 2


def clover_middle(x):
    return clover_top(x) + np.sin(5 * (x[0] + x[1] / 2) / 22 + 1.25)


def clover_low(x):
    return clover_top(x) + 3 * np.sin(5 * (x[0] + x[1] + 7) / 11)


@cache
def case_of(name: str, folder: Path) -> Case:
    shares = qmc.Sobol(2, rng=0).random(FORMULA_POINTS)
    even = np.full(FORMULA_POINTS, 1 / FORMULA_POINTS)
    if name == "four_branch":  # Its test points are twice as widely spread as its inputs.
        x = 2 * norm.ppf(shares)
        masses = 4 * np.exp(-3 / 8 * np.sum(x**2, axis=1)) * even
        inputs = {"a": NORMAL, "b": NORMAL}
        return Case(inputs, [four_branch], [1], 45, 0, "below", x, masses, four_branch(x))
    if name == "clover":
        inputs, x = {"a": (-4, 7), "b": (-3, 8)}, np.array([-4, -3]) + 11 * shares
        levels, costs = [clover_low, clover_middle, clover_top], [0.001, 0.01, 1]
        return Case(inputs, levels, costs, 12, 0, "above", x, even, clover_top(x), batch_size=16)
    problem, output = problem_of(name), import_module(f"real.{name}").OUTPUT
    threshold = float(np.quantile(real_truth(name, folder)[1][output], 1 - REAL_PROBABILITY))
    points, y = _screened(name, output, threshold, folder)
    return Case(
        inputs=unit_inputs(problem.dimension),
        simulators=[lambda x, level=level: level(x)[output] for level in problem.simulators],
        costs=list(problem.costs),
        budget=BUDGETS[name],
        threshold=threshold,
        side="above",
        points=points,
        masses=np.full(len(points), 1 / len(points)),
        y=y,
    )


def _screened(name: str, output: str, threshold: float, folder: Path) -> tuple[np.ndarray, ...]:
    """Many more test points. The simulator is run at those whose side an interpolant leaves open.

    That is fitted to three quarters of the known points, and its worst error near the threshold on
    the rest sets the margin.
    """
    (known, outputs), problem = real_truth(name, folder), problem_of(name)
    points, path = scoring_points(problem.dimension, SCREENED_POINTS), folder / "test_sets"
    if not (path := path / f"{name}_screened.npy").exists():
        logs, split = np.log(outputs[output]), 3 * REAL_POINTS // 4
        guess = RBFInterpolator(known[:split], logs[:split], kernel="cubic", degree=2)
        is_near = logs[split:] > np.quantile(logs, 1 - 3 * REAL_PROBABILITY)
        margin = np.abs(guess(known[split:]) - logs[split:])[is_near].max()
        y = np.exp(guess(points))
        uncertain = np.abs(np.log(y / threshold)) < margin
        y[uncertain] = results_at(problem.simulators[-1], points[uncertain])[output]
        np.save(path, y)
    return points, np.load(path)
