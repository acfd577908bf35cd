"""Every output of the real simulators from one design, against SMT's one-shot design for each.

Each campaign's result is stored as it ends, so the same command resumes. The tables show whatever
is stored. SMT's figures come from `output_peers.py`.
"""

import argparse
import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import real
from harness import print_table, set_up_jax, unit_inputs
from output_peers import best_one_shot
from output_suite import SEEDS, nrmse, problem_of, truth
from scipy.stats import gmean
from threadpoolctl import threadpool_limits

import jesloo


def measure(study: jesloo.Study, output: str, points: np.ndarray, y: np.ndarray) -> list[float]:
    """The NRMSE, the 95% interval's coverage of the elements that vary, and the estimated NRMSE."""
    (low, high), ranges = study.interval(points, output=output), np.ptp(y, axis=0)
    varies = ranges >= 1e-9 * ranges.max()  # The other elements differ only by rounding.
    coverage = np.mean((low <= y) & (y <= high), where=varies)
    error = nrmse(y, study.predict(points, output=output)[0])
    return [error, coverage, study.estimated_nrmse(output=output)]


def path_of(folder: Path, name: str, seed: int) -> Path:
    return folder / "campaigns" / f"{name}.{seed}.json"


def jobs(name: str, folder: Path) -> None:
    """All that one problem lacks, in one process, since its seeds share compiled programs."""
    set_up_jax()
    threadpool_limits(1)
    problem, (points, tests) = problem_of(name), truth(name, folder)
    outputs = {output: {"shape": y.shape[1:]} for output, y in tests.items()}
    for seed in (seed for seed in SEEDS if not path_of(folder, name, seed).exists()):
        inputs, path = unit_inputs(problem.dimension), folder / "studies" / f"{name}.{seed}"
        study = jesloo.Study(inputs, problem.costs, outputs=outputs, seed=seed, path=path)
        study.run(problem.simulators, budget=problem.budget)
        found = {output: measure(study, output, points, y) for output, y in tests.items()}
        path_of(folder, name, seed).write_text(json.dumps(found))


def medians(name: str, folder: Path) -> dict[str, np.ndarray]:
    """For each output: its error over SMT's, its coverage, and its estimate over its error."""
    paths = [path_of(folder, name, seed) for seed in SEEDS]
    if not all(path.exists() for path in paths):
        return {}
    seeds, found = [json.loads(path.read_text()) for path in paths], {}
    for output in seeds[0]:
        error, coverage, estimate = np.transpose([seed[output] for seed in seeds])
        ratio = error / best_one_shot(name, output)[0]
        found[output] = np.median([ratio, coverage, estimate / error], axis=1)
    return found


def show(names: tuple[str, ...], folder: Path) -> None:
    found = {(name, output): row for name in names for output, row in medians(name, folder).items()}
    rows = []
    for (name, output), (ratio, coverage, estimate) in found.items():
        shape = "".join(f" ({side})" for side in truth(name, folder)[1][output].shape[1:])
        error, method = best_one_shot(name, output)
        figures = [f"{error:.3g}", f"{ratio:.2f}", f"{coverage:.0%}", f"{estimate:.2f}"]
        rows.append([name, output + shape, method, *figures])
    if found:
        ratios, coverages, estimates = np.transpose(list(found.values()))
        means = [f"{gmean(ratios):.2f}", f"{coverages.mean():.0%}", f"{gmean(estimates):.2f}"]
        rows.append(["Mean", "", "", "", *(f"**{mean}**" for mean in means)])
    header = ["Problem", "Output", "SMT's best", "Its NRMSE", "Ours over it", "Coverage"]
    print_table([*header, "Estimate over truth"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/outputs"))
    parser.add_argument("--problems", nargs="*", choices=real.TUNING, default=real.TUNING)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    options = parser.parse_args()
    (options.out / "campaigns").mkdir(parents=True, exist_ok=True)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        list(pool.map(partial(jobs, folder=options.out), options.problems))
    show(real.TUNING, options.out)


if __name__ == "__main__":
    main()
