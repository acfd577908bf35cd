"""Call a user's simulator, turning whatever goes wrong into a reason."""

import math
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jesloo.errors import InputError

Simulator = Callable[[NDArray[np.float64]], Any]


def as_output(y: Any) -> float:
    """A simulator's result as a float. None, like NaN, marks a failed run."""
    if y is None:
        return math.nan
    try:
        if not isinstance(y, str | bytes) and not np.iscomplexobj(y):
            return float(np.asarray(y).item())
    except (TypeError, ValueError):
        pass
    raise InputError(f"the result is {y!r:.80}; it must be one real number")


def simulate(simulator: Simulator, x: NDArray[np.float64]) -> tuple[float, str]:
    """The output at `x`; or NaN, and the reason if the simulator gave one."""
    try:
        y = simulator(x.copy())
    except (Exception, SystemExit) as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        where = f"{Path(place.filename).name}, line {place.lineno}"
        return math.nan, f"it raised {type(error).__name__}: {error} ({where})"
    try:
        return as_output(y), "it returned None" if y is None else ""
    except InputError as error:
        return math.nan, str(error)
