"""How long a user waits, as a ratio to release 0.2.0 or to PyApprox. Leave the machine idle.

Each case has a new process, and the two versions take turns. It needs the repository's history.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
from harness import print_table, seconds

RELEASE = "022fae0"
HERE = Path(__file__).parent
EXISTING_RUNS = (1000, 20_000)


def installed(folder: Path) -> dict[str, Path]:
    """Both versions, with their bytecode compiled as pip would leave it."""
    trees = {"release": folder / "release", "present": folder / "present"}
    archive = folder / "release.tar"
    subprocess.run(
        ["git", "archive", "-o", archive, RELEASE, "jesloo"], cwd=HERE.parent, check=True
    )
    shutil.unpack_archive(archive, trees["release"], filter="data")
    shutil.copytree(HERE.parent / "jesloo", trees["present"] / "jesloo")
    compileall.compile_dir(folder, quiet=1)
    return trees


def python(tree: Path, folder: str | Path, *arguments: object) -> str:
    """Run in a folder, which also holds the cache of compiled programs."""
    variables = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    paths = os.pathsep.join([str(tree), *variables.get("PYTHONPATH", "").split(os.pathsep)])
    variables |= {"PYTHONPATH": paths, "XDG_CACHE_HOME": str(Path(folder) / "cache")}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def starter(tree: Path, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:

        def command(*arguments: object) -> float:
            return seconds(python, tree, folder, "-m", "jesloo", *arguments)

        command("new", "flight")
        run = ("run", "flight/study.toml", "--seed", seed, "--out")
        return {
            "empty cache": command(*run, "first"),
            "its report": command("report", "first"),
            "filled cache": command(*run, "second"),
            "its report again": command("report", "second"),
            "nrmse": case(tree, "starter_error", "second", folder=folder)["nrmse"],
        }


def small(strategy: str, tree: Path, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = (case(tree, "small", strategy, seed, folder=folder) for _ in range(2))
    return {
        f"{strategy}, empty cache": cold["first step"],
        "filled cache": cached["first step"],
        "warm step": cached["warm step"],
    }


def report(tree: Path, seed: int) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        times = {"the study": seconds(case, tree, "beam_study", seed, folder=folder)}
        for label in ("its report", "its report again"):
            times[label] = seconds(python, tree, folder, "-m", "jesloo", "report", "beam")
    return times


def whole(tree: Path, library: str, seed: int) -> dict[str, float]:
    """Whole processes, with their imports. PyApprox has no cache, so it runs once."""
    with tempfile.TemporaryDirectory() as folder:
        start, found = time.perf_counter(), case(tree, "whole", library, seed, folder=folder)
        cold = cached = time.perf_counter() - start
        if library == "jesloo":
            cached = seconds(case, tree, "whole", library, seed, folder=folder)
    return {"empty cache": cold, "filled cache": cached, **found}


def case(tree: Path, *arguments: object, folder: str | None = None) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as empty:
        return json.loads(python(tree, folder or empty, HERE / "waiting_cases.py", *arguments))


def compare(measure, sides: dict[str, object], seeds: int) -> None:
    """The medians of each side's figures, and of each seed's ratio of the second to the first."""
    figures = defaultdict(list)
    for seed in range(seeds):
        first, second = (measure(side, seed) for side in sides.values())
        for key in first:
            figures[key].append([first[key], second[key], second[key] / first[key]])
    rows = ([key, *(f"{x:.3g}" for x in np.median(row, axis=0))] for key, row in figures.items())
    print_table(["", *sides, "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["starter", "loogain", "esloo", "long", "means", "report", "peer", "existing"]
    parser.add_argument("--parts", nargs="*", choices=parts, default=parts)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        trees = installed(Path(folder))
        comparisons = {
            "starter": (starter, trees),
            "loogain": (partial(small, "loogain"), trees),
            "esloo": (partial(small, "esloo"), trees),
            "long": (lambda tree, seed: case(tree, "long", seed), trees),
            "means": (lambda tree, seed: case(tree, "means", seed), trees),
            "report": (report, trees),
            "peer": (
                partial(whole, trees["present"]),
                {"PyApprox": "pyapprox", "jesloo": "jesloo"},
            ),
            "existing": (
                lambda runs, seed: case(trees["present"], "existing", runs, seed),
                {f"{runs} runs": runs for runs in EXISTING_RUNS},
            ),
        }
        for part in options.parts:
            compare(*comparisons[part], options.seeds)


if __name__ == "__main__":
    main()
