"""The scale on which outputs are modelled: linear, the log, or anything between or beyond.

With `v = (y - low) / (high - low)` over the runs of every level, the modelled value is

    t = log(1 + (exp(c) - 1) v) / c

The curvature `c = 0` gives `v` itself, and `c = log(high / low)` gives the log of `y`. A negative
one stretches the upper end instead, as suits an output that saturates.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

# Below this size, the ratios that tend to 1 are taken from their series.
NEAR_ZERO = 1e-3
# A variance counts no more than this deviation of a log. Past it, it belongs to a far tail that no
# run has shown.
WIDEST_LOG_DEVIATION = 1.0


def exponential_warp(u: Array, curvature: Array) -> Array:
    """`expm1(c u) / expm1(c)`, which keeps 0 and 1 in place, and is `u` for `c = 0`."""
    return u * _expm1_ratio(curvature * u) / _expm1_ratio(curvature)


class Scale(NamedTuple):
    """A monotone map from the user's outputs to the modelled values."""

    low: Float[Array, ""]
    width: Float[Array, ""]
    curvature: Float[Array, ""]

    def modelled(self, y: Array) -> Array:
        v = (y - self.low) / self.width
        return v * _expm1_ratio(self.curvature) * _log1p_ratio(jnp.expm1(self.curvature) * v)

    def output(self, t: Array) -> Array:
        return self.low + self.width * exponential_warp(t, self.curvature)

    def slope(self, t: Array) -> Array:
        """The derivative of `output`."""
        return self.width * jnp.exp(self.curvature * t) / _expm1_ratio(self.curvature)

    def moments(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The median and variance of the output, if `t` is normal: those of a shifted log-normal.

        With `u = mean + c variance / 2`, the variance is `y'(u)^2 expm1(c^2 variance) / c^2`. The
        median predicts as well as the mean `y(u)` does, and costs no variance.
        """
        variance = variance * self._tamed(variance)
        spread = variance * _expm1_ratio(self.curvature**2 * variance)
        return self.output(mean), self.slope(mean + self.curvature * variance / 2) ** 2 * spread

    def covariance(
        self,
        ours: tuple[Array, Array],
        theirs: tuple[Array, Array],
        covariance: Float[Array, "m k"],
    ) -> Float[Array, "m k"]:
        """The outputs' covariance between two sets of points, from each `t`'s mean and variance."""

        def root_and_slope(mean: Array, variance: Array) -> tuple[Array, Array]:
            share = self._tamed(variance)
            return jnp.sqrt(share), self.slope(mean + self.curvature * variance * share / 2)

        roots, slopes = map(jnp.outer, root_and_slope(*ours), root_and_slope(*theirs))
        covariance = covariance * roots
        return slopes * covariance * _expm1_ratio(self.curvature**2 * covariance)

    def _tamed(self, variance: Array) -> Array:
        """The share of a variance that the moments count."""
        return 1 / jnp.maximum(1, self.curvature**2 * variance / WIDEST_LOG_DEVIATION**2)


def _expm1_ratio(x: Array) -> Array:
    small = jnp.abs(x) < NEAR_ZERO
    safe = jnp.where(small, 1, x)
    return jnp.where(small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(safe) / safe)


def _log1p_ratio(x: Array) -> Array:
    small = jnp.abs(x) < NEAR_ZERO
    safe = jnp.where(small, 1, x)
    series = 1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5)))
    return jnp.where(small, series, jnp.log1p(safe) / safe)
