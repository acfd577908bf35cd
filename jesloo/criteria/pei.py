"""Pseudo expected improvement: expected improvement times repulsion."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jesloo.arrays import as_array
from jesloo.checks import whole
from jesloo.criteria.improvement import log_expected_improvement
from jesloo.criteria.repulsion import MOST_EDGE_POINTS, Repellers, log_repulsion, repellers
from jesloo.errors import InputError
from jesloo.gp.hyperparameters import Hyperparameters, conditioned
from jesloo.gp.process import Process, predict


def log_pei_terms(
    points: Float[Array, "m d"],
    errors: Process,
    best: Float[Array, ""],
    moving: Repellers,
    edge_points: int,
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """`log EI` and `log repulsion`, for the GP of one level's E-statistics."""
    improvement = log_expected_improvement(*predict(errors, points), best)
    return improvement, log_repulsion(points, errors.prior.correlation, moving, edge_points)


@partial(jax.jit, static_argnames="edge_points")
def _log_pei(points: Array, x: Array, e: Array, params: Hyperparameters, edge_points: int) -> Array:
    errors = conditioned(x, e, params)
    if points.ndim != 2 or points.shape[1] != x.shape[1]:
        raise InputError(f"points has shape {points.shape}; it must be (m, {x.shape[1]})")
    moving, dtype = repellers(errors.x, errors.mask, errors.mask, edge_points), errors.x.dtype
    best = jnp.max(e).astype(dtype)
    return jnp.add(*log_pei_terms(points.astype(dtype), errors, best, moving, edge_points))


def log_pei(
    points: ArrayLike, x: ArrayLike, e: ArrayLike, params: Hyperparameters, *, edge_points: int = 0
) -> Float[Array, " m"]:
    """`log(EI * repulsion)` of the GP on `(x, e)`, at `points` (Mohammadi et al., 2022).

    The improvement is over `max(e)`. The repulsion is `prod (1 - corr(point, x_i))` over `x` and
    the pseudo points: the corners, the projection on each face of the nearest `x`, and
    `edge_points` more along each edge.

    >>> import jesloo
    >>> params = jesloo.Hyperparameters([0.2], 1.0)
    >>> values = jesloo.log_pei([[0.3], [0.7]], [[0.2], [0.4]], [0.8, 1.1], params)
    >>> print(values.argmax())
    1
    """
    edge_points = whole("edge_points", edge_points, 0, MOST_EDGE_POINTS)
    return _log_pei(as_array(points), as_array(x), as_array(e), params, edge_points)
