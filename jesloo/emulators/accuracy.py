"""The top level's error, estimated from the runs alone."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.hierarchy import level_means, top_weights
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.residuals import Residuals, error_parts, nearby
from jesloo.gp.linalg import dot
from jesloo.gp.sequence import kronecker

POINTS = 1024
POWER = 8  # High, so that a sharp feature's errors say nothing of the calm places around it.
# Plain LOO errors overstate an adaptive design's, whose runs are where the others say least. This
# much weight on them makes the estimate too small less often, which is the costlier mistake.
LOO_WEIGHT = 0.15
# A level's offset and `rho` can match two results exactly, and LOO needs two more to test them.
MATCHED = 2
FEWEST_TOP_RESULTS = MATCHED + 2
# A few residuals may all be small by chance. With this many to spare, the estimate is doubled.
FEW_RESIDUALS = 3


class Accuracy(NamedTuple):
    """The top level's root mean squared error, and the range of its predicted mean."""

    error: Float[Array, ""]
    range: Float[Array, ""]
    has_evidence: Bool[Array, ""]


@jax.jit
def estimated_accuracy(emulator: UnitEmulator, points: Array | None = None) -> Accuracy:
    """The posterior variance, corrected at each place by the LOO errors there.

    It is taken over the `points`, or else over the whole cube.
    With `w = LOO_WEIGHT` and `n` top-level results, the error is

        sqrt(mean(variance understatement)^(1 - w) loo^w) (1 + (FEW_RESIDUALS / (n - MATCHED))^2)

    It has no evidence while a level has too few results for LOO, or while all but one of
    the top level's are equal, as they are until a second run finds a feature. The offset then
    matches the equal ones and `rho` the other, so their LOO errors test nothing.
    """
    residuals = emulator.residuals()
    if points is None:
        points = jnp.asarray(kronecker(POINTS, residuals.x.shape[2]), residuals.x.dtype)
    mean, variance = emulator.predict(points)
    corrected = jnp.mean(variance * understatement(residuals, emulator.rho, points))
    loo = jnp.sum(error_parts(residuals, emulator.rho))
    error = jnp.sqrt(corrected ** (1 - LOO_WEIGHT) * loo**LOO_WEIGHT)
    counts = jnp.sum(residuals.mask, axis=1)
    error *= 1 + (FEW_RESIDUALS / (counts[-1] - MATCHED).astype(error.dtype)) ** 2
    enough = jnp.all(counts != 1) & (counts[-1] >= FEWEST_TOP_RESULTS)
    varies = _unlike_the_rest(residuals.y[-1], residuals.mask[-1]) > 1
    extent = jnp.ptp(mean)
    return Accuracy(error=error, range=extent, has_evidence=enough & varies & (extent > 0))


def _unlike_the_rest(y: Float[Array, " n"], mask: Bool[Array, " n"]) -> Int[Array, ""]:
    """How many results differ from the commonest one."""
    alike = (y[:, None] == y[None, :]) & jnp.outer(mask, mask)
    return jnp.sum(mask) - jnp.max(jnp.sum(alike, axis=1))


def understatement(
    residuals: Residuals, rho: Float[Array, " levels"], points: Float[Array, "m d"]
) -> Float[Array, " m"]:
    """The nearby `error^2 / variance`, with each level by its share of the top's LOO variance.

    An error counts only in so far as it is not noise.
    """
    loo, mask, signal = residuals.loo, residuals.mask, residuals.signal
    squares = jnp.where(mask, 1 + signal * (loo.error**2 / loo.variance - 1), 0)
    local = jax.vmap(partial(nearby, points, power=POWER))(residuals.x, mask, squares)
    shares = top_weights(rho) ** 2 * level_means(loo.variance * signal, mask)
    return jnp.where(jnp.sum(shares) > 0, dot(shares / jnp.sum(shares), local), 1)
