"""A caller's points, outputs and mask, as arrays of one dtype with their shapes checked."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jesloo._support.arrays import as_array, is_traced
from jesloo._support.errors import InputError

FILLER = 0.5  # Stands in for a masked point, whose NaN would reach a gradient.
# Priors and bounds on length scales are for the unit cube. They still serve this far outside it,
# and for an input that varies by this little.
FURTHEST, NARROWEST = 3.0, 1e-3
FEWEST_VALUES = 4  # Fewer may be that close by chance.
SAME_VALUE = 1e-6  # Values that agree to this share of their size are constant, but for rounding.


def checked_rows(
    x: ArrayLike, y: ArrayLike, mask: ArrayLike | None, place: str = ""
) -> tuple[Array, Array, Array | None]:
    """Check the shapes. It compiles nothing, so it comes before `jit`."""
    x, y = as_array(x), as_array(y)
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.size:
        raise InputError(
            f"x{place} has shape {x.shape} and y {y.shape}; they must be (n, d) and (n,)"
        )
    return x, y, checked_mask(mask, len(x))


def checked_mask(mask: ArrayLike | None, count: int) -> Array | None:
    """A mask must be of booleans: row numbers would be taken for them."""
    if mask is None:
        return None
    if (mask := as_array(mask)).shape != (count,) or mask.dtype != bool:
        raise InputError(
            f"mask has shape {mask.shape} and dtype {mask.dtype}; give a boolean for each of the"
            f" {count} rows"
        )
    return mask


def check_finite(x: Array, y: Array, mask: Array | None, place: str = "") -> None:
    """Refuse data that nothing can be fitted to, as far as they are not traced."""
    if is_traced((x, y, mask)):
        return
    counts = np.ones(len(y), bool) if mask is None else np.asarray(mask)
    unsound = counts & ~(np.isfinite(np.asarray(x)).all(axis=1) & np.isfinite(np.asarray(y)))
    if unsound.any():
        raise InputError(f"row {unsound.argmax()}{place} is not finite; leave it out with a mask")
    if not counts.any():
        raise InputError(f"the mask{place} keeps no row")


def check_in_the_cube(x: Array, mask: Array | None, place: str = "") -> None:
    """Refuse points that seem to be in a user's own units, as far as they are not traced."""
    if is_traced((x, mask)):
        return
    for axis, column in enumerate(np.asarray(x)[... if mask is None else np.asarray(mask)].T):
        low, high = column.min(), column.max()
        varies = len(np.unique(column)) >= FEWEST_VALUES and high - low > SAME_VALUE * abs(high)
        if low < -FURTHEST or high > 1 + FURTHEST or (varies and high - low < NARROWEST):
            raise InputError(
                f"column {axis} of x{place} runs from {low:g} to {high:g}, but a fit is for points"
                " of the unit cube; scale each input to run from 0 to 1"
            )


def checked_points(points: ArrayLike, dimension: int, name: str = "points") -> Array:
    """Points at which something is asked."""
    if (points := as_array(points)).ndim != 2 or points.shape[1] != dimension:
        raise InputError(f"{name} has shape {points.shape}; it must be (m, {dimension})")
    return points


def filled(
    x: Array, y: Array, mask: Array | None
) -> tuple[Float[Array, "n d"], Float[Array, " n"], Bool[Array, " n"]]:
    """The rows in one floating dtype, with harmless values in the masked ones."""
    dtype = jnp.result_type(x, y, float)
    x, y = x.astype(dtype), y.astype(dtype)
    if mask is None:
        return x, y, jnp.ones(len(y), bool)
    return jnp.where(mask[:, None], x, FILLER), jnp.where(mask, y, 0), mask
