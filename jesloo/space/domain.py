"""How the inputs are distributed over the unit cube, through independent normal scores.

A point's scores `z` are standard normal, and each axis maps its own through a table of quantiles.
Correlated inputs mix their scores first, which makes a Gaussian copula.
Samples start from a wider normal, `q`, so that the tails have points too, and weigh `p(z) / q(z)`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from jesloo._support.arrays import EitherArray, Floats, on_host
from jesloo.gp.linalg import dot
from jesloo.gp.sequence import kronecker
from jesloo.space.cube import Grid, farthest_first, snap
from jesloo.space.distributions import FURTHEST_SCORE, SCORES

POOL = 4096
REACH = 3.0  # `q` puts a typical point about this many deviations further out than `p` does.
SHORTLIST = 8  # An initial design in a region is the most spread out of this many times its size.
EDGE = 1e-7  # No share is nearer than this to 0 or 1, where its score would be infinite.

Contains = Callable[[Float[Array, "m d"]], Bool[Array, " m"]]
"""Whether points of the unit cube are feasible."""


class Domain(NamedTuple):
    """A pytree of NumPy's arrays. A study on a plain box with no goal needs none."""

    knots: Float[Array, "d k"]
    """Where each axis has the normal `SCORES`."""
    spread: Float[Array, " d"]
    """The deviations of `q`: 1 on a uniform axis, and more on the others."""
    pool: Float[Array, "n d"]
    """The scores of feasible points from `q`. Any stretch of them is evenly spread."""
    grid: Grid | None
    mixing: Float[Array, "d d"] | None = None
    """If the inputs are correlated: the matrix that takes the scores to the axes' own."""
    held: Float[Array, " d"] | None = None
    """If a goal holds some axes at a value: that value, and NaN on the others."""

    def runnable(self, unit: Float[Array, "m d"]) -> Float[Array, "m d"]:
        """The nearest points that can be run. A gradient passes to any axis that is not held."""
        unit = snap(self.grid, unit + jax.lax.stop_gradient(jnp.clip(unit, 0, 1) - unit))
        return (
            unit
            if self.held is None
            else jnp.where(jnp.isnan(self.held)[None], unit, self.held[None])
        )

    def unit(self, scores: Float[Array, "m d"]) -> Float[Array, "m d"]:
        """The points that can be run there."""
        along = partial(jnp.interp, xp=jnp.asarray(SCORES, scores.dtype))
        scores = scores if self.mixing is None else dot(scores, self.mixing.T)
        unit = jax.vmap(lambda z, knots: along(z, fp=knots), (1, 0), 1)(scores, self.knots)
        return self.runnable(unit)

    def log_weight(self, scores: EitherArray) -> EitherArray:
        """`log p / q`, in NumPy or JAX."""
        module, spread = scores.__array_namespace__(), self.spread[None, :]
        return module.sum(module.log(spread) - scores**2 * (1 - spread**-2) / 2, axis=1)


def domain_of(knots: Sequence[Floats | None], grid: Grid | None) -> Domain:
    """The domain with no region. An axis with no `knots` is uniform."""
    uncertain = np.array([each is not None for each in knots])
    spread = np.where(uncertain, np.sqrt(1 + REACH**2 / max(uncertain.sum(), 1)), 1)
    table = np.array([ndtr(SCORES) if each is None else each for each in knots])
    pool = spread * normal_scores(kronecker(POOL, len(knots)))
    return Domain(knots=on_host(table), spread=on_host(spread), pool=on_host(pool), grid=grid)


def normal_scores(shares: NDArray[np.floating]) -> Floats:
    """Standard normal quantiles."""
    return np.clip(ndtri(shares), -FURTHEST_SCORE, FURTHEST_SCORE)


def unit_on_host(domain: Domain, scores: Floats) -> Floats:
    """`Domain.unit` in NumPy, for any number of points. Integers are not rounded."""
    knots = np.asarray(domain.knots)
    scores = scores if domain.mixing is None else scores @ np.asarray(domain.mixing).T
    unit = np.stack([np.interp(scores[..., k], SCORES, knots[k]) for k in range(len(knots))], -1)
    return unit if domain.held is None else np.where(np.isnan(domain.held), unit, domain.held)


def systematic(weights: EitherArray, count: int, shift: Array | float = 0.5) -> EitherArray:
    """`count` indices, each as often as its weight says, to within one. In NumPy or JAX."""
    module = weights.__array_namespace__()
    total = module.cumsum(weights)
    marks = (module.arange(count, dtype=weights.dtype) + shift) / count * total[-1]
    return module.minimum(module.searchsorted(total, marks), len(weights) - 1)


def typical_points(domain: Domain, count: int) -> Floats:
    """Points of the unit cube that follow the distribution, within the region."""
    pool = np.asarray(domain.pool)
    return unit_on_host(domain, pool[systematic(np.exp(domain.log_weight(pool)), count)])


@partial(jax.jit, static_argnames=("is_wide", "has_region"))
def initial_points(
    domain: Domain, hypercube: Float[Array, "n d"], is_wide: bool, has_region: bool
) -> Float[Array, "n d"]:
    """An initial design that follows `p`, or `q` if it `is_wide`, from a Latin hypercube.

    In a region it takes points of the pool instead, each the farthest from those before it.
    """
    spread = domain.spread if is_wide else jnp.ones_like(domain.spread)
    if not has_region:
        shares = jnp.clip(hypercube.astype(spread.dtype), EDGE, 1 - EDGE)
        return domain.unit(spread[None, :] * jax.scipy.special.ndtri(shares))
    count, start = len(hypercube), hypercube[0, 0].astype(spread.dtype)
    pool = jnp.roll(domain.pool, (start * len(domain.pool)).astype(jnp.int32), axis=0)
    weights = jnp.ones_like(pool[:, 0]) if is_wide else jnp.exp(domain.log_weight(pool))
    shortlist = pool[systematic(weights, SHORTLIST * count, start)]
    shares = jax.scipy.special.ndtr(shortlist / spread[None, :])
    return domain.unit(shortlist[farthest_first(shares, jnp.zeros(len(shares), bool), count)])
