"""Expected improvement, and its product with the repulsion, in logs."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jesloo._support.arrays import check_broadcast
from jesloo._support.checks import whole
from jesloo.criteria.repulsion import MOST_EDGE_POINTS, log_repulsion, repellers
from jesloo.gp.hyperparameters import Hyperparameters
from jesloo.gp.posterior import Posterior, condition
from jesloo.gp.rows import checked_points

# Below this z-score `phi + z Phi` cancels, and soon underflows. Laplace's continued fraction for
# the normal tail takes over, and at this depth it is good to 1e-9 from there down.
TAIL = -8.0
FRACTION_DEPTH = 9


def log_ei(mean: ArrayLike, variance: ArrayLike, best: ArrayLike) -> Float[Array, "*shape"]:
    """`log(s (phi(z) + z Phi(z)))`, with `s` the deviation and `z = (mean - best) / s`.

    This is the expected improvement of Jones, Schonlau and Welch (1998), for a maximum, as Kimpton
    et al. use it in section 2.2. It and its gradient stay finite far into the tail.

    Examples:
        >>> from jesloo import criteria
        >>> print(f"{criteria.log_ei(0.0, 1.0, 0.0):.3f} {criteria.log_ei(0.0, 1.0, 40.0):.0f}")
        -0.919 -808
    """
    return _log_ei(*check_broadcast(mean=mean, variance=variance, best=best))


@jax.jit
def _log_ei(mean: Array, variance: Array, best: Array) -> Array:
    dtype = jnp.result_type(mean, variance, best, float)
    deviation = jnp.sqrt(jnp.where(variance == 0, jnp.finfo(dtype).tiny ** 0.5, variance))
    return jnp.log(deviation) + _log_unit_improvement((mean - best) / deviation)


def _value_and_slope(z: Array) -> tuple[Array, Array]:
    t = -jnp.minimum(z, TAIL)
    # The fraction t + 2 / (t + 3 / (t + ...)), scaled by 1 / t so that it cannot overflow.
    numerator = denominator = jnp.ones_like(t)
    shrink = 1 / t**2
    for term in range(FRACTION_DEPTH, 1, -1):
        numerator, denominator = numerator + term * shrink * denominator, numerator
    fraction = t * numerator / denominator

    near = jnp.maximum(z, TAIL)
    cumulative = jax.lax.erfc(-near / math.sqrt(2)) / 2
    improvement = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) + near * cumulative
    tail = -(t**2) / 2 - jnp.log(math.sqrt(2 * math.pi) * (1 + t * fraction))
    return (
        jnp.where(z < TAIL, tail, jnp.log(improvement)),
        jnp.where(z < TAIL, fraction, cumulative / improvement),
    )


@jax.custom_jvp
def _log_unit_improvement(z: Array) -> Array:
    return _value_and_slope(z)[0]


@_log_unit_improvement.defjvp
def _log_unit_improvement_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slope = _value_and_slope(*primals)
    return value, slope * tangents[0]


def log_pei(
    points: ArrayLike,
    x: ArrayLike,
    e: ArrayLike,
    params: Hyperparameters,
    *,
    edge_points: int = 0,
    mask: ArrayLike | None = None,
) -> Float[Array, " m"]:
    """`log(EI * repulsion)` of the GP on `(x, e)`, at `points` (Kimpton et al., section 2.2).

    It is `log_ei` over the greatest `e` that `mask` keeps, plus `log_repulsion` from the
    `repellers` of `x`.

    Examples:
        >>> import jesloo
        >>> params = jesloo.Hyperparameters([0.2], 1.0)
        >>> values = jesloo.log_pei([[0.3], [0.7]], [[0.2], [0.4]], [0.8, 1.1], params)
        >>> print(values.argmax())
        1
    """
    edge_points = whole("edge_points", edge_points, 0, MOST_EDGE_POINTS)
    posterior = condition(x, e, params, mask)
    return _log_pei(checked_points(points, posterior.x.shape[1]), posterior, edge_points)


@partial(jax.jit, static_argnames="edge_points")
def _log_pei(points: Array, posterior: Posterior, edge_points: int) -> Array:
    best = jnp.max(posterior.y, where=posterior.mask, initial=-jnp.inf)
    sources = repellers(posterior.x, posterior.mask, edge_points)
    return log_ei(*posterior.predict(points), best) + log_repulsion(
        points, sources, posterior.params
    )
