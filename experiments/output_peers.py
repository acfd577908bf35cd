"""SMT's errors on each output of the real simulators. They take hours, so a table keeps them.

This script measures what `output_peers.csv` lacks. A problem's first output is in
`peer_figures.csv`, from the same designs.
"""

import argparse
import csv
from functools import cache
from importlib import import_module
from itertools import product
from pathlib import Path

import numpy as np
import peer_figures
from output_suite import SEEDS, nrmse, problem_of, results_at, truth
from peers import hypercube, nested_design, smt
from real import TUNING
from threadpoolctl import threadpool_limits

FIGURES = Path(__file__).with_suffix(".csv")
DESIGNS = ("smt-mfk", "top-only")
KERNELS = ("squar_exp", "matern52")
# Components are added until even exact values of the rest would take under this share off the
# squared error, or until two in a row have each taken under a quarter of that.
NEGLIGIBLE = 0.04


def stored() -> dict[tuple[str, str, str], float]:
    """The median NRMSE of each problem, output and method."""
    with FIGURES.open(newline="") as file:
        rows = list(csv.DictReader(file))
    return {(r["problem"], r["output"], r["method"]): float(r["nrmse"]) for r in rows}


def first_output(name: str) -> str:
    return import_module(f"real.{name}").OUTPUT


def best_one_shot(name: str, output: str) -> tuple[float, str]:
    """The least median NRMSE of SMT's models, and the method that has it."""
    if output == first_output(name):
        methods = [method for method in peer_figures.ONE_SHOT if "emukit" not in method]
        return peer_figures.best_one_shot(name, methods)
    errors = [
        (error, method) for (*which, method), error in stored().items() if which == [name, output]
    ]
    return min(errors, default=(np.nan, "not run"))


@cache
def runs_of(name: str, design: str, seed: int) -> tuple[list, list]:
    """Each level's points, and its outputs there."""
    simulators, dimension, budget, costs = problem_of(name)
    if design == "top-only":
        xs, simulators = [hypercube(int(budget / costs[-1]), dimension, seed)], simulators[-1:]
    else:
        xs = nested_design(costs, budget, dimension, seed)
    return xs, list(map(results_at, simulators, xs))


def predicted(xs: list, ys: list, kernel: str, points: np.ndarray) -> np.ndarray:
    """SMT's mean. It cannot fit every set of runs, and then the top level's average stands in."""
    try:
        return smt(xs, ys, kernel)(points)[0]
    except (ValueError, KeyError, TypeError, np.linalg.LinAlgError) as error:
        print(f"SMT failed: {error!r}", flush=True)
        return np.full(len(points), ys[-1].mean())


def by_components(xs: list, ys: list, points: np.ndarray, y: np.ndarray) -> np.ndarray:
    """An array through the principal components of every level's runs.

    Each component gets whichever of the two kernels, or its average, is best on the test set.
    """
    centred = np.vstack([(level - level.mean(axis=0)) / len(level) ** 0.5 for level in ys])
    _, sizes, components = np.linalg.svd(centred, full_matrices=False)
    components = components[sizes > 1e-8 * sizes[0]]
    mean = np.tile(ys[-1].mean(axis=0), (len(y), 1))
    wanted, gains = (y - mean) @ components.T, [np.inf]
    for index, component in enumerate(components):
        least = NEGLIGIBLE * np.sum((mean - y) ** 2)
        if np.sum(wanted[:, index:] ** 2) < least or max(gains[-2:]) < least / 4:
            break
        scores = [(level - level.mean(axis=0)) @ component for level in ys]
        options = [np.zeros(len(y)), *(predicted(xs, scores, k, points) for k in KERNELS)]
        best = min(options, key=lambda option: np.sum((option - wanted[:, index]) ** 2))
        mean += np.outer(best, component)
        gains.append(np.sum(wanted[:, index] ** 2 - (best - wanted[:, index]) ** 2))
    return mean


def measure(name: str, output: str, method: str, seed: int, folder: Path) -> float:
    """A fit to the log predicts the exponential of its mean."""
    design, _, kernel = method.removeprefix("log-").rpartition("-")
    (xs, results), (points, tests) = runs_of(name, design, seed), truth(name, folder)
    ys, y = [level[output] for level in results], tests[output]
    if y.ndim > 1:
        return nrmse(y, by_components(xs, ys, points, y))
    if not method.startswith("log-"):
        return nrmse(y, predicted(xs, ys, kernel, points))
    if min(level.min() for level in ys) <= 0:
        return np.inf
    return nrmse(y, np.exp(predicted(xs, list(map(np.log, ys)), kernel, points)))


def methods_for(y: np.ndarray) -> list[str]:
    if y.ndim > 1:
        return [f"{design}-components" for design in DESIGNS]
    plain = [f"{design}-{kernel}" for design, kernel in product(DESIGNS, KERNELS)]
    return plain + [f"log-{method}" for method in plain if y.min() > 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/outputs"))
    parser.add_argument("--problems", nargs="*", choices=TUNING, default=TUNING)
    options = parser.parse_args()
    for name in options.problems:
        for output, y in truth(name, options.out)[1].items():
            for method in methods_for(y):
                if output == first_output(name) or (name, output, method) in stored():
                    continue
                with threadpool_limits(1):
                    errors = [measure(name, output, method, seed, options.out) for seed in SEEDS]
                with FIGURES.open("a") as file:
                    file.write(f"{name},{output},{method},{np.median(errors):.3g}\n")


if __name__ == "__main__":
    main()
