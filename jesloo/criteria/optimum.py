"""What a run may gain of an optimum within limits."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array
from numpy.typing import ArrayLike

from jesloo._support.arrays import as_array, check_broadcast
from jesloo._support.errors import InputError
from jesloo.criteria.improvement import log_ei

Limit = tuple[ArrayLike, ArrayLike, ArrayLike | None, ArrayLike | None]
"""An output's mean and variance, and the least and the most that it may be, or None."""


def log_constrained_ei(
    mean: ArrayLike,
    variance: ArrayLike,
    best: ArrayLike,
    limits: Sequence[Limit] = (),
    sense: str = "min",
) -> Array:
    """The log of the expected improvement on `best`, where one that breaks a limit is none.

        E max(best - f, 0)  prod_j P(low_j <= c_j <= high_j)

    The outputs are independent normals (Gardner et al., 2014). The log stays finite, with a useful
    gradient, however unlikely an improvement is. An `Optimum` makes its top-level runs where it is
    greatest, and weighs by it the variance that a run of any level would remove.

    Args:
        mean: The objective's, at each point.
        variance: Likewise.
        best: The objective of the best run that keeps the limits.
        limits: For each limited output: `(mean, variance, low, high)`. An end may be None.
        sense: `"min"` or `"max"`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jesloo import criteria
        >>> even_odds = (250.0, 4.0, None, 250.0)
        >>> print(f"{jnp.exp(criteria.log_constrained_ei(7.0, 1e-6, 10.0, [even_odds])):.2f}")
        1.50
    """
    if sense not in ("min", "max"):
        raise InputError(f'sense is {sense!r}; use "min" or "max"')
    sign = -1 if sense == "min" else 1
    mean, variance, best = check_broadcast(mean=mean, variance=variance, best=best)
    total = log_ei(sign * mean, variance, sign * best)
    for centre, spread, low, high in limits:
        ends = (-jnp.inf if low is None else low, jnp.inf if high is None else high)
        terms = check_broadcast(mean=centre, variance=spread, low=ends[0], high=ends[1])
        total += log_chance_within(*(as_array(term).astype(total.dtype) for term in terms))
    return total


def log_chance_within(mean: Array, variance: Array, low: Array, high: Array) -> Array:
    """`log(Phi((high - mean) / sd) - Phi((low - mean) / sd))`. Either end may be infinite."""
    has_low, has_high = jnp.isfinite(low), jnp.isfinite(high)
    deviation = jnp.sqrt(jnp.maximum(variance, jnp.finfo(mean.dtype).tiny ** 0.5))
    above = (mean - jnp.where(has_low, low, 0)) / deviation
    below = (jnp.where(has_high, high, 0) - mean) / deviation
    # The nearer end decides the size, and the farther one takes a share of it away.
    is_low = has_low & (~has_high | (above < below))
    near, far = jnp.where(is_low, above, below), jnp.where(is_low, below, above)
    lost = jnp.minimum(log_ndtr(-far) - log_ndtr(near), -jnp.finfo(mean.dtype).eps)
    kept = jnp.where(has_low & has_high, jnp.log(-jnp.expm1(lost)), 0)
    return jnp.where(has_low | has_high, log_ndtr(near) + kept, 0)
