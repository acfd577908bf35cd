"""The example of Kimpton et al., on the unit square. It takes NumPy or JAX arrays."""

import math
from typing import Any


def coarse(x: Any) -> Any:
    """Level 1: `x2 + x1^2 + x2^2 - sqrt(2)`."""
    return x[1] + x[0] ** 2 + x[1] ** 2 - math.sqrt(2)


def fine(x: Any) -> Any:
    """Level 2: level 1 plus `sin(2 pi x1) + sin(4 pi x1 x2)`."""
    sin = x.__array_namespace__().sin
    return coarse(x) + sin(2 * math.pi * x[0]) + sin(4 * math.pi * x[0] * x[1])
