"""The top level's error, estimated from the runs alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.hierarchy import MATCHED
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.runs import Runs
from jesloo.gp.linalg import ROUNDINGS
from jesloo.gp.sequence import kronecker

POINTS = 1024
FEWEST_TOP_RESULTS = MATCHED + 1  # LOO needs one more to test the offset and `rho`.


class Accuracy(NamedTuple):
    """The top level's root mean squared error, and the range of its predicted mean."""

    error: Float[Array, ""]
    range: Float[Array, ""]
    has_evidence: Bool[Array, ""]
    spread: Float[Array, ""]
    """The deviation of the log of `error` about that of the true error."""


@jax.jit
def estimated_accuracy(emulator: UnitEmulator, points: Array | None = None) -> Accuracy:
    """The error over the `points`, or else over the whole cube.

    It has no evidence while a level has too few results for LOO, or while all but one of
    the top level's are equal, as they are until a second run finds a feature. The offset then
    matches the equal ones and `rho` the other, so their LOO errors test nothing.
    """
    points, counts = _or_the_cube(points, emulator), jnp.sum(emulator.masks, axis=1)
    mean, (error, spread) = emulator.predict(points)[0], emulator.estimated_error(points)
    y = jnp.atleast_2d(emulator.points.y)[-1]
    enough = jnp.all(counts != 1) & (counts[-1] >= FEWEST_TOP_RESULTS)
    varies, extent = _unlike_the_rest(y, emulator.masks[-1]) > 1, jnp.ptp(mean)
    return Accuracy(error, extent, enough & varies & (extent > 0), spread)


@jax.jit
def variance_left(emulator: UnitEmulator, runs: Runs, points: Array | None = None) -> Array:
    """The share of the top level's variance that the pending runs would leave."""
    points = _or_the_cube(points, emulator)
    now, later = (jnp.mean(at.predict(points)[1]) for at in (emulator, emulator.with_pending(runs)))
    return jnp.minimum(later / now, 1)


def _or_the_cube(points: Array | None, emulator: UnitEmulator) -> Array:
    if points is not None:
        return points
    return jnp.asarray(kronecker(POINTS, emulator.dimension), emulator.rho.dtype)


def _unlike_the_rest(y: Float[Array, " n"], mask: Bool[Array, " n"]) -> Int[Array, ""]:
    """How many results differ from the commonest one, by more than rounding."""
    rounding = ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.abs(y)[None, :]
    alike = (jnp.abs(y[:, None] - y[None, :]) <= rounding) & jnp.outer(mask, mask)
    return jnp.sum(mask) - jnp.max(jnp.sum(alike, axis=1))
