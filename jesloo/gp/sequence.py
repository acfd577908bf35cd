"""An evenly spread sequence in the unit cube, for starts and candidates."""

import numpy as np
from numpy.typing import NDArray


def kronecker(count: int, dimension: int) -> NDArray[np.floating]:
    """The first `count` multiples of Roberts' generalised golden ratio vector, modulo 1."""
    ratio = 2.0
    for _ in range(60):  # A contraction to the root of r^(d + 1) = r + 1.
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    return (0.5 + np.outer(np.arange(count), ratio ** -np.arange(1.0, dimension + 1))) % 1
