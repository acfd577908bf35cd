"""What workers gain, and what a long journal costs to open. Run it on an idle machine."""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
from harness import scoring_points, seconds, set_up_jax, unit_inputs

import jesloo
from jesloo.problems import PROBLEMS

SQUARE = unit_inputs(2)
WORKERS = 4


def sleeping(level, duration: float, x: np.ndarray) -> float:
    time.sleep(duration)
    return float(level(x))


def campaign(name: str, workers: int, seed: int, unit: float) -> tuple[float, float]:
    """The seconds that the problem's budget takes when each run sleeps for its cost; the NRMSE."""
    problem, points = PROBLEMS[name], scoring_points(2)
    pairs = zip(problem.simulators, problem.costs, strict=True)
    simulators = [partial(sleeping, jax.jit(level), unit * cost) for level, cost in pairs]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as pool:
        study = jesloo.Study(SQUARE, problem.costs, seed=seed, path=folder)
        taken = seconds(study.run, simulators, budget=problem.budget, executor=pool)
        return taken, study.validate(points, jax.vmap(problem.simulators[-1])(points)).nrmse


def workers(options: argparse.Namespace) -> None:
    for name in options.problems:
        # Compiling is over before the clock starts. One worker's points do not depend on the
        # sleep, so only a few of its campaigns need to be timed.
        errors = [campaign(name, 1, seed, 0)[1] for seed in range(options.seeds)]
        alone = [campaign(name, 1, seed, options.unit)[0] for seed in range(options.timed_alone)]
        many = [campaign(name, WORKERS, seed, options.unit) for seed in range(options.seeds)]
        (several, error), one = np.median(many, axis=0), np.median(errors)
        print(
            f"{name}: {np.median(alone):.1f} s with 1 worker, {several:.1f} s with {WORKERS}"
            f" ({np.median(alone) / several:.2f} times sooner); NRMSE {one:.3g} and {error:.3g}"
            f" ({error / one:.2f} times)",
            flush=True,
        )


def opening(_: argparse.Namespace) -> None:
    medians = []
    for count in (1_000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            x = np.random.default_rng(0).random((count, 2))
            jesloo.Study(SQUARE, [1], path=folder).add(1, x, x[:, 0])
            medians.append(np.median([seconds(jesloo.Study.open, folder) for _ in range(7)]))
    small, large = medians
    print(f"Opening: {small:.3f} s for 1,000 runs, {large:.3f} s for 10,000 ({large / small:.1f}x)")


def main() -> None:
    parts = {"opening": opening, "workers": workers}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--problems", nargs="*", default=["paper", "branin"])
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--timed-alone", type=int, default=3)
    parser.add_argument("--unit", type=float, default=0.1, help="Seconds of sleep per unit cost.")
    options = parser.parse_args()
    set_up_jax()
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
