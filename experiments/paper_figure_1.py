"""The paper's first figure: both true levels, then the emulator before and after 30 steps."""

import argparse
from pathlib import Path

import numpy as np
from curves import summary
from harness import set_up_jax, unit_inputs
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

import jesloo
from jesloo.problems import paper

SIDE = 100
STEPS = 30
FRAME = (-0.07, 1.07)  # Many points are on an edge, and their numbers need room.


def paper_study(seed: int, e_prior: str = "bounded") -> jesloo.Study:
    """That of `configs/paper_example.toml`."""
    inputs, strategy = unit_inputs(2), jesloo.ESLOO(e_prior=e_prior)
    return jesloo.Study(inputs, [1, 8], initial=[8, 4], strategy=strategy, rho=1.0, seed=seed)


def draw_runs(axes, runs: list[jesloo.Run]) -> None:
    """A marker for each level, and a number for each step."""
    for level, marker, colour in ((1, "o", "white"), (2, "^", "red")):
        x = np.reshape([run.x for run in runs if run.level == level], (-1, 2))
        axes.plot(*x.T, marker, color=colour, mec="black", label=f"Level {level}")
    style = {"fontsize": 8, "path_effects": [withStroke(linewidth=2, foreground="white")]}
    for run in runs:
        if run.step:
            side = (4, 4) if run.level == 1 else (4, -10)
            axes.annotate(run.step, run.x, side, textcoords="offset points", **style)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--seed", type=int, default=0, help="the seed to draw")
    parser.add_argument("--seeds", type=int, default=0, help="also summarise this many seeds")
    arguments = parser.parse_args()

    set_up_jax()
    study = paper_study(arguments.seed)
    simulators = [paper.coarse, paper.fine]
    grid = np.reshape(np.meshgrid(*[np.linspace(0, 1, SIDE)] * 2), (2, -1))
    coarse, fine = paper.coarse(grid), paper.fine(grid)
    study.run(simulators, steps=0)
    before = study.validate(grid.T, fine)
    study.run(simulators, steps=STEPS)
    after = study.validate(grid.T, fine)

    runs = [run for run in study.runs if not run.partner]
    initial = [run for run in runs if not run.step]
    panels = [
        ("Level 1, with its initial design", coarse, [run for run in initial if run.level == 1]),
        ("Level 2, with its initial design", fine, [run for run in initial if run.level == 2]),
        (f"Initial emulator: NRMSE {before.nrmse:.3f}", before.mean, initial),
        (f"After {STEPS} steps: NRMSE {after.nrmse:.3f}", after.mean, runs),
    ]
    everything = np.concatenate([values for _, values, _ in panels])
    contours = np.linspace(everything.min(), everything.max(), 25)
    figure = Figure(figsize=(10, 9.2), layout="constrained")
    grid_axes = figure.subplots(2, 2)
    for axes, (title, values, shown) in zip(grid_axes.flat, panels, strict=True):
        filled = axes.contourf(*np.vstack([grid, values]).reshape(3, SIDE, SIDE), levels=contours)
        axes.set_title(title)
        axes.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal", xlim=FRAME, ylim=FRAME)
        draw_runs(axes, shown)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    figure.colorbar(filled, ax=grid_axes, shrink=0.6, format="%.1f")

    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "paper_figure_1.png", dpi=100)
    print(f"Wrote {arguments.out / 'paper_figure_1.png'}")

    for e_prior in ("bounded", "toolbox") if arguments.seeds else ():
        errors, counts = [], []
        for seed in range(arguments.seeds):
            study = paper_study(seed, e_prior)
            study.run(simulators, steps=STEPS)
            errors.append(study.validate(grid.T, fine).nrmse)
            counts.append(sum(run.level == 2 and run.step > 0 for run in study.runs))
        print(f'e_prior="{e_prior}": NRMSE {summary(errors)}, top-level points {summary(counts)}')


if __name__ == "__main__":
    main()
