"""An array's reduced basis, which spans the principal components of its runs on every level.

On level `l` the array is `centre_l + sum_k c_k mode_k`, plus what the modes leave over. This is
the proper orthogonal decomposition, as Higdon et al. (2008) use it for emulation.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.outputs.blocks import Columns, side_by_side, summed
from jesloo.emulators.outputs.element_scale import ElementScale, as_they_stand
from jesloo.gp.distances import coincide
from jesloo.gp.linalg import ROUNDINGS, dot, eigh

# A run that all but sets a mode alone leaves a residual too small to be scaled up any further.
MOST_LEVERAGE = 0.95
# A few runs say little of each element's leftover, so all levels' runs count as this many more.
BORROWED_RUNS = 4.0
# With this many top-level runs, a correction counts as much as the array's own variation. With
# fewer it counts for more. With many, a high weight only mixes modes that were simple apart.
AMPLE_RUNS = 30.0
PAIRED_AT_ONCE = 256  # Replicates can make far too many rows for a matrix of all their pairs.


class Basis(NamedTuple):
    """All of it is on the elements' `scale`. Modes that the runs cannot support are zero."""

    scale: ElementScale
    modes: Float[Array, "k size"]
    """Orthogonal, with a mean square of 1. So a coefficient has the elements' units."""
    centre: Float[Array, "levels size"]
    """The part of each level's mean that is outside the modes."""
    leftover: Float[Array, "levels size"]
    """The mean square of what the modes miss of a run that they have not seen."""
    mean: Float[Array, "levels k"]
    """The mean of each coefficient over each level's runs."""
    variance: Float[Array, "levels k"]
    """The mean square by which that mean misses a new run's coefficient."""
    tail: Float[Array, " k"]
    """The share of the runs' variance that is in each mode and those after it."""
    leverage: Float[Array, " runs"]
    """How far each run pulls the basis to itself, from 0 to 1."""
    mean_leverage: Float[Array, " levels"]


@partial(jax.jit, static_argnames=("levels", "count"))
def reduced(
    values: Float[Array, "runs size"],
    x: Float[Array, "runs d"],
    level: Int[Array, " runs"],
    levels: int,
    count: int,
    element_scale: ElementScale | None = None,
) -> tuple[Basis, Float[Array, "k runs"]]:
    """A basis of `count` modes, and each run's coefficients. A row that starts with NaN is none.

    Each level is centred on its own mean, and scaled to count as much as any other. A basis
    flatters the runs that it was fitted to. So a run's residual is divided by `1 - h`, as in a
    regression on the coefficients with that run left out. Its leverage is
    `h = 1 / n_l + sum_k u_k^2`, where `u` are the left singular vectors.
    """
    given, size = ~jnp.isnan(values[:, 0]), values.shape[1]
    members = given[None, :] & (level[None, :] == jnp.arange(levels, dtype=level.dtype)[:, None])
    counts = jnp.sum(members, axis=1, dtype=values.dtype)
    averaging = members.astype(values.dtype) / jnp.maximum(counts, 1)[:, None]

    element_scale = element_scale or as_they_stand(values)

    def modelled(columns: Columns) -> Array:
        return element_scale.of(columns).modelled(columns(values))

    def level_means(columns: Columns) -> Array:
        # Taken from one of the level's runs first, so that a constant element gives exact zeros.
        block = modelled(columns)
        origin = jnp.where(counts[:, None] > 0, block[jnp.argmax(members, axis=1)], 0)
        return origin + dot(averaging, jnp.where(given[:, None], block - origin[level], 0))

    def centred(columns: Columns) -> Array:
        return jnp.where(given[:, None], modelled(columns) - columns(means)[level], 0)

    means = side_by_side(level_means, size)
    spread = dot(averaging, summed(lambda columns: jnp.sum(centred(columns) ** 2, axis=1), size))
    varies = spread > (ROUNDINGS * jnp.finfo(values.dtype).eps) ** 2 * jnp.sum(means**2, axis=1)
    scale = jnp.where(varies, jax.lax.rsqrt(jnp.where(varies, counts * spread, 1)), 0)
    directions, variances = _principal(centred, jnp.where(given, scale[level], 0), size, count)
    # Half of the runs' freedom is kept back, to measure what the modes leave over.
    usable = jnp.arange(count, dtype=counts.dtype) < jnp.sum(jnp.maximum(counts - 1, 0)) / 2
    usable &= variances > 0
    modes = jnp.where(usable[:, None], size**0.5 * directions, 0)

    mean = dot(means, modes.T) / size
    scores = summed(lambda columns: dot(centred(columns), columns(modes).T), size) / size
    squares = size * (scale[level][:, None] * scores) ** 2 / jnp.where(usable, variances, 1)[None]
    leverage = jnp.minimum(jnp.sum(averaging, axis=0) + jnp.sum(squares, axis=1), MOST_LEVERAGE)

    def missed(columns: Columns) -> Array:
        residuals = (centred(columns) - dot(scores, columns(modes))) / (1 - leverage)[:, None]
        return dot(averaging, residuals**2)

    freedom = counts * (1 - dot(averaging, leverage))
    leftover = _pooled(side_by_side(missed, size), freedom, spread, varies)
    centre, widening = means - dot(mean, modes), (counts / jnp.maximum(counts - 1, 1)) ** 2
    changes = _changes(mean[level] + scores, x, level, given)
    changes = changes * AMPLE_RUNS / jnp.maximum(counts[-1], 1)
    # Each mode's correction is learnt alone. One that was spread over many modes would not cancel
    # in the elements where the levels agree, so the modes are turned to give it some of its own.
    moments = dot(scores.T * jnp.mean(averaging, axis=0)[None], scores) + dot(changes.T, changes)
    turn = jnp.where(usable[:, None], _leading(moments, count)[1], 0)
    # An array that only grows or shrinks then has a positive coefficient, which may take the log.
    turn = jnp.where(dot(turn, jnp.sum(mean, axis=0))[:, None] < 0, -turn, turn)
    modes, mean, scores = dot(turn, modes), dot(mean, turn.T), dot(scores, turn.T)
    shares = size * jnp.sum((scale[level][:, None] * scores) ** 2, axis=0)
    shares /= jnp.maximum(jnp.sum(varies, dtype=counts.dtype), 1)
    basis = Basis(
        scale=element_scale,
        modes=modes,
        centre=centre,
        leftover=_borrowed(leftover, centre, counts == 1),
        mean=mean,
        variance=_borrowed(widening[:, None] * dot(averaging, scores**2), mean, counts == 1),
        tail=jnp.cumsum(shares[::-1])[::-1],
        leverage=leverage,
        mean_leverage=dot(averaging, leverage),
    )
    return basis, jnp.where(given[None, :], (mean[level] + scores).T, jnp.nan)


def _principal(
    centred: Callable[[Columns], Array], scale: Float[Array, " runs"], size: int, count: int
) -> tuple[Float[Array, "k size"], Float[Array, " k"]]:
    """The leading unit directions of the scaled rows, and their sums of squares.

    They come from the smaller of the two Gram matrices, so a large field costs time and memory in
    proportion to its size. A sum that rounding could account for is zero.
    """
    if size <= len(scale):
        scaled = scale[:, None] * centred(lambda whole: whole)
        squares, vectors = _leading(dot(scaled.T, scaled), count)
        # An element that never varies stays out of every mode, in spite of rounding.
        return jnp.where(jnp.any(scaled != 0, axis=0)[None, :], vectors, 0), squares
    gram = summed(lambda columns: dot(centred(columns), centred(columns).T), size)
    squares, vectors = _leading(jnp.outer(scale, scale) * gram, count)
    lengths = jnp.sqrt(jnp.where(squares > 0, squares, 1))
    mixing = vectors * scale[None, :] / lengths[:, None]
    return side_by_side(lambda columns: dot(mixing, centred(columns)), size), squares


def _changes(values: Float[Array, "runs k"], x: Array, level: Array, given: Array) -> Array:
    """From each run's partner to it, over the root of the number of pairs; or zero."""

    def partner(run: tuple[Array, Array]) -> tuple[Array, Array]:
        below = coincide(run[0][None], x)[0] & given & (level == run[1] - 1)
        return jnp.any(below), jnp.argmax(below)

    has_one, rows = jax.lax.map(partner, (x, level), batch_size=PAIRED_AT_ONCE)
    is_paired = given & has_one
    changes = jnp.where(is_paired[:, None], values - values[rows], 0)
    return changes * jax.lax.rsqrt(jnp.maximum(jnp.sum(is_paired, dtype=values.dtype), 1))


def _leading(gram: Float[Array, "n n"], count: int) -> tuple[Array, Float[Array, "k n"]]:
    """The greatest eigenvalues, with their vectors as rows, padded with zeros to `count`."""
    values, vectors = eigh(gram)
    values = jnp.where(values > ROUNDINGS * jnp.finfo(gram.dtype).eps * values[-1], values, 0)
    extra = max(count - len(gram), 0)
    values, vectors = values[::-1][:count], vectors.T[::-1][:count]
    return jnp.pad(values, (0, extra)), jnp.pad(vectors, ((0, extra), (0, 0)))


def _pooled(
    squares: Float[Array, "levels size"], freedom: Array, spread: Array, varies: Array
) -> Float[Array, "levels size"]:
    """Draw each level's squares towards those of all levels, in units of its own `spread`."""
    freedom, unit = jnp.where(varies, freedom, 0)[:, None], jnp.where(varies, spread, 1)[:, None]
    shared = jnp.sum(freedom * squares / unit, 0, keepdims=True) / jnp.maximum(jnp.sum(freedom), 1)
    return (freedom * squares + BORROWED_RUNS * spread[:, None] * shared) / (
        freedom + BORROWED_RUNS
    )


def _borrowed(squares: Array, means: Array, alone: Bool[Array, " levels"]) -> Array:
    """One run shows no spread. Its level takes the widest, and its gap from the level below."""
    gaps = jnp.diff(means, axis=0, prepend=jnp.zeros_like(means[:1]))
    return jnp.where(alone[:, None], jnp.max(squares, axis=0, keepdims=True) + gaps**2, squares)
