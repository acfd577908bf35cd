"""The runs as the model sees them: on each level's scale, and standardised."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.emulators.assumptions import NOISES, TRANSFORMS, Assumptions
from jesloo.emulators.cokriging.kernel import Params, parameters
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.hierarchy import level_means
from jesloo.emulators.noise import TOLD_PRECISION
from jesloo.emulators.points import Points
from jesloo.gp import field
from jesloo.gp.distances import distances
from jesloo.gp.linalg import ROUNDINGS

# Positive outputs go on the log scale if half of them are below this share of the greatest.
WIDE_RANGING = 0.01
# A plateau at either end draws the likelihood to an infinite curvature, so it keeps the scale
# linear. This share of the runs, all with the least output or the greatest, counts as one.
PLATEAU = 0.15
# A level that misses the one below by this many deviations gets an origin and a unit of its own.
FAR_APART = 4.0
# Runs that hardly differ, by this many deviations, say nothing of `rho`, however well the levels
# agree in them. It then keeps the second deviation, and so does the offset.
ALIKE, UNTESTED = 0.05, 0.5
FEW = 5.0


def in_doubt(runs: Any) -> Any:
    """The share of a level's own variance that so many runs may have fitted by chance."""
    return math.e ** (-2 * (runs / FEW) ** 2)


class Observations(NamedTuple):
    """All that the runs say, whatever the parameters."""

    points: Points
    scale: Scale
    """A row for each level. Its curvature is the log scale's, or else zero."""
    span: Float[Array, " levels"]
    """The scale's width; or on the log scale, that of the log."""
    zero: Float[Array, ""]
    """The modelled value of an output of zero."""
    is_curved: Bool[Array, ""]
    """Whether the curvature is sampled instead."""
    is_noisy: Bool[Array, " levels"]


class Observed(NamedTuple):
    """The runs under some parameters. A modelled value is `centre + unit t`."""

    params: Params
    scale: Scale
    centre: Float[Array, ""]
    unit: Float[Array, ""]
    t: Float[Array, " n"]
    slope: Float[Array, " n"]
    """The derivative of the output by `t`."""
    noise: Float[Array, " n"]
    """The variance that a stochastic simulator leaves in each `t`."""
    replicates: Float[Array, ""]
    """The log likelihood of the replicates about their means (Binois et al., 2018)."""


def observations_of(model: Assumptions, points: Points) -> Observations:
    """The levels share one scale, once any that is far from the one below has been moved to it."""
    y, kept, transform = points.y, points.finished, model.transform[0]
    members = kept[None] & (
        points.level[None] == jnp.arange(len(model.rho), dtype="int32")[:, None]
    )
    low, high = jnp.nanmin(y), jnp.nanmax(y)

    def share(marked: Array) -> Array:
        return jnp.mean(marked, where=kept, dtype=y.dtype)

    is_auto = (transform == TRANSFORMS.index("auto")) & ~jnp.any(model.mean.is_zero)
    greatest = jnp.max(jnp.where(members, y[None], 0), axis=1)[points.level]
    is_wide = is_auto & (share(y < WIDE_RANGING * greatest) >= 0.5)
    is_log = (low > 0) & (is_wide | (transform == TRANSFORMS.index("log")))
    values = jnp.where(kept, jnp.where(is_log, jnp.log(jnp.where(is_log & kept, y, 1)), y), 0)
    origin, unit = _frames(model, points, members, values)
    aligned = (values - origin[points.level]) / unit[points.level]
    least, most = (end(jnp.where(kept, aligned, jnp.nan)) for end in (jnp.nanmin, jnp.nanmax))
    start, span = origin + unit * least, unit * jnp.where(most > least, most - least, 1)
    curvature, floor = jnp.where(is_log, span, 0), jnp.exp(jnp.where(is_log, start, 0))
    scale = Scale(
        low=jnp.where(is_log, floor, start),
        width=jnp.where(is_log, floor * jnp.expm1(curvature), span),
        curvature=curvature,
    )
    is_flat = jnp.maximum(share(y == low), share(y == high)) > PLATEAU
    is_noisy = jnp.zeros(len(members), bool)
    if points.replicates is not None and model.noise is not None:
        is_told = jnp.any(members & (points.replicates.told > 0)[None], axis=1)
        is_noisy = is_told | (model.noise != NOISES.index("none"))
    # A noisy output near either end would decide the curvature.
    is_curved = is_auto & ~is_log & ~is_flat & ~jnp.any(is_noisy)
    return Observations(points, scale, span, -(start / span)[-1], is_curved, is_noisy)


def _frames(model: Assumptions, points: Points, members: Array, y: Array) -> tuple[Array, Array]:
    """Each level's origin and unit: those of the level below, or else its own.

    A few runs may happen to be alike, so they are compared with the nearest runs below them, and
    a smaller unit needs more evidence than a larger one.
    """
    gaps, from_zero = distances(points.x, points.x), jnp.any(model.mean.is_zero)

    def moments(values: Array, own: Array) -> tuple[Array, Array]:
        count = jnp.maximum(jnp.sum(own, dtype=y.dtype), 1)
        mean = jnp.where(from_zero, 0, jnp.sum(jnp.where(own, values, 0)) / count)
        size = jax.lax.stop_gradient(jnp.max(jnp.where(own, jnp.abs(values), 0)))
        squares = jnp.where(own, (values - mean) / jnp.where(size > 0, size, 1), 0) ** 2
        varies = jnp.max(squares) > (ROUNDINGS * jnp.finfo(y.dtype).eps) ** 2
        return mean, jnp.where(
            varies, size * jnp.sqrt(jnp.where(varies, squares.sum() / count, 1)), 0
        )

    def next_level(below: Any, level: Any) -> tuple[Any, tuple[Array, Array]]:
        (origin, unit, theirs), (own, rho, estimates) = below, level
        near = (y[jnp.argmin(jnp.where(theirs[None], gaps, jnp.inf), axis=1)] - origin) / unit
        near, count = jnp.where(rho != 0, near, 0), jnp.sum(own, dtype=y.dtype)
        (mean, deviation), (near_mean, near_deviation) = moments(y, own), moments(near, own)
        mine = deviation / jnp.where(rho != 0, jnp.maximum(near_deviation, 0.5), 1)
        inherited, slack = jnp.abs(rho) * unit, jnp.exp(-5 / jnp.maximum(count - 1, 1e-3))
        # The median, since a few extreme runs would rule a mean.
        miss = jnp.nanmedian(jnp.where(own, jnp.abs((y - origin) / unit - near), jnp.nan))
        is_smaller = (mine > 0) & (FAR_APART * mine < slack * inherited) & (miss > 1 / FAR_APART)
        agrees = estimates & ~(miss > FAR_APART) & ~is_smaller
        mine = jnp.where((mine > inherited) | (estimates & is_smaller), mine, inherited)
        mine = jnp.where(mine > 0, mine, jnp.where(mean == 0, 1, jnp.abs(mean)))
        frame = (mean - mine * jnp.sign(rho) * near_mean, mine)
        frame = (jnp.where(agrees, origin, frame[0]), jnp.where(agrees, unit, frame[1]))
        return (*frame, jnp.where(jnp.any(own), own, theirs)), frame

    first = (jnp.zeros((), y.dtype), jnp.ones((), y.dtype), members[0])
    origin, unit = jax.lax.scan(next_level, first, (members, model.rho, model.estimate_rho))[1]
    return origin, unit


def observed(model: Assumptions, data: Observations, whitened: Params) -> Observed:
    """Noise is in the user's units. On the modelled scale it is `variance / (dy/dt)^2`."""
    points, kept = data.points, data.points.finished
    p = parameters(model, whitened, points.x.shape[1])
    # A given `rho` is taken at its word, and hands on all of the level below.
    p["rho"] = jnp.where(
        model.estimate_rho, p["rho"], model.rho * jnp.roll(data.span, 1) / data.span
    )
    is_handed_on = jnp.append(((model.rho != 0) & ~model.estimate_rho)[1:], False)
    members = kept[None] & (points.level[None] == jnp.arange(len(model.rho))[:, None])
    # A steep plane passes through any few runs, so a part of the trend must show as a nugget.
    floor = in_doubt(jnp.sum(members, axis=1, dtype=points.y.dtype)) * p["trend"][:, 0] / 12
    p["nugget"] = jnp.where(is_handed_on | data.is_noisy, 0, p["nugget"] + floor)
    curvature = data.scale.curvature + jnp.where(data.is_curved, p.pop("curvature"), 0)
    # Levels that are a line apart in the user's units would be a curve apart on a curved scale.
    shift, stretch = jnp.cumsum(jnp.where(data.is_curved, p.pop("frame"), 0), axis=0).T
    low, width = data.scale.low, data.scale.width
    scale = Scale(low + width * shift / 4, width * jnp.exp(stretch), curvature)
    p["size"] = jnp.where(is_handed_on | data.is_noisy, 0, p["size"] * jnp.exp(-2 * stretch))
    own = scale.of(points.level)
    modelled = own.modelled(jnp.where(kept, points.y, own.low))
    centre = jnp.where(jnp.any(model.mean.is_zero), data.zero, jnp.mean(modelled, where=kept))
    square = jnp.mean((modelled - centre) ** 2, where=kept)
    unit = jnp.sqrt(jnp.where(square > jnp.finfo(square.dtype).eps, square, 1))
    t, slope = jnp.where(kept, (modelled - centre) / unit, 0), unit * own.slope(modelled)
    squares = level_means((t[None] - level_means(t[None], members)[:, None]) ** 2, members)
    untested = jnp.where(model.estimate_rho, UNTESTED * jnp.exp(-squares / ALIKE**2), 0)
    p["regressors"] = p["regressors"].at[:, :2].add(untested[:, None])
    noise, replicates = jnp.zeros_like(t), jnp.zeros_like(unit)
    if (rows := points.replicates) is not None and model.noise is not None:
        # It is relative to the square of the outputs' range.
        logs = jnp.sum(field.features(points.x) * p["noise"][points.level], axis=1)
        count, is_told = jnp.maximum(rows.finished, 1), kept & (rows.told > 0)
        is_learnt = kept & ~is_told & jnp.not_equal(model.noise, NOISES.index("none"))[points.level]
        told = rows.told / own.width**2
        noise = jnp.where(is_told, told, jnp.where(is_learnt, jnp.exp(logs) / count, 0))
        noise *= (own.width / slope) ** 2
        # Where a level has none to learn from, its told errors say what a new run's will be.
        peers = jnp.zeros_like(data.is_noisy).at[points.level].max(is_learnt)[points.level]
        weight = jnp.where(is_told & ~peers, 2 * TOLD_PRECISION, 0).astype(t.dtype)
        freedom = jnp.where(is_learnt, count - 1, weight)
        squares = jnp.where(is_learnt, rows.squares / own.width**2, weight * told * count)
        replicates = -jnp.sum(squares * jnp.exp(-logs) + freedom * logs) / 2
    return Observed(p, scale, centre, unit, t, slope, noise, replicates)
