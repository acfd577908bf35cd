"""A real hierarchy: heat from a chip on an air-cooled plate, by finite elements on three meshes.

On the unit square the temperature solves `-k lap(T) + u . grad(T) + h T = q`. The air enters at
the left edge, which is held at zero, and the other edges are insulated. The output is the mean
temperature over a sensor downstream. Coarse meshes smear the chip and its plume.

The inputs are the conductivity `k`, the air's speed and its angle in degrees, and the chip's
position across the plate. The functions `*_with_field` give the temperature everywhere too.
"""

from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from jesloo._support.checks import from_extra

skfem = from_extra("skfem", "scikit-fem")
dot, grad = attrgetter("dot", "grad")(from_extra("skfem.helpers", "scikit-fem"))

CELLS = (6, 12, 24)  # Along each side, by level.
COOLING = 1.0
CHIP_X = 0.25
SENSOR = (0.7, 0.5)
RADIUS = 0.06  # Of the chip and the sensor, each a Gaussian patch of unit integral.


def coarse(x: NDArray[np.float64]) -> float:
    """Level 1."""
    return solve(CELLS[0], x)[0]


def medium(x: NDArray[np.float64]) -> float:
    """Level 2."""
    return solve(CELLS[1], x)[0]


def fine(x: NDArray[np.float64]) -> float:
    """Level 3."""
    return solve(CELLS[2], x)[0]


def coarse_with_field(x: NDArray[np.float64]) -> dict[str, object]:
    """Level 1, with both outputs."""
    return _with_field(CELLS[0], x)


def medium_with_field(x: NDArray[np.float64]) -> dict[str, object]:
    """Level 2, with both outputs."""
    return _with_field(CELLS[1], x)


def fine_with_field(x: NDArray[np.float64]) -> dict[str, object]:
    """Level 3, with both outputs."""
    return _with_field(CELLS[2], x)


def costs() -> list[float]:
    """Each level's work over level 1's, as the entries of its LU factors at a central point."""
    work = [solve(cells, np.array([0.1, 1.75, 0.0, 0.5]))[1] for cells in CELLS]
    return [entries / work[0] for entries in work]


@cache
def _basis(cells: int) -> Any:
    ticks = np.linspace(0, 1, cells + 1)
    return skfem.Basis(skfem.MeshQuad.init_tensor(ticks, ticks), skfem.ElementQuad1(), intorder=6)


def _patch(basis: Any, x: float, y: float) -> NDArray[np.float64]:
    def weight(v: Any, w: Any) -> Any:
        squared = (w.x[0] - x) ** 2 + (w.x[1] - y) ** 2
        return v * np.exp(-squared / (2 * RADIUS**2)) / (2 * np.pi * RADIUS**2)

    return skfem.LinearForm(weight).assemble(basis)


def solve(cells: int, x: NDArray[np.float64]) -> tuple[float, int]:
    """The sensor's temperature on a mesh of `cells` a side, and the size of the LU factors."""
    sensor, _, work = _solution(cells, x)
    return sensor, work


def _with_field(cells: int, x: NDArray[np.float64]) -> dict[str, object]:
    """Every level gives the field on the finest mesh's nodes, with a row for each `y`."""
    sensor, temperature, _ = _solution(cells, x)
    return {
        "sensor": sensor,
        "temperature": (_probes(cells) @ temperature).reshape(CELLS[-1] + 1, -1),
    }


@cache
def _probes(cells: int) -> Any:
    ticks = np.linspace(0, 1, CELLS[-1] + 1)
    return _basis(cells).probes(np.reshape(np.meshgrid(ticks, ticks), (2, -1)))


def _solution(cells: int, x: NDArray[np.float64]) -> tuple[float, NDArray[np.float64], int]:
    conductivity, speed, angle, chip_y = x
    wind = speed * np.array([np.cos(np.radians(angle)), np.sin(np.radians(angle))])

    def transport(u: Any, v: Any, _: Any) -> Any:
        advection = wind[0] * grad(u)[0] + wind[1] * grad(u)[1]
        return conductivity * dot(grad(u), grad(v)) + (advection + COOLING * u) * v

    basis = _basis(cells)
    free = np.flatnonzero(basis.doflocs[0] > 0)
    matrix = skfem.BilinearForm(transport).assemble(basis)
    factors = splu(matrix[free][:, free].tocsc())
    temperature = basis.zeros()
    temperature[free] = factors.solve(_patch(basis, CHIP_X, chip_y)[free])
    sensor = float(_patch(basis, *SENSOR)[free] @ temperature[free])
    return sensor, temperature, factors.L.nnz + factors.U.nnz
