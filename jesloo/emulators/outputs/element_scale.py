"""The scale on which each element of an array is modelled: its own unit, or the log.

A quick smoother's leave-one-out errors decide, on one level's runs. They show whether the log
predicts better, and tell an element that is merely small from one that is rounding error.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo._support.arrays import EitherArray
from jesloo.emulators.cokriging.scale import WIDEST_LOG_DEVIATION
from jesloo.emulators.outputs.blocks import Columns, side_by_side
from jesloo.gp.distances import distances
from jesloo.gp.linalg import ROUNDINGS, dot, inverse_cholesky

MOST_RUNS, FEWEST_RUNS = 64, 6
# The smoother's kernel: a constant, a slope, and a squared exponential that is a little noisy.
OFFSET, SLOPE, LENGTH, RIDGE = 100.0, 10.0, 0.4, 1e-3
# The log is taken if it leaves this share of a typical element's error, and the error of the whole
# array grows by no more than the second factor.
LOG_GAIN, LOG_LOSS = 0.7, 1.5
# A small element is magnified to this share of the greatest deviation, so that modes are spent on
# it too. It must be predicted to within the second share of its own deviation.
LEAST_DEVIATION, PREDICTABLE = 0.1, 0.6


class ElementScale(NamedTuple):
    """An element is `unit t`, or `exp(unit t)` where it `is_log`. In NumPy or JAX."""

    unit: Float[Array, " size"]
    is_log: Bool[Array, " size"]

    def modelled(self, y: EitherArray) -> EitherArray:
        """`t`, from values with the elements on their last axis."""
        module = y.__array_namespace__()
        unit, is_log = (module.broadcast_to(part, y.shape) for part in self)
        return module.where(is_log, module.log(module.where(is_log, y, 1)), y) / unit

    def output(self, t: EitherArray) -> EitherArray:
        module = t.__array_namespace__()
        unit, is_log = (module.broadcast_to(part, t.shape) for part in self)
        return module.where(is_log, module.exp(module.where(is_log, unit * t, 0)), unit * t)

    def slope(self, t: EitherArray) -> EitherArray:
        """The derivative of `output`."""
        module = t.__array_namespace__()
        unit, is_log = (module.broadcast_to(part, t.shape) for part in self)
        return unit * module.where(is_log, self.output(t), 1)

    def spread(self, mean: EitherArray, variance: EitherArray) -> EitherArray:
        """An element's deviation over that of its `t`. A log-normal's is more than its slope."""
        module = mean.__array_namespace__()
        unit, is_log = (module.broadcast_to(part, mean.shape) for part in self)
        of_log = module.minimum(
            module.where(is_log, unit**2 * variance, 0), WIDEST_LOG_DEVIATION**2
        )
        return self.slope(mean) * module.exp(3 / 4 * of_log)

    def of(self, columns: Columns) -> "ElementScale":
        """The scale of one block of the elements."""
        return ElementScale(columns(self.unit[None])[0], columns(self.is_log[None])[0])


def as_they_stand(values: Float[Array, "runs size"]) -> ElementScale:
    """The scale that changes nothing."""
    return ElementScale(jnp.ones(values.shape[1], values.dtype), jnp.zeros(values.shape[1], bool))


def chosen_scale(
    values: Float[Array, "runs size"],
    x: Float[Array, "runs d"],
    level: Int[Array, " runs"],
    levels: int,
    may_log: Bool[Array, ""],
) -> ElementScale:
    """The scale that suits some runs. A row that starts with NaN is none."""
    given, dtype = ~jnp.isnan(values[:, 0]), values.dtype
    members = given[None, :] & (level[None, :] == jnp.arange(levels, dtype=level.dtype)[:, None])
    fullest = members[jnp.argmax(jnp.sum(members, axis=1))]
    rows = jnp.argsort(~fullest, stable=True)[:MOST_RUNS]
    kept = fullest[rows]
    left_out, count = _smoother(x[rows], kept), jnp.maximum(jnp.sum(kept, dtype=dtype), 1)

    def average(table: Array) -> Array:
        return jnp.sum(jnp.where(kept[:, None], table, 0), axis=0) / count

    def figures(columns: Columns) -> Array:
        """Of each element: its least and greatest value, size, errors and deviations."""
        everywhere = jnp.where(given[:, None], columns(values), jnp.nan)
        ends = (jnp.nanmin(everywhere, axis=0), jnp.nanmax(everywhere, axis=0))
        y = jnp.where(kept[:, None], columns(values)[rows], 1)
        both = [y, jnp.log(jnp.where(y > 0, y, 1))]
        centred = [jnp.where(kept[:, None], t - average(t)[None], 0) for t in both]
        errors = [dot(left_out, t) for t in centred]
        in_units = (errors[0], y * jnp.expm1(jnp.minimum(errors[1], 1)))
        parts = (y, *in_units, *errors, *centred)
        return jnp.stack([*ends, *(average(jnp.abs(part)) for part in parts)])

    least, most, size, plain, logged, *by_scale = side_by_side(figures, values.shape[1])
    varies = by_scale[2] > ROUNDINGS * jnp.finfo(dtype).eps * size
    gains = jnp.log(jnp.where(varies & (plain > 0), logged / plain, 1))
    pays = jnp.exp(jnp.sum(gains) / jnp.maximum(jnp.sum(varies, dtype=dtype), 1)) < LOG_GAIN
    pays &= jnp.sum(logged) < LOG_LOSS * jnp.sum(plain)
    has_runs = count >= FEWEST_RUNS
    takes_log = may_log & has_runs & pays & jnp.all((least > 0) | (least == most))

    error, deviation = (jnp.where(takes_log, by_scale[at + 1], by_scale[at]) for at in (0, 2))
    floor = LEAST_DEVIATION * jnp.max(jnp.where(varies, deviation, 0))
    is_magnified = has_runs & varies & (deviation < floor) & (error < PREDICTABLE * deviation)
    unit = jnp.where(is_magnified, deviation / floor, 1)
    return ElementScale(unit=unit, is_log=takes_log & (least < most))


def _smoother(x: Float[Array, "n d"], kept: Bool[Array, " n"]) -> Float[Array, "n n"]:
    """The matrix that takes values at some points to their LOO errors (Dubrule, 1983)."""
    near = jnp.exp(-((distances(x, x) / LENGTH) ** 2) / (2 * x.shape[1]))
    covariance = OFFSET + SLOPE * dot(x - 0.5, x.T - 0.5) + near
    factor = inverse_cholesky(covariance, kept, RIDGE)
    precision = dot(factor.T, factor)
    return -precision / jnp.where(kept, jnp.diagonal(precision), 1)[:, None]
