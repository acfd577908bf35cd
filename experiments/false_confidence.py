"""Whether intervals hold on a small feature, beside failing runs, and when `accuracy` stops."""

import argparse
import logging
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from harness import nrmse, print_table, scoring_points, set_up_jax, unit_inputs
from scipy import stats

import jesloo
from jesloo.problems import PROBLEMS

SQUARE, POINTS, COSTS = unit_inputs(2), scoring_points(2), (1, 8)
CORNER_BUDGET, CORNER_SEEDS = 125, 60
FAILING_BUDGET, FAILING_SEEDS = 170, {"paper": 60, "franke": 20, "currin": 20}
STOPPING_ACCURACY, STOPPING_TOP_RUNS, STOPPING_SEEDS = 0.1, 50, 10


class CornerTrial(NamedTuple):
    found: bool
    """Whether a top-level run fell on the corner."""
    estimate_over_truth: float
    coverage: float
    corner_coverage: float


def cheap_corner(x: np.ndarray) -> np.ndarray:
    return 30 * np.maximum(0, x[0] + x[1] - 1.62)


def top_corner(x: np.ndarray) -> np.ndarray:
    return 50 * np.maximum(0, x[0] + x[1] - 1.6)


def is_covered(study: jesloo.Study, y: np.ndarray) -> np.ndarray:
    low, high = study.interval(POINTS)
    return (low <= y) & (y <= high)


def corner_trial(seed: int) -> CornerTrial:
    study, y = jesloo.Study(SQUARE, COSTS, seed=seed), top_corner(POINTS.T)
    study.run([cheap_corner, top_corner], budget=CORNER_BUDGET)
    covered = is_covered(study, y)
    return CornerTrial(
        found=any(run.level == 2 and run.y > 0 for run in study.runs),
        estimate_over_truth=study.estimated_nrmse() / nrmse(y, study.predict(POINTS)[0]),
        coverage=covered.mean(),
        corner_coverage=covered[y > 0].mean(),
    )


def show_corner() -> None:
    trials = [corner_trial(seed) for seed in range(CORNER_SEEDS)]
    found, ratios, coverages, corner_coverages = np.transpose(trials)
    counts = [CORNER_SEEDS, found.sum(), np.isinf(ratios).sum(), np.sum(ratios < 1 / 3)]
    row = [f"{count:.0f}" for count in counts]
    row += [f"{np.median(each):.0%}" for each in (coverages, corner_coverages)]
    header = ["Seeds", "Ran the top level there", "Estimate infinite", "Under a third"]
    print_table([*header, "Median coverage", "On the corner"], [row])


def works(x: np.ndarray) -> np.ndarray:
    return x.min(axis=-1) < 0.5


def failing(level: Callable) -> Callable:
    return lambda x: float(level(x)) if works(x) else None


def failing_row(name: str) -> list[str]:
    levels = [jax.jit(level) for level in PROBLEMS[name].simulators]
    y, coverages, wasted = np.array(jax.vmap(levels[-1])(POINTS)), [], []
    for seed in range(FAILING_SEEDS[name]):
        study = jesloo.Study(SQUARE, COSTS, seed=seed)
        study.run([failing(level) for level in levels], budget=FAILING_BUDGET)
        coverages.append(is_covered(study, y)[works(POINTS)].mean())
        wasted.append(sum(COSTS[run.level - 1] for run in study.runs if run.status == "failed"))
    figures = [f"{np.median(coverages):.0%}", f"{min(coverages):.0%}", f"{np.median(wasted):.0f}"]
    return [name, str(len(coverages)), *figures]


def show_failing() -> None:
    header = ["Problem", "Seeds", "Median coverage", "The worst seed's"]
    print_table([*header, "Median cost of the failed runs"], map(failing_row, FAILING_SEEDS))


class Event(NamedTuple):
    """The top level is above the `threshold`. The inputs are standard normals."""

    dimension: int
    levels: list[Callable]
    costs: list[float]
    threshold: float


def wavy(x: np.ndarray, ripple: float = 0.5) -> np.ndarray:
    return x[0] + 0.2 * x[1] ** 2 + ripple * np.sin(1.5 * x[1])


def two_modes(x: np.ndarray) -> np.ndarray:
    return np.logaddexp(2 * x[0] + 0.3 * x[1], 1.5 * x[2] - 1.2 * x[1])


EVENTS = {
    "cone": Event(2, [lambda x: np.hypot(x[0], x[1])], [1], 10 / 3),
    "wavy": Event(2, [lambda x: wavy(x, ripple=0.2), wavy], [1, 4], 3),
    "two_modes": Event(3, [two_modes], [1], 5.6),
}


def stopping_row(name: str) -> list[str]:
    dimension, levels, costs, threshold = EVENTS[name]
    truth = np.mean(levels[-1](stats.norm.ppf(scoring_points(dimension, 2**22)).T) > threshold)
    inputs, trials = dict.fromkeys(unit_inputs(dimension), stats.norm()), []
    for seed in range(STOPPING_SEEDS):
        study = jesloo.Study(inputs, costs, goal=jesloo.Threshold(threshold), seed=seed)
        ending = study.run(levels, budget=STOPPING_TOP_RUNS * costs[-1], accuracy=STOPPING_ACCURACY)
        if ending == "accuracy":
            found, top_runs = study.answer(), sum(run.level == len(costs) for run in study.runs)
            low, high = found.interval
            trials.append([top_runs, low <= truth <= high, abs(found.value / truth - 1)])
    top_runs, holds, errors = np.transpose(trials)
    counts = [len(trials), np.median(top_runs), holds.sum(), np.sum(errors <= STOPPING_ACCURACY)]
    return [name, f"{truth:.2g}", *(f"{count:g}" for count in counts), f"{errors.max():.1%}"]


def show_stopping() -> None:
    header = ["Event", "Probability", "Stopped", "Median top-level runs", "Interval holds it"]
    print_table([*header, "Within the accuracy", "The worst error"], map(stopping_row, EVENTS))


def main() -> None:
    parts = {"corner": show_corner, "failing": show_failing, "stopping": show_stopping}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    set_up_jax()
    logging.getLogger("jesloo").setLevel(logging.ERROR)  # Or each failed run is reported.
    for name in options.parts:
        parts[name]()


if __name__ == "__main__":
    main()
