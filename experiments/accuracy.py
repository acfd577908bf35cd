"""The accuracy benchmark: error at equal cost, against other libraries, and an ablation.

Each campaign's result is stored as it ends, so the same command resumes. The tables and the curves
show whatever is stored.
"""

import argparse
import json
import multiprocessing
import os
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from itertools import product
from pathlib import Path

import jax
import numpy as np
from curves import band
from matplotlib.figure import Figure
from peers import emukit_adaptive, one_shot
from threadpoolctl import threadpool_limits

import jesloo
from jesloo.analysis.validation import Validation
from jesloo.cli.machine import use_compilation_cache
from jesloo.emulators import recursive, relation
from jesloo.problems import heat_plate
from jesloo.problems.catalogue import CONFIRMATION, MISLEADING, PROBLEMS, TUNING, Problem
from jesloo.study import toml
from jesloo.study.chunks import sobol_points
from jesloo.study.config import Config
from jesloo.study.space import Space

SUITES = {"tuning": list(TUNING), "confirmation": [*CONFIRMATION, "heat_plate"]}
ABLATED = ["paper", "currin", "branin", "gramacy_lee", *MISLEADING]
ONE_SHOT = [
    "smt-mfk-squar_exp",
    "smt-mfk-matern52",
    "top-only-squar_exp",
    "top-only-matern52",
    "emukit",
]
STRATEGIES = {
    "loogain": {},
    "esloo": {"strategy": "esloo", "rho": 1.0},
    "ivar": {"strategy": "ivar"},
    "maxvar": {"strategy": "maxvar"},
}
# The default, less one ingredient: by an option, or by a constant that users have no call to set.
OPTIONS = {
    "rho-1": {"rho": 1.0},
    "matern52-only": {"kernel": "matern52"},
    "always-partners": {"strategy": jesloo.LOOGain(partners="always")},
    "no-upper-share": {"strategy": jesloo.LOOGain(upper_share=0)},
}
CONSTANTS = {
    "always-related": (relation, "LOG_ODDS", np.inf),
    "no-bend": (recursive, "BEND", 0.0),
    "no-evenness": (recursive, "EVENNESS", 0.0),
    "no-widening": (recursive, "OPTIMISM", 0.0),
}
ADAPTIVE_PEER = "emukit-adaptive"
ALONE = "no-cheap-level"  # The default, given the top level only.
UNHELPFUL = ["paper", "franke_unrelated", "useless"]
SHORT = "paper_at_130"  # At about the cost of the run in the paper, and with twice the seeds.
CHECKPOINTS = 8
TEST_POINTS = 2048


@cache
def problem_of(name: str) -> Problem:
    if name == SHORT:
        return problem_of("paper")._replace(budget=130)
    if name != "heat_plate":
        problem = PROBLEMS[name]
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
    found = Validation(points, y, mean, np.sqrt(np.maximum(variance, 0)))
    return [cost, found.nrmse, found.coverage]


def job(name: str, method: str, seed: int) -> dict:
    """One campaign, as rows of cost, NRMSE and coverage. The last row is at the full budget."""
    problem, result = problem_of(name), {"problem": name, "method": method, "seed": seed}
    if method in [*ONE_SHOT, ADAPTIVE_PEER]:
        peer = emukit_adaptive if method == ADAPTIVE_PEER else partial(one_shot, method)
        with threadpool_limits(1):
            return result | {"rows": [measure(name, problem.budget, peer(problem, seed))]}

    if method == ALONE:
        problem = problem._replace(simulators=problem.simulators[-1:], costs=problem.costs[-1:])
    inputs = {f"x{index}": (0, 1) for index in range(problem.dimension)}
    study = jesloo.Study(inputs, problem.costs, seed=seed, **(STRATEGIES | OPTIONS).get(method, {}))
    study.run(problem.simulators, steps=0)
    marks = list(np.linspace(study.spent, problem.budget, CHECKPOINTS + 1)[:-1])
    rows, estimates = [], []

    def checkpoint(run: jesloo.Run | None = None) -> None:
        while marks and study.spent >= marks[0] and not (run and run.partner):
            rows.append(measure(name, marks.pop(0), study.predict))
            estimates.append(study.estimated_nrmse())

    checkpoint()
    study.run(problem.simulators, budget=problem.budget, callback=checkpoint)
    rows += [measure(name, mark, study.predict) for mark in [*marks, problem.budget]]
    spend = np.bincount([run.level for run in study.runs], [run.cost for run in study.runs])
    result["estimates"] = estimates + [study.estimated_nrmse()] * (len(marks) + 1)
    return result | {"rows": rows, "first_level_share": spend[1] / study.spent}


def prepare_worker(method: str) -> None:
    jax.config.update("jax_enable_x64", True)
    use_compilation_cache()
    if method in CONSTANTS:
        setattr(*CONSTANTS[method])


def final(results: dict, name: str, method: str) -> tuple[float, float]:
    """The median NRMSE and coverage at the full budget; NaN if there is no result."""
    rows = [result["rows"][-1][1:] for result in results.get((name, method), [])]
    return tuple(np.median(rows, axis=0)) if rows else (np.nan, np.nan)


def best_one_shot(results: dict, name: str) -> tuple[float, str]:
    run = [method for method in ONE_SHOT if (name, method) in results]
    return min(((final(results, name, m)[0], m) for m in run), default=(np.nan, "not run"))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def geometric_mean(ratios: list[float]) -> str:
    return f"{np.exp(np.mean(np.log(ratios))):.2f}"


def comparison(names: list[str], results: dict, seeds: int) -> None:
    """Each method's NRMSE over the best one-shot peer's, and its coverage."""
    methods, ratios = [*STRATEGIES, ADAPTIVE_PEER], defaultdict(list)
    print_row("Problem", "Best one-shot", "Its NRMSE", *methods)
    print_row(*["---"] * (3 + len(methods)))
    for name in names:
        (least, best), cells = best_one_shot(results, name), []
        for method in methods:
            error, coverage = final(results, name, method)
            ratios[method].append(error / least)
            count = len(results.get((name, method), []))
            note = "" if count == seeds else f", {count} seeds"
            cells.append(f"{error / least:.3g} ({coverage:.0%}{note})" if count else "")
        print_row(name, best, f"{least:.3g}", *cells)
    print_row("Geometric mean", "", "", *map(geometric_mean, ratios.values()))
    print()


def ablation(results: dict) -> None:
    """The NRMSE without each ingredient over the default's, and the lowest coverage."""
    print_row("Without", *ABLATED, "Geometric mean", "Lowest coverage")
    print_row(*["---"] * (3 + len(ABLATED)))
    default = np.array([final(results, name, "loogain")[0] for name in ABLATED])
    for method in ["loogain", "ivar", *OPTIONS, *CONSTANTS]:
        errors, coverages = np.transpose([final(results, name, method) for name in ABLATED])
        cells = [f"{ratio:.2f}" for ratio in errors / default]
        print_row(method, *cells, geometric_mean(errors / default), f"{coverages.min():.0%}")
    print()


def unhelpful(results: dict) -> None:
    """What a cheap level that does not help costs the default."""
    print_row("Problem", "Share spent on it", "NRMSE with it", "NRMSE without it")
    print_row(*["---"] * 4)
    for name in filter(lambda name: (name, "loogain") in results, UNHELPFUL):
        share = np.median([result["first_level_share"] for result in results[name, "loogain"]])
        errors = (f"{final(results, name, method)[0]:.3g}" for method in ("loogain", ALONE))
        print_row(name, f"{share:.0%}", *errors)
    print()


def estimation(results: dict) -> None:
    """How often the estimated NRMSE is within a factor of 2 of the true one, and below that."""
    print_row("Suite", "Strategy", "Runs", "At the budget", "Too small", "Halfway", "Too small")
    print_row(*["---"] * 7)
    for (suite, names), method in product(SUITES.items(), ["loogain", "esloo"]):
        if found := [result for name in names for result in results.get((name, method), [])]:
            ratios = np.array([r["estimates"] / np.array(r["rows"])[:, 1] for r in found]).T
            marks = ratios[[CHECKPOINTS, CHECKPOINTS // 2]]
            shares = np.mean([np.abs(np.log2(marks)) <= 1, marks < 0.5], axis=2).T.ravel()
            print_row(suite, method, len(found), *(f"{share:.0%}" for share in shares))


def curves(names: list[str], results: dict, path: Path) -> None:
    figure, handles = Figure(figsize=(13, 6.5), layout="constrained"), {}
    for name, axes in zip(names, figure.subplots(2, 4).flat, strict=True):
        for colour, method in enumerate(STRATEGIES):
            if rows := [result["rows"] for result in results.get((name, method), [])]:
                costs, errors, _ = np.moveaxis(rows, 2, 0)
                band(axes, costs[0], errors, label=method, color=f"C{colour}")
        budget, adaptive = problem_of(name).budget, final(results, name, ADAPTIVE_PEER)[0]
        axes.plot(
            budget, best_one_shot(results, name)[0], "k*", ms=11, label="best one-shot design"
        )
        if np.isfinite(adaptive):
            axes.plot(budget, adaptive, "kx", label="Emukit's variance per unit cost")
        axes.set(title=name, yscale="log", xlabel="Total cost", ylabel="NRMSE")
        handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(path, dpi=90)
    print(f"Wrote {path}\n")


def main() -> None:
    both = [*SUITES["tuning"], *SUITES["confirmation"]]
    everything = [*both, *MISLEADING, SHORT]
    problems = dict.fromkeys([*ONE_SHOT, ADAPTIVE_PEER, "esloo", "maxvar"], both)
    problems |= {"loogain": everything, "ivar": [*both, *MISLEADING]}
    problems |= dict.fromkeys([*OPTIONS, *CONSTANTS], ABLATED)
    problems[ALONE] = UNHELPFUL
    methods = list(problems)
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
    context = multiprocessing.get_context("spawn")
    for method in options.methods:
        names = [name for name in options.problems if name in problems[method]]
        seeds = {name: range(options.seeds * (1 + (name == SHORT))) for name in names}
        jobs = [(name, method, seed) for name in names for seed in seeds[name]]
        jobs = [key for key in jobs if key not in done]
        with ProcessPoolExecutor(options.workers, context, prepare_worker, (method,)) as pool:
            for result in pool.map(job, *zip(*jobs, strict=True)):
                with store.open("a") as file:
                    file.write(json.dumps(result) + "\n")

    results = defaultdict(list)
    for result in stored():
        results[result["problem"], result["method"]].append(result)
    for suite, names in SUITES.items():
        comparison(names, results, options.seeds)
        curves(names, results, options.out / f"accuracy_{suite}.png")
    print(f"{SHORT}: NRMSE {final(results, SHORT, 'loogain')[0]:.3g}\n")
    ablation(results)
    unhelpful(results)
    estimation(results)


if __name__ == "__main__":
    main()
