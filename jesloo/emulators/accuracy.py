"""The top level's error, estimated from the runs alone."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.hierarchy import MATCHED, level_means
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.residuals import Evidence, Residuals, error_parts, nearby
from jesloo.emulators.runs import Runs
from jesloo.gp.linalg import ROUNDINGS, dot
from jesloo.gp.sequence import kronecker

POINTS = 1024
POWER = 8  # High, so that a sharp feature's errors say nothing of the calm places around it.
FEWEST_TOP_RESULTS = MATCHED + 1  # LOO needs one more to test the offset and `rho`.
# With this many top-level results for each input, LOO errors are believed by half.
RESULTS_PER_INPUT = 2.7
# The deviation of the estimate's log: at best, from having one residual to spare, and for each unit
# by which the log of the plain LOO error is above it.
LEAST_SPREAD, SPREAD_OF_FEW, SPREAD_OF_CONFLICT = 0.42, 0.4, 0.2
UNTESTED_SPREAD = 1.0  # That of an emulator's own deviation, with no LOO errors to test it.


class Accuracy(NamedTuple):
    """The top level's root mean squared error, and the range of its predicted mean."""

    error: Float[Array, ""]
    range: Float[Array, ""]
    has_evidence: Bool[Array, ""]
    spread: Float[Array, ""]
    """The deviation of the log of `error` about that of the true error."""
    density: Float[Array, ""]
    """How well the top level's runs fill the space, from 0 to 1."""


@jax.jit
def estimated_accuracy(emulator: UnitEmulator, points: Array | None = None) -> Accuracy:
    """The error over the `points`, or else over the whole cube.

    It has no evidence while a level has too few results for LOO, or while all but one of
    the top level's are equal, as they are until a second run finds a feature. The offset then
    matches the equal ones and `rho` the other, so their LOO errors test nothing.
    """
    residuals, points = emulator.residuals(), _or_the_cube(points, emulator)
    counts, (mean, variance) = jnp.sum(emulator.masks, axis=1), emulator.predict(points)
    count, y = counts[-1].astype(mean.dtype), jnp.atleast_2d(emulator.points.y)[-1]
    density = count**2 / (count**2 + (RESULTS_PER_INPUT * emulator.dimension) ** 2)
    error, spread = jnp.sqrt(jnp.mean(variance)), jnp.asarray(UNTESTED_SPREAD, mean.dtype)
    if residuals is not None:
        corrected = jnp.mean(variance * understatement(residuals, points))
        loo = jnp.sum(error_parts(residuals))
        evidence = Evidence(jnp.mean(variance), corrected, loo, count, density)
        error = emulator.estimated_error(points, evidence)
        conflict = jnp.nan_to_num(jnp.maximum(jnp.log(jnp.sqrt(loo) / error), 0), posinf=0)
        few = SPREAD_OF_FEW**2 / jnp.maximum(count - MATCHED, 1)
        spread = jnp.sqrt(LEAST_SPREAD**2 + few + (SPREAD_OF_CONFLICT * conflict) ** 2)
    enough = jnp.all(counts != 1) & (counts[-1] >= FEWEST_TOP_RESULTS)
    varies, extent = _unlike_the_rest(y, emulator.masks[-1]) > 1, jnp.ptp(mean)
    return Accuracy(error, extent, enough & varies & (extent > 0), spread, density)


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


def understatement(residuals: Residuals, points: Float[Array, "m d"]) -> Float[Array, " m"]:
    """The nearby `error^2 / variance`, with each level by its share of the top's LOO variance.

    An error counts only in so far as it is not noise.
    """
    loo, mask, signal = residuals.loo, residuals.mask, residuals.signal
    squares = jnp.where(mask, 1 + signal * (loo.error**2 / loo.variance - 1), 0)
    local = jax.vmap(partial(nearby, points, power=POWER))(residuals.x, mask, squares)
    shares = residuals.weights**2 * level_means(loo.variance * signal, mask)
    return jnp.where(jnp.sum(shares) > 0, dot(shares / jnp.sum(shares), local), 1)
