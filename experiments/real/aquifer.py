"""Hydrology, by scikit-fem: the flow through an aquifer whose log permeability is a cosine series.

The head is 1 on the left and 0 on the right. The levels are three meshes of linear triangles.
"""

from functools import cache

import numpy as np
import skfem
from skfem.helpers import dot, grad

MODES = [(i, j) for i in range(5) for j in range(5) if 0 < i + j <= 4][:12]
INPUTS = {f"mode_{i}_{j}": (-2, 2) for i, j in MODES}
LEVELS = (6, 24, 64)  # Cells along a side.
COSTS = (1, 3, 20)
TOP_RUNS = 30
OUTPUT = "flow"


@cache
def _discretised(cells):
    ticks = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(ticks, ticks), skfem.ElementTriP1())
    a, b = np.pi * np.array(basis.global_coordinates())
    modes = [np.cos(i * a) * np.cos(j * b) / (i**2 + j**2) ** 0.5 for i, j in MODES]
    middle = np.array([np.linspace(0, 1, 41), np.full(41, 0.5)])
    return basis, np.stack(modes, axis=-1), basis.probes(middle)


@skfem.BilinearForm
def _darcy(u, v, w):
    return w.permeability * dot(grad(u), grad(v))


def solve(cells, x):
    basis, modes, middle = _discretised(cells)
    matrix = _darcy.assemble(basis, permeability=np.exp(modes @ x))
    left, right = (basis.doflocs[0] == side for side in (0, 1))
    head = skfem.solve(*skfem.condense(matrix, x=left * 1.0, D=np.flatnonzero(left | right)))
    profile = middle @ head
    return {"flow": head @ matrix @ head, "centre_head": profile[20], "head": profile}
