"""The best design within limits, beside BoTorch's constrained LogEI on the top level alone.

Regret is the gap from the best top-level run that keeps the limits to the true optimum, over that
gap for the median such point of the space. It is 1 at most. Each campaign is stored as it ends, so
the same command resumes, and `--methods` lets two processes share the work.
"""

import argparse
import json
import warnings
from functools import cache
from importlib import import_module
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import from_unit, print_table, scoring_points, set_up_jax, unit_inputs
from scipy import optimize, stats

import jesloo

SEEDS, TOP_RUNS, PEER_INITIAL = range(5), 16, 6
SAMPLE, LOCAL_SEARCHES = 256, 5
SEARCHES = {"SLSQP": {"eps": 1e-4, "maxiter": 25}, "COBYLA": {"rhobeg": 0.1, "maxiter": 80}}


class Task(NamedTuple):
    """Each limit is a side, and the share of the space that keeps it."""

    output: str
    sense: str
    limits: dict[str, tuple[str, float]]


# They were posed before any method had seen them. Tune on the first half alone.
TUNING = {
    "bracket": Task("compliance", "max", {"stress": ("high", 0.4)}),
    "grid": Task("slack_power", "min", {"loading": ("high", 0.3), "angle_spread": ("high", 0.5)}),
    "aerosol": Task("backscatter", "max", {"extinction": ("high", 0.4), "albedo": ("high", 0.6)}),
}
CONFIRMATION = {
    "wing": Task("induced_drag", "min", {"lift": ("low", 0.4), "moment": ("low", 0.5)}),
    "frame": Task("drift", "min", {"base_moment": ("low", 0.2)}),
    "exchanger": Task("duty", "max", {"pinch": ("low", 0.3)}),
}
TASKS = TUNING | CONFIRMATION


def solve(name: str, unit: np.ndarray, level: int = -1) -> np.ndarray:
    """The objective, and then each limited output."""
    module, task = import_module(f"real.{name}"), TASKS[name]
    found = module.solve(module.LEVELS[level], from_unit(module.INPUTS, unit))
    return np.array([float(found[key]) for key in (task.output, *task.limits)])


class Posed(NamedTuple):
    """With `signs * values`, a lower objective is better, and each limit is an upper one."""

    signs: np.ndarray
    limits: np.ndarray
    typical: float
    optimum: float
    binds: list[bool]

    def losses(self, values: np.ndarray) -> np.ndarray:
        keeps = np.all(self.signs[1:] * (values[:, 1:] - self.limits) <= 0, axis=1)
        return np.where(keeps, self.signs[0] * values[:, 0], np.inf)


@cache
def posed(name: str, folder: Path) -> Posed:
    """The limits from a Sobol sample, and the optimum by local searches from the best of it."""
    if (path := folder / f"{name}.json").exists():
        signs, limits, *rest = json.loads(path.read_text())
        return Posed(np.array(signs), np.array(limits), *rest)
    task, points = TASKS[name], scoring_points(len(import_module(f"real.{name}").INPUTS), SAMPLE)
    values, sides = np.array([solve(name, x) for x in points]), task.limits.values()
    signs = np.array([task.sense == "min", *(side == "high" for side, _ in sides)]) * 2.0 - 1
    marks = [np.quantile(signs[at] * values[:, at], own) for at, (_, own) in enumerate(sides, 1)]
    limits = signs[1:] * np.array([float(f"{mark:.3g}") for mark in marks])
    found, scales = Posed(signs, limits, 0, 0, []), stats.iqr(values, axis=0)
    losses, seen = found.losses(values), {}

    def scaled(x: np.ndarray) -> np.ndarray:
        if (key := x.tobytes()) not in seen:
            seen[key] = solve(name, np.clip(x, 0, 1))
        return signs * (seen[key] - np.append(0, limits)) / scales

    for start in points[np.argsort(losses)[:LOCAL_SEARCHES]]:
        for method, options in SEARCHES.items():
            start = optimize.minimize(
                lambda x: scaled(x)[0],
                np.clip(start, 0, 1),
                method=method,
                bounds=[(0, 1)] * len(start),
                constraints={"type": "ineq", "fun": lambda x: -scaled(x)[1:] - 1e-5},
                options=options,
            ).x
    best = min(seen.values(), key=lambda row: found.losses(row[None])[0])
    binds = (np.abs(best[1:] - limits) < 0.01 * scales[1:]).tolist()
    typical = np.median(losses[np.isfinite(losses)])
    path.write_text(
        json.dumps([signs.tolist(), limits.tolist(), typical, signs[0] * best[0], binds])
    )
    return posed.__wrapped__(name, folder)


def ours(name: str, problem: Posed, seed: int) -> dict[str, float]:
    module, task = import_module(f"real.{name}"), TASKS[name]
    sides = zip(task.limits.items(), problem.limits, strict=True)
    goal = jesloo.Optimum(task.output, task.sense, {k: {s: at} for (k, (s, _)), at in sides})
    names, inputs = [task.output, *task.limits], unit_inputs(len(module.INPUTS))
    study = jesloo.Study(inputs, module.COSTS, outputs=names, goal=goal, seed=seed)
    study.run(
        [
            lambda x, level=level: dict(zip(names, solve(name, x, level), strict=True))
            for level in range(len(module.COSTS))
        ],
        budget=TOP_RUNS * module.COSTS[-1],
    )
    best = study.answer()
    return {
        "loss": problem.signs[0] * best.run.outputs[task.output] if best.run else np.inf,
        "improvement": best.improvement,
        "guess_keeps": bool(problem.losses(solve(name, best.x)[None])[0] < np.inf),
        "is_confident": best.is_confident,
        "top_runs": sum(run.level == len(module.COSTS) for run in study.runs),
    }


def botorch(name: str, problem: Posed, seed: int) -> dict[str, float]:
    """Each output that has been positive is modelled as its log."""
    import torch
    from botorch.acquisition import analytic
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    torch.manual_seed(seed)
    dimension = len(import_module(f"real.{name}").INPUTS)
    x = stats.qmc.LatinHypercube(dimension, optimization="random-cd", rng=seed).random(PEER_INITIAL)
    values = np.array([solve(name, point) for point in x])
    while len(x) < TOP_RUNS:
        table = np.vstack([values, np.append(1, problem.limits)])
        is_log = np.all(table > 0, axis=0)
        table = problem.signs * np.where(is_log, np.log(np.where(is_log, table, 1)), table)
        limits = {at: (None, table[-1, at]) for at in range(1, table.shape[1])}
        model = SingleTaskGP(torch.tensor(x), torch.tensor(table[:-1]))
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        if np.isfinite(losses := problem.losses(values)).any():
            best = table[losses.argmin(), 0]
            score = analytic.LogConstrainedExpectedImprovement(model, best, 0, limits, False)
        else:
            score = analytic.LogProbabilityOfFeasibility(model, limits)
        cube = torch.tensor([[0.0] * dimension, [1.0] * dimension], dtype=torch.float64)
        point = optimize_acqf(score, cube, q=1, num_restarts=10, raw_samples=512)[0].numpy()
        x, values = np.vstack([x, point]), np.vstack([values, solve(name, point[0])])
    return {"loss": problem.losses(values).min()}


METHODS = {"jesloo": ours, "botorch": botorch}


def stored(folder: Path, name: str, method: str) -> list[dict[str, float]]:
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"{name}-{method}-*.json"))]


def print_tables(folder: Path) -> None:
    """The optimum is the best that the search or any campaign has found."""
    medians, bounded, kept = {}, [], []
    for name in TASKS:
        found = {method: stored(folder, name, method) for method in METHODS}
        if not all(found.values()):
            continue
        problem = posed(name, folder)
        best = min(problem.optimum, *(run["loss"] for runs in found.values() for run in runs))
        gaps = [[run["loss"] - best for run in runs] for runs in found.values()]
        medians[name] = [min(np.median(own) / (problem.typical - best), 1) for own in gaps]
        bounded += [run["loss"] - best <= run["improvement"] for run in found["jesloo"]]
        kept += [run["guess_keeps"] for run in found["jesloo"] if run["is_confident"]]
    rows = [
        [name, f"{sum(posed(name, folder).binds)} of {len(TASKS[name].limits)}", *own]
        for name, own in medians.items()
    ]
    for half, names in {"Tuning": TUNING, "Confirmation": CONFIRMATION, "All": TASKS}.items():
        if done := [medians[name] for name in names if name in medians]:
            rows.append([f"{half}, geometric mean", "", *stats.gmean(done)])
    cells = ([*row[:2], *(f"{v:.2g}" for v in (*row[2:], row[2] / row[3]))] for row in rows)
    print_table(["Task", "Limits that bind", "jesloo", "BoTorch", "Ratio"], cells)
    print(f"The optimum was within the stated improvement in {sum(bounded)} of {len(bounded)}.")
    print(f"A confident best guess kept every limit in {sum(kept)} of {len(kept)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="*", default=list(TASKS), choices=list(TASKS))
    parser.add_argument("--methods", nargs="*", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--out", type=Path, default=Path("results/optima"))
    options = parser.parse_args()
    set_up_jax()
    options.out.mkdir(parents=True, exist_ok=True)
    for name, method, seed in product(options.tasks, options.methods, SEEDS):
        if not (path := options.out / f"{name}-{method}-{seed}.json").exists():
            with warnings.catch_warnings(action="ignore"):
                path.write_text(json.dumps(METHODS[method](name, posed(name, options.out), seed)))
    print_tables(options.out)


if __name__ == "__main__":
    main()
