"""The multi-level emulator: a GP on level 1, and one on each difference `f_l - rho f_(l-1)`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jesloo.gp import process
from jesloo.gp.data import Design
from jesloo.gp.fit import WarmStart, fit_level, prior_centre
from jesloo.gp.model import MEANS, Model
from jesloo.gp.precision import dot
from jesloo.gp.process import LeaveOneOut, Process


class AtDesign(NamedTuple):
    """Each level's GP (first axis) at every level's design points."""

    shift: Float[Array, "*levels at n"]
    """`k inv(K) (y - mean)`."""
    variance: Float[Array, "*levels at n"]


class Emulator(NamedTuple):
    """A fitted emulator. The first axis of each array is the level."""

    levels: Process
    rho: Float[Array, " levels"]
    """The factor on the level below; zero on the first level."""
    at_design: AtDesign
    top: Float[Array, "levels n"]
    """The top level's predicted mean at each design point."""


def cold_start(levels: int, dimension: int, dtype: DTypeLike) -> WarmStart:
    """The warm start of an emulator that has not been fitted yet."""
    centre = np.full((levels, dimension), prior_centre(dimension), dtype)
    parts: tuple[Any, ...] = (centre, np.zeros(levels, np.int32), np.zeros(levels, bool))
    return WarmStart(*parts)


def at_design(level: Process, x: Float[Array, "levels n d"]) -> AtDesign:
    """One level's GP at all the design points."""
    correlations = level.prior.correlation(x.reshape(-1, x.shape[-1]), level.x)
    return AtDesign(*(part.reshape(x.shape[:2]) for part in process.update(level, correlations)))


@jax.jit
def refit(model: Model, design: Design, warm: WarmStart) -> tuple[Emulator, WarmStart]:
    """Fit and condition each level, from the cheapest up.

    Where a run has no partner, the emulator of the level below stands in for it.
    """

    def next_level(
        lower: tuple[Array, Array], inputs: tuple
    ) -> tuple[tuple[Array, Array], tuple[Process, Array, AtDesign, WarmStart]]:
        lower_mean, lower_spread = lower
        index, model, level, warm = inputs
        below = jnp.where(jnp.isnan(level.partner), lower_mean[index], level.partner)
        zero_mean = model.mean == MEANS.index("zero")
        spread = jnp.maximum(
            _range(level.y, level.finished, zero_mean), jnp.abs(model.rho) * lower_spread
        )
        fitted, rho, warm = fit_level(model, level, below, jnp.where(spread > 0, spread, 1), warm)
        seen = at_design(fitted, design.x)
        mean = rho * lower_mean + process.trend(fitted.prior, design.x) + seen.shift
        return (mean, spread), (fitted, rho, seen, warm)

    nothing = (jnp.zeros_like(design.y), jnp.zeros((), design.y.dtype))
    inputs = (jnp.arange(len(design.y)), model, design, warm)
    (top, _), (levels, rho, seen, warm) = jax.lax.scan(next_level, nothing, inputs)
    return Emulator(levels, rho, seen, top), warm


def top_weights(rho: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """`P_l`, the product of the factors above level `l`."""
    index = jnp.arange(len(rho))
    return jnp.prod(jnp.where(index[None, :] > index[:, None], rho[None, :], 1), axis=1)


@jax.jit
def predict(
    emulator: Emulator, points: Float[Array, "m d"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """The mean and variance of the top level, `sum_l P_l Z_l`."""
    means, variances = jax.vmap(process.predict, (0, None))(emulator.levels, points)
    weights = top_weights(emulator.rho)
    return dot(weights, means), dot(weights**2, variances)


@jax.jit
def estimated_nrmse(emulator: Emulator) -> Float[Array, ""]:
    """The top level's root mean squared error, from each level's LOO errors, over its range.

    It is infinite while a level has a single result, of which LOO can say nothing.
    """
    mask = emulator.levels.mask
    loo: LeaveOneOut = jax.vmap(process.leave_one_out)(emulator.levels)
    counts = jnp.sum(mask, axis=1, dtype=loo.error.dtype)
    squared = dot(top_weights(emulator.rho) ** 2, jnp.sum(loo.error**2, axis=1) / counts)
    ratio = jnp.where(squared > 0, jnp.sqrt(squared) / _range(emulator.top, mask, False), 0)
    return jnp.where(jnp.min(counts) > 1, ratio, jnp.inf)


def _range(values: Array, mask: Array, from_zero: Bool[Array, ""] | bool) -> Array:
    """The range of the values that `mask` keeps, and of zero if asked; zero if there are none."""
    both = jnp.where(mask[None], jnp.stack([values, -values]), -jnp.inf)
    extremes = jnp.max(both.reshape(2, -1), axis=1)
    return jnp.maximum(jnp.sum(jnp.where(from_zero, jnp.maximum(extremes, 0), extremes)), 0)
