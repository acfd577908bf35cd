"""What workers gain, and what a long journal costs to open. Run it on an idle machine."""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np

import jesloo
from jesloo.cli.machine import use_compilation_cache
from jesloo.problems.catalogue import PROBLEMS
from jesloo.sweeps.chunks import sobol_points

SQUARE = {"x1": (0, 1), "x2": (0, 1)}
WORKERS = 4


def sleeping(level, seconds: float, x: np.ndarray) -> float:
    time.sleep(seconds)
    return float(level(x))


def campaign(name: str, workers: int, seed: int, unit: float) -> tuple[float, float]:
    """The seconds that the problem's budget takes when each run sleeps for its cost; the NRMSE."""
    problem, points = PROBLEMS[name], sobol_points(2, 2048)
    pairs = zip(problem.simulators, problem.costs, strict=True)
    simulators = [partial(sleeping, jax.jit(level), unit * cost) for level, cost in pairs]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(workers) as pool:
        study = jesloo.Study(SQUARE, problem.costs, seed=seed, path=folder)
        start = time.perf_counter()
        study.run(simulators, budget=problem.budget, executor=pool)
        seconds, truth = time.perf_counter() - start, jax.vmap(problem.simulators[-1])(points)
        return seconds, np.sqrt(np.mean((study.predict(points)[0] - truth) ** 2)) / np.ptp(truth)


def workers(options: argparse.Namespace) -> None:
    for name in options.problems:
        # Compiling is over before the clock starts. One worker's points do not depend on the
        # sleep, so only a few of its campaigns need to be timed.
        errors = [campaign(name, 1, seed, 0)[1] for seed in range(options.seeds)]
        alone = [campaign(name, 1, seed, options.unit)[0] for seed in range(options.timed_alone)]
        many = [campaign(name, WORKERS, seed, options.unit) for seed in range(options.seeds)]
        (seconds, error), one = np.median(many, axis=0), np.median(errors)
        print(
            f"{name}: {np.median(alone):.1f} s with 1 worker, {seconds:.1f} s with {WORKERS}"
            f" ({np.median(alone) / seconds:.2f} times sooner); NRMSE {one:.3g} and {error:.3g}"
            f" ({error / one:.2f} times)",
            flush=True,
        )


def opening(_: argparse.Namespace) -> None:
    medians = []
    for count in (1_000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            x = np.random.default_rng(0).random((count, 2))
            jesloo.Study(SQUARE, [1], path=folder).add(1, x, x[:, 0])
            times = []
            for _ in range(7):
                start = time.perf_counter()
                jesloo.Study.open(folder)
                times.append(time.perf_counter() - start)
        medians.append(np.median(times))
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
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    for part in options.parts:
        parts[part](options)


if __name__ == "__main__":
    main()
