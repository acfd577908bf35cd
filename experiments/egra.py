"""Dakota's EGRA (Bichon et al., 2008) on a case's top level alone. It needs `dakota`."""

import os
import re
import subprocess
import tempfile
import threading
from pathlib import Path

import numpy as np
from goal_cases import Case

# The driver only hands its files to this process, which has the simulator loaded.
DRIVER = '#!/bin/sh\ncat "$1" >request\ncat reply >"$2"\n'
INPUT = """
method global_reliability x_gaussian_process {surrogate} seed {seed}
  initial_samples {initial} max_iterations {steps} convergence_tolerance 1e-12
  response_levels {threshold!r} distribution {distribution}
variables {variables}
interface fork analysis_drivers './driver'
responses response_functions 1 no_gradients no_hessians
"""


def egra(case: Case, seed: int, initial: int, surrogate: str) -> tuple[float, np.ndarray]:
    """Its estimate of the probability, and its runs as rows of the point and the output."""
    runs, count = [], int(case.budget / case.costs[-1])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "driver").write_text(DRIVER)
        (folder / "driver").chmod(0o755)
        for pipe in ("request", "reply"):
            os.mkfifo(folder / pipe)
        text = INPUT.format(
            surrogate=surrogate,
            seed=seed + 1,
            initial=initial,
            steps=count - initial + 1,  # The last only tests for convergence.
            threshold=case.threshold,
            distribution="cumulative" if case.side == "below" else "complementary",
            variables=_variables(case),
        )
        (folder / "in").write_text(text)
        server = threading.Thread(target=_answer, args=(case, folder, runs))
        server.start()
        try:
            done = subprocess.run(
                ["dakota", "-i", "in"], cwd=folder, capture_output=True, text=True
            )
        finally:
            (folder / "request").write_text("")
            server.join()
    found = re.findall(r"Probability Level.*\n.*\n\s*\S+\s+(\S+)", done.stdout)
    return float(found[-1]) if found else np.nan, np.array(runs)


def _answer(case: Case, folder: Path, runs: list) -> None:
    while lines := (folder / "request").read_text().splitlines():
        x = np.array([line.split()[0] for line in lines[1 : 1 + len(case.inputs)]], float)
        runs.append([*x, float(case.simulators[-1](x))])
        (folder / "reply").write_text(repr(runs[-1][-1]))


def _variables(case: Case) -> str:
    entries = list(case.inputs.values())
    if isinstance(entries[0], dict):
        means, sds = (" ".join(str(entry[key]) for entry in entries) for key in ("mean", "sd"))
        return f"normal_uncertain {len(entries)} means {means} std_deviations {sds}"
    lows, highs = (" ".join(map(str, side)) for side in zip(*entries, strict=True))
    return f"uniform_uncertain {len(entries)} lower_bounds {lows} upper_bounds {highs}"
