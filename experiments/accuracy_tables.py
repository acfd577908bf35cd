"""The accuracy benchmark's tables, in Markdown, and its curves."""

from itertools import product
from pathlib import Path

import numpy as np
from curves import band
from harness import boundary_share, print_table
from matplotlib.figure import Figure
from methods import CHECKPOINTS, OF_THE_DESIGN, OF_THE_EMULATOR, TOP_ONLY, UNHELPFUL, problems_of
from peer_figures import ADAPTIVE, OTHERS, best_one_shot
from suites import REAL, SHORT, SUITES, TIGHT, problem_of, seeds_of

COST, ERROR, COVERAGE, ESTIMATE, LOW, HIGH = range(6)


def rows_of(results: dict, name: str, method: str) -> np.ndarray:
    """`(seeds, checkpoints, 6)`; NaN unless every seed has been run."""
    found = [result["rows"] for result in results.get((name, method), [])]
    whole = len(found) == len(seeds_of(name))
    return np.array(found) if whole else np.full((1, CHECKPOINTS + 1, 6), np.nan)


def final(results: dict, name: str, method: str) -> np.ndarray:
    """The medians at the full budget."""
    return np.median(rows_of(results, name, method)[:, -1], axis=0)


def matching_share(results: dict, name: str) -> float:
    """The share of the budget from which the default's median error is below the one-shot's.

    It is 1 if the default ends above it.
    """
    curve = np.median(rows_of(results, name, "loogain"), axis=0)
    shares = curve[:, COST] / problem_of(name).budget
    excess = np.log(curve[:, ERROR] / best_one_shot(name)[0])
    if not excess[-1] < 0 or excess.max() < 0:
        return shares[0] if excess[-1] < 0 else shares[-1]
    last = np.flatnonzero(excess >= 0)[-1]
    return float(np.interp(0, -excess[last : last + 2], shares[last : last + 2]))


def geometric_mean(ratios) -> np.ndarray:
    return np.exp(np.mean(np.log(ratios), axis=0))


def comparison(names: list[str], results: dict) -> None:
    """Each method's NRMSE over the best one-shot peer's."""
    methods, rows, figures = ["loogain", "hypercube", "esloo"], [], []
    peers = {
        label: settings
        for label, settings in ({ADAPTIVE: [ADAPTIVE]} | OTHERS).items()
        if all(np.isfinite(best_one_shot(name, settings)[0]) for name in names)
    }
    for name in names:
        least, best = best_one_shot(name)
        ratios = [final(results, name, method)[ERROR] / least for method in methods]
        ratios += [best_one_shot(name, settings)[0] / least for settings in peers.values()]
        shares = [final(results, name, "loogain")[COVERAGE], matching_share(results, name)]
        figures.append([*ratios, *shares])
        cells = [*(f"{ratio:.2f}" for ratio in ratios), *(f"{share:.0%}" for share in shares)]
        rows.append([name, best, f"{least:.3g}", *cells])
    means, covered = geometric_mean(figures), np.mean(figures, axis=0)[-2]
    cells = [*(f"{mean:.2f}" for mean in means[:-2]), f"{covered:.0%}", f"{means[-1]:.0%}"]
    header = ["Problem", "Best one-shot", "Its NRMSE", *methods, *peers, "Coverage", "Matched at"]
    print_table(header, [*rows, ["Mean", "", "", *(f"**{cell}**" for cell in cells)]])


def ablation(results: dict, labels: dict[str, str], whole: str) -> None:
    """The NRMSE without each ingredient over that of the method `whole`, and the least coverage."""
    rows, names = [], problems_of(next(iter(labels)))
    for method, label in ({whole: "Nothing"} | labels).items():
        without, default = (
            np.array([final(results, name, which) for name in names]) for which in (method, whole)
        )
        ratios = without[:, ERROR] / default[:, ERROR]
        cells = [f"{ratio:.2f}" for ratio in [*ratios, geometric_mean(ratios)]]
        rows.append([label, *cells, f"{without[:, COVERAGE].min():.0%}"])
    print_table(["Without", *names, "Geometric mean", "Lowest coverage"], rows)


def unhelpful(results: dict) -> None:
    """What a cheap level that does not help costs the default."""
    rows = []
    for name in filter(lambda name: (name, "loogain") in results, UNHELPFUL):
        problem = problem_of(name)
        counts = [sum(run[0] == 1 for run in found["runs"]) for found in results[name, "loogain"]]
        share = np.median(counts) * problem.costs[0] / problem.budget
        errors = (final(results, name, method)[ERROR] for method in ("loogain", "loogain-top"))
        rows.append([name, f"{share:.0%}", *(f"{error:.3g}" for error in errors)])
    print_table(["Problem", "Share spent on it", "NRMSE with it", "NRMSE without it"], rows)


def readings(results: dict) -> None:
    """The NRMSE of "esloo_interior" over that of "esloo", and each one's picks on the boundary."""
    methods, rows, ratios = ("esloo", "interior"), [], []
    for name in filter(lambda name: all((name, m) in results for m in methods), REAL):
        plain, interior = (final(results, name, method)[ERROR] for method in methods)
        ratios.append(interior / plain)
        shares = (
            f"{np.median([boundary_share(found['picks']) for found in results[name, method]]):.0%}"
            for method in methods
        )
        rows.append([name, f"{plain:.3g}", f"{interior:.3g}", f"{ratios[-1]:.2f}", *shares])
    if rows:
        rows.append(["Geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "", ""])
    print_table(["Problem", *methods, "Ratio", *(f"Boundary, {m}" for m in methods)], rows)


def against_one_level(results: dict) -> None:
    """Each strategy's NRMSE with all the levels, over its NRMSE with the top level alone."""
    ratios = [
        [
            final(results, name, several)[ERROR] / final(results, name, one)[ERROR]
            for several, one in TOP_ONLY.items()
        ]
        for name in REAL
    ]
    labelled = zip([*REAL, "Geometric mean"], [*ratios, geometric_mean(ratios)], strict=True)
    rows = ([name, *(f"{ratio:.2f}" for ratio in row)] for name, row in labelled)
    print_table(["Problem", *TOP_ONLY], rows)


def estimation(results: dict) -> None:
    """How often the estimate is within a factor of 2, under a third, and has the truth in range."""
    table = []
    for method, (suite, names) in product(["loogain", "esloo"], SUITES.items()):
        rows = np.concatenate([rows_of(results, name, method) for name in names])
        _, error, _, estimate, low, high = rows[:, [CHECKPOINTS, CHECKPOINTS // 2]].T
        if not np.isnan(ratios := estimate / error).any():
            tests = [np.abs(np.log2(ratios)) <= 1, ratios < 1 / 3, (low <= error) & (error <= high)]
            shares = np.mean(tests, axis=2).T.ravel()
            table.append([suite, method, str(len(rows)), *(f"{share:.0%}" for share in shares)])
    others = ["Under a third", "In its range"]
    print_table(["Suite", "Strategy", "Runs", "At the budget", *others, "Halfway", *others], table)


def forecasting(results: dict) -> None:
    """The forecast from half of the budget, against the end."""
    table = []
    for suite, names in SUITES.items():
        found = [
            each
            for name in names
            for each in results.get((name, "loogain"), [])
            if each["forecast"]
        ]
        if not found:
            continue
        nrmse, low, high, top_runs = np.transpose([each["forecast"] for each in found])
        error = np.array([each["rows"][-1][ERROR] for each in found])
        levels = [[run[0] for run in each["runs"]] for each in found]
        misses = np.abs(top_runs / [own.count(max(own)) for own in levels] - 1)
        shares = [
            np.mean(np.abs(np.log(nrmse / error)) <= np.log(1.5)),
            np.mean((low <= error) & (error <= high)),
            np.median(misses),
        ]
        table.append(
            [
                suite,
                str(len(found)),
                f"{np.median(nrmse / error):.2f}",
                *(f"{share:.0%}" for share in shares),
            ]
        )
    header = ["Suite", "Runs", "Forecast over truth", "Within 1.5", "In its range"]
    print_table([*header, "Top-level runs off by"], table)


def curves(names: list[str], results: dict, path: Path) -> None:
    columns = 3 if len(names) % 4 else 4
    figure = Figure(figsize=(3.3 * columns, 3.1 * len(names) / columns), layout="constrained")
    grid = figure.subplots(len(names) // columns, columns)
    for name, axes in zip(names, grid.flat, strict=True):
        budget = problem_of(name).budget
        for colour, method in enumerate(["loogain", "esloo"]):
            if (name, method) in results:
                rows = rows_of(results, name, method)
                costs = np.median(rows[..., COST], axis=0)
                band(axes, costs, rows[..., ERROR], label=method, color=f"C{colour}")
        axes.axhline(best_one_shot(name)[0], color="k", ls="--", label="best one-shot design")
        hypercube = final(results, name, "hypercube")[ERROR]
        axes.plot(budget, hypercube, "kx", label="our emulator on a hypercube")
        axes.set(title=name, yscale="log", xlabel="Total cost", ylabel="NRMSE")
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=90)
    print(f"Wrote {path}\n")


def show(results: dict, folder: Path) -> None:
    for suite, names in SUITES.items():
        if any((name, "loogain") in results for name in names):
            comparison(names, results)
        if any((name, "loogain") in results for name in names if TIGHT not in name):
            curves(names, results, folder / f"accuracy_{suite}.png")
    print(f"{SHORT}: NRMSE {final(results, SHORT, 'loogain')[ERROR]:.3g}\n")
    ablation(results, OF_THE_EMULATOR, "refitted")
    ablation(results, OF_THE_DESIGN, "loogain")
    unhelpful(results)
    readings(results)
    against_one_level(results)
    estimation(results)
    forecasting(results)
