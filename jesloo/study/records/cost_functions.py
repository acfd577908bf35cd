"""A user's cost: a number, or a function of the point whose every value is checked."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from jesloo._support.checks import positive
from jesloo._support.errors import InputError
from jesloo.gp.sequence import kronecker
from jesloo.space.space import Space
from jesloo.study.records.region import Region

CostOfRun = Callable[[NDArray[np.float64]], float]
Cost = float | CostOfRun

# JAX may not be able to trace a user's function, so the search climbs a fit to these many values.
PROBES = 512


def probes_of(space: Space, region: Region | None) -> NDArray[np.float64]:
    """The points of the unit cube at which a cost function is tried. They are all feasible."""
    if region is None:
        return np.asarray(kronecker(PROBES, space.dimension), np.float64)
    return region.some(PROBES)


def probed(
    function: CostOfRun, space: Space, level: int, probes: NDArray[np.float64]
) -> NDArray[np.float64]:
    """A cost function's checked values at the probes."""
    return np.array([cost_at(function, x, level) for x in space.from_unit(probes)])


def cost_at(function: CostOfRun, x: NDArray[np.float64], level: int) -> float:
    """A cost function's checked value at a point. The level counts from 0."""
    name = f"the cost of level {level + 1} at {x.tolist()}"
    try:
        cost = np.asarray(function(x.copy())).item()
    except Exception as error:
        raise InputError(f"{name} raised {type(error).__name__}: {error}") from error
    return positive(name, cost)
