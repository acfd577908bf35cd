"""The accuracy benchmark: error at equal cost, against one-shot designs from other libraries.

Each campaign's result is stored as it ends, so the same command resumes. The tables and the curves
show whatever is stored.
"""

import argparse
import json
import multiprocessing
import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import product
from pathlib import Path

import jax
import numpy as np
from curves import band
from matplotlib.figure import Figure
from peers import one_shot
from threadpoolctl import threadpool_limits

import jesloo
from jesloo.analysis.validation import DEVIATIONS_95, Validation
from jesloo.cli.machine import use_compilation_cache
from jesloo.problems import heat_plate
from jesloo.problems.catalogue import CONFIRMATION, TUNING, Problem
from jesloo.study import toml
from jesloo.study.chunks import sobol_points
from jesloo.study.config import Config
from jesloo.study.space import Space

SUITES = {"tuning": list(TUNING), "confirmation": [*CONFIRMATION, "heat_plate"]}
ONE_SHOT = [
    "smt-mfk-squar_exp",
    "smt-mfk-matern52",
    "top-only-squar_exp",
    "top-only-matern52",
    "emukit",
]
ADAPTIVE = {
    "loogain": {},
    "esloo": {"strategy": "esloo", "rho": 1.0},
    "ivar": {"strategy": "ivar"},
    "maxvar": {"strategy": "maxvar"},
    # The default, less one ingredient. Without the LOO weights it is "ivar".
    "rho-1": {"rho": 1.0},
    "matern52-only": {"kernel": "matern52"},
    "always-partners": {"strategy": jesloo.LOOGain(partners="always")},
    "no-upper-share": {"strategy": jesloo.LOOGain(upper_share=0)},
}
CHECKPOINTS = 8
TEST_POINTS = 2048


@cache
def problem_of(name: str) -> Problem:
    if name != "heat_plate":
        problem = (TUNING | CONFIRMATION)[name]
        return problem._replace(simulators=tuple(map(jax.jit, problem.simulators)))
    config = toml.read(Path(__file__).parents[1] / "configs" / "heat_plate.toml", Config)
    space, levels = Space(config.inputs), (heat_plate.coarse, heat_plate.medium, heat_plate.fine)
    simulators = tuple(lambda u, level=level: level(space.from_unit(u)) for level in levels)
    return Problem(simulators, 4, config.budget, tuple(level.cost for level in config.levels))


@cache
def truth(name: str) -> tuple[np.ndarray, np.ndarray]:
    problem = problem_of(name)
    points = sobol_points(problem.dimension, TEST_POINTS)
    return points, np.array([float(problem.simulators[-1](point)) for point in points])


def measure(name: str, cost: float, predict) -> list[float]:
    points, y = truth(name)
    mean, variance = predict(points)
    found = Validation(y, mean, DEVIATIONS_95 * np.sqrt(np.maximum(variance, 0)))
    return [cost, found.nrmse, found.coverage]


def job(name: str, method: str, seed: int) -> dict:
    """One campaign, as rows of cost, NRMSE and coverage. The last row is at the full budget."""
    problem, result = problem_of(name), {"problem": name, "method": method, "seed": seed}
    if method in ONE_SHOT:
        with threadpool_limits(1):
            return result | {
                "rows": [measure(name, problem.budget, one_shot(method, problem, seed))]
            }

    inputs = {f"x{index}": (0, 1) for index in range(problem.dimension)}
    study = jesloo.Study(inputs, problem.costs, seed=seed, **ADAPTIVE[method])
    study.run(problem.simulators, steps=0)
    marks, rows = list(np.linspace(study.spent, problem.budget, CHECKPOINTS + 1)[:-1]), []

    def checkpoint(run: jesloo.Run | None = None) -> None:
        while marks and study.spent >= marks[0] and not (run and run.partner):
            rows.append(measure(name, marks.pop(0), study.predict))

    checkpoint()
    study.run(problem.simulators, budget=problem.budget, callback=checkpoint)
    rows += [measure(name, mark, study.predict) for mark in [*marks, problem.budget]]
    spend = np.bincount([run.level for run in study.runs], [run.cost for run in study.runs])
    return result | {"rows": rows, "first_level_share": spend[1] / study.spent}


def prepare_worker() -> None:
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()


def table(names: list[str], results: dict) -> None:
    """Each method's median NRMSE, that over the best one-shot peer's, and its coverage."""
    final = {key: np.median([r["rows"][-1] for r in each], axis=0) for key, each in results.items()}
    methods = [method for method in ADAPTIVE if any((name, method) in final for name in names)]
    print("| Problem | Best one-shot | NRMSE |", " | ".join(methods), "|")
    print("|---" * (3 + len(methods)) + "|")
    ratios = defaultdict(list)
    for name in names:
        peers = {method: final[name, method][1] for method in ONE_SHOT if (name, method) in final}
        peers = peers or {"not run": np.nan}
        best, cells = min(peers, key=peers.get), []
        for method in methods:
            if (name, method) not in final:
                cells.append("")
                continue
            _, error, coverage = final[name, method]
            ratios[method].append(error / peers[best])
            seeds = len(results[name, method])
            ratio = "" if best == "not run" else f" {ratios[method][-1]:.2f}x,"
            cells.append(f"{error:.3g},{ratio} {coverage:.0%} ({seeds} seeds)")
        print(f"| {name} | {best} | {peers[best]:.3g} |", " | ".join(cells), "|")
    means = [
        f"{np.exp(np.mean(np.log(ratios[method]))):.3g}"
        if len(ratios[method]) == len(names)
        else ""
        for method in methods
    ]
    print("| Geometric mean | | |", " | ".join(means), "|\n")


def curves(names: list[str], results: dict, path: Path) -> None:
    figure, handles = Figure(figsize=(13, 6.5), layout="constrained"), {}
    for name, axes in zip(names, figure.subplots(2, 4).flat, strict=True):
        for colour, method in enumerate(list(ADAPTIVE)[:4]):
            if rows := [result["rows"] for result in results.get((name, method), [])]:
                costs, errors, _ = np.moveaxis(rows, 2, 0)
                band(axes, costs[0], errors, label=method, color=f"C{colour}")
        peers = [[r["rows"][0] for r in results[name, m]] for m in ONE_SHOT if (name, m) in results]
        if peers:
            cost, error, _ = min(
                (np.median(rows, axis=0) for rows in peers), key=lambda row: row[1]
            )
            axes.plot(cost, error, "k*", markersize=11, label="best one-shot design")
        axes.set(title=name, yscale="log", xlabel="Total cost", ylabel="NRMSE")
        handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(path, dpi=90)
    print(f"Wrote {path}\n")


def main() -> None:
    everything, methods = [*SUITES["tuning"], *SUITES["confirmation"]], [*ADAPTIVE, *ONE_SHOT]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/accuracy"))
    parser.add_argument("--problems", nargs="*", choices=everything, default=everything)
    parser.add_argument("--methods", nargs="*", choices=methods, default=methods)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    store = options.out / "campaigns.jsonl"
    store.touch()

    def stored() -> list[dict]:
        return [json.loads(line) for line in store.read_text().splitlines()]

    done = {(result["problem"], result["method"], result["seed"]) for result in stored()}
    grid = product(options.methods, options.problems, range(options.seeds))
    jobs = [(name, method, seed) for method, name, seed in grid if (name, method, seed) not in done]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, prepare_worker) as pool:
        for result in pool.map(job, *zip(*jobs, strict=True)):
            with store.open("a") as file:
                file.write(json.dumps(result) + "\n")

    results = defaultdict(list)
    for result in stored():
        results[result["problem"], result["method"]].append(result)
    for suite, names in SUITES.items():
        table(names, results)
        curves(names, results, options.out / f"accuracy_{suite}.png")


if __name__ == "__main__":
    main()
