"""Solid mechanics, by scikit-fem: the peak stress in a tapered bracket with a notch.

It is clamped at one end and loaded at the other, in plane stress, on three meshes. The peak is at
the notch or at the clamp, and a coarse mesh feels the notch move between its nodes.
"""

import numpy as np
import skfem
from skfem.helpers import sym_grad
from skfem.models.elasticity import linear_elasticity, linear_stress

INPUTS = {
    "root_height": (0.25, 0.5),
    "tip_height": (0.12, 0.3),
    "notch_place": (0.25, 0.7),
    "notch_depth": (0.0, 0.4),
    "notch_width": (0.06, 0.15),
    "load_angle": (10, 90),
}
LEVELS = (4, 10, 24)  # Elements across the height. There are four times as many along the length.
COSTS = (1, 2, 9)
TOP_RUNS = 30
OUTPUT = "stress"

POISSON = 0.3
LAME = (POISSON / (1 - POISSON**2), 1 / (2 + 2 * POISSON))  # In plane stress, at unit stiffness.


def solve(across, x):
    root, tip, place, depth, width, angle = x
    square = skfem.MeshQuad.init_tensor(*(np.linspace(0, 1, n * across + 1) for n in (4, 1)))
    along, up = square.p
    notch = depth * np.exp(-(((along - place) / width) ** 2))
    height = (root + (tip - root) * along) * (1 - notch)
    mesh = skfem.MeshQuad(np.array([along, up * height]), square.t)
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()), intorder=2)

    load, end = basis.zeros(), basis.nodal_dofs[:, along == 1]
    shares = np.where(np.isin(up[along == 1], (0, 1)), 0.5, 1) / across
    load[end] = np.outer([np.cos(np.radians(angle)), -np.sin(np.radians(angle))], shares)
    stiffness = linear_elasticity(*LAME).assemble(basis)
    moves = skfem.solve(*skfem.condense(stiffness, load, D=basis.nodal_dofs[:, along == 0].ravel()))

    (xx, xy), (_, yy) = linear_stress(*LAME)(sym_grad(basis.interpolate(moves)))
    lower_edge = moves[basis.nodal_dofs[1, up == 0]]
    return {
        "stress": np.sqrt(xx**2 - xx * yy + yy**2 + 3 * xy**2).max(),
        "compliance": load @ moves,
        "deflection": np.interp(np.linspace(0, 1, 40), along[up == 0], lower_edge),
    }
