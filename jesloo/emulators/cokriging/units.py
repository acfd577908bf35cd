"""Outputs as the default emulator sees them: on one scale, and standardised level by level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.emulators.assumptions import TRANSFORMS, Assumptions
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.hierarchy import level_means
from jesloo.emulators.points import Points
from jesloo.gp.distances import distances
from jesloo.gp.sequence import kronecker

# Positive outputs go on the log scale if they are below this share of the greatest in half of the
# runs, or of the space.
WIDE_RANGING = 0.01
SPACE_PROBES = 128
# A plateau at either end draws the likelihood to an infinite curvature, so it keeps the scale
# linear. This share of the runs, all with the least output or the greatest, counts as one.
PLATEAU = 0.15
# A level takes the unit of the one below until its own deviation is this many times that.
UNIT_SLACK = 2.0


class Extent(NamedTuple):
    """The range of the outputs, and what it says of their scale."""

    low: Float[Array, ""]
    width: Float[Array, ""]
    curvature: Float[Array, ""]
    """The curvature of the log scale, or else zero."""
    free: Bool[Array, ""]
    """Whether the curvature is to be fitted."""


class Units(NamedTuple):
    """A level's modelled value is `centre + unit * standardised`."""

    scale: Scale
    centre: Float[Array, " levels"]
    unit: Float[Array, " levels"]

    def standardised(self, y: Array, level: Array) -> Array:
        return (self.scale.modelled(y) - self.centre[level]) / self.unit[level]

    def modelled(self, standardised: Array, level: Array | int) -> Array:
        return self.centre[level] + self.unit[level] * standardised

    def slope(self, standardised: Array, level: Array | int) -> Array:
        """The derivative of the output by the standardised value."""
        return self.unit[level] * self.scale.slope(self.modelled(standardised, level))

    def rise(self) -> Float[Array, " levels"]:
        """Each level's unit over that of the level below."""
        return self.unit / jnp.roll(self.unit, 1)


def extent_of(model: Assumptions, runs: Points, first: Array | int = 0) -> Extent:
    """The range of all the runs, and the scale that suits the levels from the `first` index up.

    A noisy output near either end would decide a fitted curvature, so with noise none is.
    """
    y, transform = runs.y, model.transform[0]
    low, high, counted = jnp.nanmin(y), jnp.nanmax(y), runs.finished & (runs.level >= first)

    def share(kept: Array) -> Array:
        return jnp.sum(kept & counted, dtype=y.dtype) / jnp.sum(counted, dtype=y.dtype)

    automatic = (transform == TRANSFORMS.index("auto")) & ~_from_zero(model)
    is_small = y < WIDE_RANGING * high
    wide = automatic & (
        jnp.maximum(share(is_small), _share_of_space(runs.x, counted, is_small)) >= 0.5
    )
    logarithmic = (low > 0) & (wide | (transform == TRANSFORMS.index("log")))
    flat = jnp.maximum(share(y == low), share(y == high)) > PLATEAU
    fallback = jnp.where(low == 0, 1, jnp.abs(low))
    return Extent(
        low=low,
        width=jnp.where(high > low, high - low, fallback),
        curvature=jnp.where(logarithmic, jnp.log(high) - jnp.log(low), 0),
        free=automatic & ~logarithmic & ~flat & (runs.replicates is None),
    )


def _share_of_space(x: Array, counted: Array, kept: Array) -> Array:
    """The share of the cube whose nearest run is `kept`. Adaptive runs are not spread evenly."""
    gaps = distances(jnp.asarray(kronecker(SPACE_PROBES, x.shape[1]), x.dtype), x)
    nearest = jnp.argmin(jnp.where(counted[None, :], gaps, jnp.inf), axis=1)
    return jnp.mean(kept[nearest], dtype=x.dtype)


def units_of(model: Assumptions, runs: Points, scale: Scale) -> Units:
    """Each level is centred on its mean, unless any level's prior mean is to be zero.

    The level below has a say in the unit, as a few outputs may happen to be alike.
    """
    members = members_of(model, runs)
    t = scale.modelled(jnp.where(runs.finished, runs.y, scale.low))[None]
    zero = jnp.where(scale.curvature == 0, -scale.low / scale.width, 0)
    centre = jnp.where(_from_zero(model), zero, level_means(t, members))
    variance = level_means((t - centre[:, None]) ** 2, members)
    varies = variance > jnp.finfo(t.dtype).eps ** 2
    deviation = jnp.where(varies, jnp.sqrt(jnp.where(varies, variance, 1)), 0)

    def next_unit(below: Array, level: tuple[Array, Array]) -> tuple[Array, Array]:
        own, rho = level
        unit = jnp.where(rho == 0, own, jnp.maximum(own / UNIT_SLACK, jnp.abs(rho) * below))
        unit = jnp.where(unit > 0, unit, 1)
        return unit, unit

    unit = jax.lax.scan(next_unit, jnp.zeros_like(scale.low), (deviation, model.rho))[1]
    return Units(scale, centre, unit)


def members_of(model: Assumptions, runs: Points) -> Bool[Array, "levels n"]:
    """Which rows are each level's finished runs."""
    levels = jnp.arange(len(model.rho), dtype=runs.level.dtype)
    return runs.finished[None, :] & (runs.level[None, :] == levels[:, None])


def _from_zero(model: Assumptions) -> Bool[Array, ""]:
    return jnp.any(model.mean.is_zero)
