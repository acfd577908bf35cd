"""Run `algorithm_1.py` on the paper's example and on the finite-element plate, and draw it."""

import argparse
from pathlib import Path

import jax
import numpy as np
from harness import heat_plate, nrmse, scoring_points
from matplotlib.figure import Figure

from jesloo import criteria, emulators
from jesloo.problems import PROBLEMS

SIDE = 120
TEST_POINTS = 128
DECADES = 6  # Of EI, repulsion and PEI that the colours span, below each one's greatest.


def draw(title: str, points, on_e) -> Figure:
    """A row for each level, over the first two inputs. Any others are at its best point."""
    figure = Figure(figsize=(14, 0.6 + 3 * len(points)), layout="constrained")
    ticks = np.linspace(0, 1, SIDE)
    for level, (row, best, posterior) in enumerate(
        zip(figure.subplots(len(points), 4), np.asarray(points), on_e, strict=True), start=1
    ):
        grid = np.tile(best, (SIDE**2, 1))
        grid[:, :2] = np.reshape(np.meshgrid(ticks, ticks), (2, -1)).T
        x, e = np.asarray(posterior.x)[posterior.mask], np.asarray(posterior.y)[posterior.mask]
        mean, variance = posterior.predict(grid)
        sources = criteria.repellers(x)
        log_ei = criteria.log_ei(mean, variance, e.max()) / np.log(10)
        log_repulsion = criteria.log_repulsion(grid, sources, posterior.params) / np.log(10)
        maps = {
            "E, and its GP's mean": mean,
            "log10 EI": log_ei,
            "log10 repulsion": log_repulsion,
            "log10 PEI": log_ei + log_repulsion,
        }
        for axes, (name, values) in zip(row, maps.items(), strict=True):
            is_e = values is mean
            low, high = (e.min(), e.max()) if is_e else (values.max() - DECADES, values.max())
            colours = {"vmin": low, "vmax": high}
            mesh = axes.pcolormesh(ticks, ticks, values.reshape(SIDE, SIDE), **colours)
            marks = {"c": e, "ec": "white", **colours} if is_e else {"c": "white", "ec": "black"}
            axes.scatter(*x[:, :2].T, s=30 if is_e else 12, clip_on=False, **marks)
            axes.set(title=f"Level {level}: {name}", aspect="equal", xlabel="$x_1$", ylabel="$x_2$")
            figure.colorbar(mesh, shrink=0.8, extend="both" if is_e else "min")
        row[2].plot(*sources.pseudo_points[:, :2].T, "s", c="orange", mec="black", clip_on=False)
        row[3].plot(*best[:2], "*", c="red", mec="black", markersize=15, clip_on=False)
    marks = "Circles are design points, squares pseudo points, and a star is a level's best point."
    sliced = " Maps are slices through the star, and points are projected." * (len(best) > 2)
    figure.suptitle(f"{title}, at the last step. {marks}{sliced}", fontsize=10)
    return figure


def main(run) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=30)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.out.mkdir(parents=True, exist_ok=True)
    cases = {
        "paper": ("The paper's example", PROBLEMS["paper"], [8, 4]),
        "plate": ("The finite-element plate", heat_plate(), [24, 8, 5]),
    }
    for name, (title, problem, initial) in cases.items():
        given = (problem.simulators, problem.costs, problem.dimension, initial, options.steps)
        xs, ys, points, on_e = run(jax.random.key(options.seed), *given)
        test = scoring_points(problem.dimension, TEST_POINTS)
        truth = np.array([problem.simulators[-1](x) for x in test])
        finished = ~np.isnan(ys)
        before, after = (
            nrmse(truth, emulators.fit_differences(xs, ys, 1.0, masks).predict(test)[0])
            for masks in (np.arange(ys.shape[1]) < np.array(initial)[:, None], finished)
        )
        path = options.out / f"algorithm_1_{name}.png"
        draw(title, points, on_e).savefig(path, dpi=90)
        counts = finished.sum(axis=1).tolist()
        print(f"{title}: NRMSE {before:.3f} to {after:.3f}, with {counts} points. Wrote {path}")
