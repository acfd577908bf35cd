import ast
import re
import runpy
from importlib import import_module
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import PAPER, compilations, paper_state

from jesloo import design

FOLDER = Path(__file__).parents[1] / "experiments"
EXPORTING = ("", ".gp", ".emulators", ".criteria", ".design", ".plots", ".problems")
# The manual and the configs name these modules.
MODULES = ("jesloo.plots", "jesloo.problems.paper", "jesloo.problems.heat_plate")


def private_imports(source):
    public = {"jesloo", *MODULES}
    for module in (import_module(f"jesloo{name}") for name in EXPORTING):
        public |= {f"{module.__name__}.{name}" for name in module.__all__}
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module not in MODULES:
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name for name in names if name.startswith("jesloo") and name not in public]


def test_no_experiment_imports_or_patches_anything_private():
    assert private_imports("from jesloo.emulators.cokriging import priors")
    for path in FOLDER.rglob("*.py"):
        assert private_imports(source := path.read_text("utf-8")) == [], path
        # A named tuple's `_replace` and NEURON's `_ref_v` are public.
        assert not re.search(r"\b(mock|setattr)\b|\._(?!replace|ref_)[a-z]", source), path


@pytest.mark.core
def test_algorithm_1_compiles_once_and_takes_the_samplers_step():
    run, key = runpy.run_path(str(FOLDER / "algorithm_1.py"))["run"], jax.random.key(0)
    with compilations() as seen:
        xs, ys, points, _ = run(key, PAPER, [1, 8], 2, [8, 4], steps=12)
    assert seen.count("jit(step)") == 1
    assert np.isfinite(ys).sum() == 24
    before = [
        x[np.isfinite(x[:, 0]) & np.any(x != last, axis=1)]
        for x, last in zip(xs, np.array(points), strict=True)
    ]
    sampler = design.sampler([1.0, 8.0], rho=1.0)
    state = paper_state(sampler, before)
    scores = np.diag(sum(sampler.terms(key, state, points).values()))
    assert_allclose(scores, sampler.propose(key, state)[1].scores, atol=0.02)
