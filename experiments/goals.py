"""What a goal gains over the default at the same cost, and whether its answers can be trusted.

Each trial's result is stored as it ends, so the same command resumes. The tables show whatever is
stored. The real simulators are of the half that nothing was tuned on.
"""

import argparse
import json
import multiprocessing
import os
import shutil
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from egra import egra
from goal_cases import BUDGETS, Case, case_of, real_truth
from harness import print_table, set_up_jax, unit_inputs
from output_suite import problem_of, results_at
from scipy.stats import norm
from threadpoolctl import threadpool_limits

import jesloo

# The implausibility's cut-off and its rate of false alarms: those of `jesloo.Match`.
CUT_OFF, FALSE_ALARMS = 3.0, 0.01

REAL = tuple(BUDGETS)
CASES = ("four_branch", "clover", *REAL)
SEEDS = range(10)
OBSERVATION_ERROR = 0.05  # Of the deviation of an output over the space.
TESTED = 200


def threshold_trial(name: str, seed: int, folder: Path, aimed: bool) -> dict:
    case = case_of(name, folder)
    goal = jesloo.Threshold(case.threshold) if aimed else None
    study = jesloo.Study(case.inputs, case.costs, goal=goal, seed=seed)
    study.run(case.simulators, budget=case.budget, batch_size=case.batch_size)
    found = study.probability(**{case.side: case.threshold})
    return {
        "misclassified": case.misclassified(study.predict(case.points)[0]),
        "value": found.value,
        "interval": found.interval,
        "runs": np.bincount([run.level for run in study.runs])[1:].tolist(),
    }


def egra_trial(name: str, seed: int, folder: Path) -> dict:
    """Each of its settings. It gives no map of the sides, so our emulator is fitted to its runs."""
    case, found = case_of(name, folder), {}
    for initial in _initial_sizes(case):
        for surrogate in ("surfpack", "dakota"):
            value, runs = egra(case, seed, initial, surrogate)
            study = jesloo.Study(case.inputs, [1])
            study.add(1, runs[:, :-1], runs[:, -1])
            wrong = case.misclassified(study.predict(case.points)[0])
            found[f"{initial} {surrogate}"] = {"misclassified": wrong, "value": value}
    return found


def _initial_sizes(case: Case) -> list[int]:
    """The fewest that it can fit, and two thirds of the budget."""
    return sorted({len(case.inputs) + 4, int(case.budget / case.costs[-1] * 2 / 3)})


def match_trial(name: str, seed: int, folder: Path, aimed: bool) -> dict:
    """Every output is observed, with error, at one of the test points."""
    problem, (points, truth) = problem_of(name), real_truth(name, folder)
    rng = np.random.default_rng(seed)
    true, observations = rng.integers(len(points)), {}
    for output, y in truth.items():
        sd = OBSERVATION_ERROR * np.sqrt(np.mean(np.var(y, axis=0)))
        observations[output] = (y[true] + sd * rng.standard_normal(y.shape[1:]), sd)
    goal, outputs = (
        jesloo.Match(observations),
        {k: {"shape": y.shape[1:]} for k, y in truth.items()},
    )
    inputs = unit_inputs(problem.dimension)
    study = jesloo.Study(inputs, problem.costs, outputs=outputs, seed=seed)
    study.goal = goal if aimed else None
    study.run(problem.simulators, budget=BUDGETS[name])
    study.goal = goal
    count = sum(np.size(value) for value, _ in observations.values())
    factor = min(CUT_OFF / norm.isf(FALSE_ALARMS / 2 / count), 1)

    def matches(results: dict[str, np.ndarray]) -> np.ndarray:
        misfits = [
            np.abs(results[output] - value).reshape(len(results[output]), -1).max(axis=1) / sd
            for output, (value, sd) in observations.items()
        ]
        return factor * np.max(misfits, axis=0) <= CUT_OFF

    # The test points are too few to measure so small a volume, so the simulator is run inside it.
    found, kept = study.answer(), study.implausibility(points) <= CUT_OFF
    tested = found.points[:TESTED]
    right = matches(results_at(problem.simulators[-1], tested)).mean() if len(tested) else 0
    return {
        "true_kept": bool(kept[true]),
        "matching": float(found.share * right),
        "excess": float(found.share * (1 - right)),
        "test_matches": int(matches(truth).sum()),
        "test_matches_lost": int(np.sum(~kept & matches(truth))),
    }


TRIALS = {
    "threshold": partial(threshold_trial, aimed=True),
    "default": partial(threshold_trial, aimed=False),
    "egra": egra_trial,
    "match": partial(match_trial, aimed=True),
    "unmatched": partial(match_trial, aimed=False),
}


def path_of(folder: Path, name: str, kind: str, seed: int) -> Path:
    return folder / "trials" / f"{name}.{kind}.{seed}.json"


def job(task: tuple[str, str], folder: Path) -> None:
    """All of its seeds in one process, since they share compiled programs."""
    set_up_jax()
    threadpool_limits(1)
    for seed in SEEDS:
        if not (path := path_of(folder, *task, seed)).exists():
            path.write_text(json.dumps(TRIALS[task[1]](task[0], seed, folder)))


def stored(folder: Path, name: str, kind: str) -> list[dict]:
    paths = [path_of(folder, name, kind, seed) for seed in SEEDS]
    return [json.loads(path.read_text()) for path in paths] if all(map(Path.exists, paths)) else []


def column(trials: list[dict], key: str) -> np.ndarray:
    return np.array([trial[key] for trial in trials] or [np.nan], float)


def threshold_row(name: str, folder: Path) -> list[str]:
    """EGRA has whichever of its settings is best for each figure."""
    case, peer = case_of(name, folder), stored(folder, name, "egra")
    aimed, default = (stored(folder, name, kind) for kind in ("threshold", "default"))
    settings = [[trial[key] for trial in peer] for key in (peer[0] if peer else ())] or [[]]

    def error(trials: list[dict]) -> float:
        errors = np.abs(column(trials, "value") / case.probability - 1)
        return np.median(np.nan_to_num(errors, nan=np.inf)) if trials else np.nan

    def wrong(trials: list[dict]) -> float:
        return np.median(column(trials, "misclassified"))

    def held(trials: list[dict]) -> int:
        ends = (trial["interval"] for trial in trials)
        return sum(low <= case.probability <= high for low, high in ends)

    figures = [
        figure
        for measure in (wrong, error)
        for figure in (measure(aimed), measure(default), min(map(measure, settings)))
    ]
    counts = [f"{held(trials)} of {len(trials)}" for trials in (aimed, default)]
    return [name, f"{case.probability:.3g}", *(f"{figure:.2%}" for figure in figures), *counts]


def match_row(name: str, folder: Path) -> list[str]:
    aimed, default = (stored(folder, name, kind) for kind in ("match", "unmatched"))
    excesses = [np.median(column(trials, "excess")) for trials in (aimed, default)]
    lost = column(aimed, "test_matches_lost").sum() / column(aimed, "test_matches").sum()
    return [
        name,
        f"{np.median(column(aimed, 'matching')):.3%}",
        *(f"{excess:.3%}" for excess in excesses),
        f"{np.median(column(aimed, 'excess') / column(default, 'excess')):.2g}",
        f"{column(aimed, 'true_kept').sum():.0f} of {len(aimed)}",
        f"{lost:.1%}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/goals"))
    parser.add_argument("--cases", nargs="*", choices=CASES, default=CASES)
    parser.add_argument("--kinds", nargs="*", choices=TRIALS, default=TRIALS)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    (options.out / "trials").mkdir(parents=True, exist_ok=True)
    for name in CASES:  # Before several workers each make the test set.
        case_of(name, options.out)
    tasks = [
        (name, kind)
        for name in options.cases
        for kind in options.kinds
        if (name in REAL or "match" not in kind) and (kind != "egra" or shutil.which("dakota"))
    ]
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        list(pool.map(partial(job, folder=options.out), tasks))
    methods = ("goal", "default", "EGRA")
    header = [f"{figure}: {method}" for figure in ("Misclassified", "Error") for method in methods]
    header = ["Case", "Probability", *header, "Interval holds it: goal", "default"]
    print_table(header, (threshold_row(name, options.out) for name in CASES))
    header = ["Case", "Truly matching", "Excess: goal", "Excess: default", "Ratio"]
    header += ["True input kept", "Matching inputs lost"]
    print_table(header, (match_row(name, options.out) for name in REAL))


if __name__ == "__main__":
    main()
