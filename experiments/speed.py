"""The speed benchmark: each figure is a ratio within one run. Leave the machine idle for it.

Name some of the parts (step, algebra, campaigns, scaling) to run only those.
"""

import json
import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import numpy as np
from harness import seconds, unit_inputs
from peers import emukit_model
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import jesloo
from jesloo.problems import PROBLEMS

SIZES = {"paper": (20, 8), "hartmann6": (60, 20), "borehole": (80, 20)}
STRATEGIES = ("esloo", "loogain")
SEEDS = 5
TIMED_STEPS = 4
# The sizes in a default step, as `docs/loogain.md` gives them.
MODELS, WEIGHING_POINTS, REFERENCE_POINTS = 3, 64, 256
CANDIDATES, STARTS, ITERATIONS = 128, 4, 10


def simulators(name: str) -> list:
    return [jax.jit(level) for level in PROBLEMS[name].simulators]


def new_study(name: str, **options) -> jesloo.Study:
    inputs = unit_inputs(PROBLEMS[name].dimension)
    return jesloo.Study(inputs, [1, 8], initial_design="lhs", **options)


def ask_times(study: jesloo.Study, levels: list, steps: int) -> list[float]:
    """The time of each whole step, the simulator's runs aside."""
    times = []
    for _ in range(steps):
        start = time.perf_counter()
        runs = study.ask()
        times.append(time.perf_counter() - start)
        for run in runs:
            study.tell(run.id, levels[run.level - 1](run.x))
    return times


def steps_near(name: str, strategy: str, seed: int, levels: list) -> list[float]:
    """A cold step, then warm ones that pass through the benchmark's size."""
    low, high = SIZES[name]
    study = new_study(name, strategy=strategy, seed=seed, initial=[low - 1, high - 1])
    study.run(levels, steps=0)
    return ask_times(study, levels, 1 + TIMED_STEPS)


def emukit_refit(name: str, seed: int, levels: list) -> float:
    """The faster of Emukit's times with one BLAS thread and with its default."""
    rng, dimension = np.random.default_rng(seed), PROBLEMS[name].dimension
    xs = [rng.random((size, dimension)) for size in SIZES[name]]
    ys = [np.array([level(point) for point in x]) for level, x in zip(levels, xs, strict=True)]
    times = []
    for threads in (1, None):
        with threadpool_limits(threads):
            times.append(seconds(emukit_model(xs, ys, seed)[0].optimize))
    return min(times)


def step() -> None:
    ratios = {strategy: [] for strategy in STRATEGIES}
    for name in SIZES:
        levels = simulators(name)
        peer = np.median([emukit_refit(name, seed, levels) for seed in range(3)])
        print(f"{name} {SIZES[name]}: Emukit's refit {peer:.2f} s")
        for strategy in STRATEGIES[::-1]:
            steps_near(name, strategy, 0, levels)  # Compiles.
            times = np.array([steps_near(name, strategy, seed, levels) for seed in range(SEEDS)])
            warm = np.median(times[:, 1:])
            ratios[strategy].append(peer / warm)
            print(
                f"  {strategy}: warm {1e3 * warm:.1f} ms ({peer / warm:.0f} times faster),"
                f" mean {1e3 * times[:, 1:].mean():.1f} ms,"
                f" cold {1e3 * np.median(times[:, 0]):.0f} ms"
            )
    for strategy, values in ratios.items():
        print(f"{strategy}: geometric mean {np.exp(np.mean(np.log(values))):.0f} times faster")


def algebra_seconds(rows: int) -> float:
    """LAPACK's and BLAS's time for what a default step cannot do without, if it makes no search.

    Each model factorises its covariance and inverts the factor. It then whitens the covariances
    with the points that weigh it, and with the reference points. The pick whitens its own too.
    """
    tried = 2 * (CANDIDATES + 2 * STARTS * ITERATIONS)  # Two levels.
    columns = MODELS * (WEIGHING_POINTS + REFERENCE_POINTS) + REFERENCE_POINTS + tried
    matrix, across = np.asfortranarray(np.eye(rows) + 0.1), np.ones((rows, columns), order="F")

    def work() -> None:
        for _ in range(MODELS):
            inverse_factor = lapack.dtrtri(lapack.dpotrf(matrix, lower=1)[0], lower=1)[0]
        blas.dtrmm(1.0, inverse_factor, across, lower=1)

    times = []
    for threads in (1, None):
        with threadpool_limits(threads):
            times.append(np.median([seconds(work) for _ in range(15)]))
    return min(times)


def algebra() -> None:
    """A warm default step beside its linear algebra alone."""
    levels, top_runs = simulators("hartmann6"), 20
    for cheap_runs in (80, 800):
        study, rng = new_study("hartmann6"), np.random.default_rng(0)
        for number, count in enumerate((cheap_runs, top_runs), start=1):
            x = rng.random((count, 6))
            study.add(number, x, jax.vmap(levels[number - 1])(x))
        warm = np.median(ask_times(study, levels, 12)[1:])
        floor = algebra_seconds(len(study.runs))
        print(
            f"{cheap_runs} and {top_runs} runs: a step takes {1e3 * warm:.1f} ms, and its linear"
            f" algebra {1e3 * floor:.2f} ms: 1/{warm / floor:.1f} of it"
        )


def campaigns() -> None:
    """The same campaigns on one device, compiled whole and through `Study`."""
    steps, seeds = 8, 5
    for name, (low, high) in SIZES.items():
        initial, levels = [low - steps // 2, high - 1], simulators(name)

        def studies(name=name, initial=initial, levels=levels) -> None:
            for seed in range(seeds):
                study = new_study(name, strategy="esloo", seed=seed, initial=initial)
                study.run(levels, steps=steps)
                study.estimated_nrmse()  # A campaign also ends with a refit.

        options = {"steps": steps, "initial": initial, "strategy": "esloo", "initial_design": "lhs"}
        given = {"simulators": levels, "dimension": PROBLEMS[name].dimension, "costs": [1.0, 8.0]}
        whole = jesloo.shard(partial(jesloo.campaign, **given, **options))
        keys = jax.vmap(jax.random.key)(np.arange(seeds))
        with threadpool_limits(1):
            pairs = [
                (
                    seconds(lambda whole=whole, keys=keys: jax.block_until_ready(whole(keys))),
                    seconds(studies),
                )
                for _ in range(4)
            ]
        compiled, studied = 1e3 * np.median(pairs[1:], axis=0) / (steps * seeds)
        print(f"{name}: a step takes {compiled:.1f} ms in a campaign, {studied:.1f} ms in a Study")


def scaled(strategy: str, runs: int) -> None:
    """Print a warm step's time and the process's peak memory, with `runs` points per level."""
    levels, study = simulators("hartmann6"), new_study("hartmann6", strategy=strategy)
    x = np.random.default_rng(0).random((runs, 6))
    for number, level in enumerate(levels, start=1):
        study.add(number, x, jax.vmap(level)(x))
    warm = np.median(ask_times(study, levels, 4)[1:])
    # Linux's own count. `getrusage` would start from the parent's peak.
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    print(json.dumps([warm, int(peak[1]) * 1024 / 1e9]))


def scaling() -> None:
    small, large = (
        json.loads(
            subprocess.check_output([sys.executable, __file__, "scaled", "esloo", str(runs)])
        )
        for runs in (100, 1000)
    )
    print(
        f"100 to 1,000 runs per level: {1e3 * small[0]:.0f} ms to {large[0]:.2f} s"
        f" ({large[0] / small[0]:.0f} times; cubic is 1,000),"
        f" peak memory {small[1]:.2f} to {large[1]:.2f} GB"
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (step, algebra, campaigns, scaling)}
    if sys.argv[1:2] == ["scaled"]:
        scaled(sys.argv[2], int(sys.argv[3]))
    elif set(sys.argv[1:]) - set(parts):
        sys.exit(__doc__)
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
