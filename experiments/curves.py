"""Run a config's sweep, read its results as one curve per campaign, and draw their spread."""

import csv
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import CONFIGS


class Curve(NamedTuple):
    level: np.ndarray
    cost: np.ndarray
    nrmse: np.ndarray


def sweep(name: str, out: Path) -> Path:
    """The results of `configs/<name>.toml`, run or resumed in a folder of `out`."""
    command = ["jesloo", "sweep", CONFIGS / f"{name}.toml", "--out", out / name]
    subprocess.run([sys.executable, "-m", *command], check=True)
    return out / name / "results.csv"


def read_curves(results: Path, *columns: str) -> dict[tuple, list[Curve]]:
    """The campaigns, grouped by their values in `columns`."""
    campaigns = defaultdict(list)
    with results.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            group = campaigns[tuple(row[column] for column in columns)]
            if row["step"] == "0":
                group.append([])
            group[-1].append([float(row[field]) for field in Curve._fields])
    return {key: [Curve(*np.array(rows).T) for rows in group] for key, group in campaigns.items()}


def error_at(curves: list[Curve], costs: np.ndarray) -> np.ndarray:
    """For each campaign, the error of the last emulator that each cost had paid for."""
    steps = (np.searchsorted(curve.cost, costs * (1 + 1e-9), side="right") - 1 for curve in curves)
    return np.array([curve.nrmse[step.clip(0)] for curve, step in zip(curves, steps, strict=True)])


def band(axes, x, values: np.ndarray, **style) -> None:
    """The median over the first axis, inside the range that holds nine in ten."""
    low, median, high = np.percentile(values, [5, 50, 95], axis=0)
    (line,) = axes.plot(x, median, **style)
    axes.fill_between(x, low, high, color=line.get_color(), alpha=0.15, linewidth=0)


def summary(values) -> str:
    """The median, and the range that holds nine in ten."""
    low, median, high = np.percentile(values, [5, 50, 95])
    return f"{median:.3g} ({low:.3g} to {high:.3g})"
