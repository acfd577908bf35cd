"""The Python cases of `waiting.py`. They use only what the release has too.

Each runs in a process of its own, and prints its figures as JSON.
"""

import json
import re
import runpy
import sys
import time
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
from scipy.stats import qmc

import jesloo

DIMENSION, TOP_RUNS, COSTS = 6, 20, [1, 20]
INPUTS = {f"x{index + 1}": (0, 1) for index in range(DIMENSION)}
# Hartmann's function of six inputs.
RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)
HEIGHTS = np.array([[0.9, 1.1, 2.7, 3.4], [1.0, 1.2, 3.0, 3.2]])  # For each level.
BEAM_INPUTS = {"width": (1, 4), "depth": (2, 6), "load": (1, 10), "stiffness": (1, 3)}
BEAM_OUTPUTS = {"mass": {}, "sag": {}, "stress": {}, "frequency": {}, "shape": {"shape": [21]}}


def simulate(level: int, x: np.ndarray) -> np.ndarray:
    bumps = np.exp(-np.sum(RATES * (x[..., None, :] - CENTRES) ** 2, axis=-1))
    return -bumps @ HEIGHTS[level - 1]


def beam(error: float, x: np.ndarray) -> dict:
    width, depth, load, stiffness = x
    inertia = width * depth**3 / 12
    sag = load / (stiffness * inertia)
    return {
        "mass": width * depth,
        "sag": sag * (1 + error * depth / width),
        "stress": (1 - error) * load * depth / inertia,
        "frequency": (1 + error) * np.sqrt(stiffness) * min(width, depth),
        "shape": sag * np.linspace(0, 1, 21) ** (2 + error * width),
    }


def study_of(cheap_runs: int, seed: int) -> jesloo.Study:
    """With one seed, fewer cheap runs are the first of more."""
    study = jesloo.Study(INPUTS, COSTS, seed=seed)
    for level, count in ((1, cheap_runs), (2, TOP_RUNS)):
        x = np.random.default_rng([seed, level]).random((count, DIMENSION))
        study.add(level, x, simulate(level, x))
    return study


def step(study: jesloo.Study) -> None:
    for run in study.ask():
        study.tell(run.id, simulate(run.level, run.x))


def nrmse(study: jesloo.Study) -> float:
    x = qmc.Sobol(DIMENSION, rng=0).random(4096)
    y = simulate(2, x)
    return float(np.sqrt(np.mean((study.predict(x)[0] - y) ** 2)) / np.ptp(y))


def peak_gigabytes() -> float:
    """Linux's own count. `getrusage` would start from the parent's peak."""
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(peak[1]) * 1024 / 1e9


def long(seed: int) -> dict:
    """A study of about 400 runs on three levels. The cheapest has its bumps in the wrong place."""
    levels = [
        lambda x: simulate(1, x + 0.03),
        lambda x: simulate(1, x + 0.015),
        partial(simulate, 2),
    ]
    study, start = jesloo.Study(INPUTS, [1, 8, 50], seed=seed), time.perf_counter()
    study.run(levels, steps=330)
    return {"seconds": time.perf_counter() - start, "runs": len(study.runs), "nrmse": nrmse(study)}


def means(seed: int) -> dict:
    """A million means from 820 runs, once all is compiled. The release has only `predict`."""
    jax.config.update("jax_enable_x64", True)
    study, points = study_of(800, seed), np.random.default_rng(0).random((10**6, DIMENSION))
    emulator, times = study.emulator(), {}
    ways = {
        "study.mean": getattr(study, "mean", study.predict),
        "emulator(x)": lambda x: [
            np.asarray(emulator(part)) for part in np.split(x, len(x) // 4000)
        ],
    }
    for name, function in ways.items():
        function(points[:4000])
        start = time.perf_counter()
        function(points)
        times[name] = time.perf_counter() - start
    return times


def beam_study(seed: int) -> dict:
    """About 60 runs of four numbers and a curve, in the folder `beam`."""
    study = jesloo.Study(BEAM_INPUTS, [1, 8], outputs=BEAM_OUTPUTS, seed=seed, path="beam")
    study.run([partial(beam, 0.1), partial(beam, 0)], budget=115)
    return {"runs": len(study.runs)}


def whole(library: str, seed: int) -> dict:
    """A study with a budget of 300 on two levels, by either library."""
    simulators, costs, budget = [partial(simulate, 1), partial(simulate, 2)], (1, 8), 300
    if library == "pyapprox":
        from peers import pyapprox

        predict = pyapprox("squar_exp", (simulators, DIMENSION, budget, costs), seed)
        return {"nrmse": nrmse(SimpleNamespace(predict=predict))}
    study = jesloo.Study(INPUTS, costs, seed=seed)
    study.run(simulators, budget=budget)
    return {"nrmse": nrmse(study)}


def small(strategy: str, seed: int) -> dict:
    """A first step in six inputs, with the initial design and the compiling; then 30 warm ones."""
    study, start = jesloo.Study(INPUTS, COSTS, strategy=strategy, seed=seed), time.perf_counter()
    study.run([partial(simulate, level) for level in (1, 2)], steps=1)
    times = [time.perf_counter()]
    for _ in range(30):
        step(study)
        times.append(time.perf_counter())
    return {"first step": times[0] - start, "warm step": float(np.median(np.diff(times)))}


def existing(cheap_runs: int, seed: int) -> dict:
    """One proposal, from so many existing cheap runs."""
    start = time.perf_counter()
    study = study_of(cheap_runs, seed)
    assert study.ask()
    return {"seconds": time.perf_counter() - start, "nrmse": nrmse(study), "GB": peak_gigabytes()}


def starter_error(folder: str) -> dict:
    fine = runpy.run_path("flight/model.py")["fine"]
    unit = qmc.Sobol(2, rng=0).random(512)
    x = np.column_stack([10 + 70 * unit[:, 0], 10 ** (2 * unit[:, 1] - 3)])
    return {"nrmse": jesloo.Study.open(folder).validate(x, list(map(fine, x))).nrmse}


if __name__ == "__main__":
    cases = (small, long, means, beam_study, whole, existing, starter_error)
    case = {each.__name__: each for each in cases}[sys.argv[1]]
    print(json.dumps(case(*(int(text) if text.isdigit() else text for text in sys.argv[2:]))))
