"""What a fit minimises: minus the log posterior of one model's hyperparameters, on all levels."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging import component
from jesloo.emulators.cokriging.component import Component, Inputs, Terms
from jesloo.emulators.cokriging.conditioning import Sites
from jesloo.emulators.cokriging.features import Warp
from jesloo.emulators.cokriging.observations import Observations, observed
from jesloo.emulators.cokriging.priors import Priors
from jesloo.emulators.cokriging.subset import Rows
from jesloo.emulators.cokriging.whitening import whiten
from jesloo.emulators.hierarchy import loadings
from jesloo.gp.derivatives import with_contraction
from jesloo.gp.kernels import OneOf
from jesloo.gp.linalg import diagonal, dot, jitter
from jesloo.gp.newton import Quadratic


class _Shape(NamedTuple):
    """What the covariance `K` is made from."""

    components: Component
    warp: Warp
    loading: Float[Array, "levels levels"]


class _Posed(NamedTuple):
    """What depends on the parameters. It is small, so its Jacobian is taken automatically."""

    shape: _Shape
    unshared: Float[Array, " n"]
    """Added to the diagonal of `K`."""
    t: Float[Array, " n"]
    rest: Float[Array, ""]
    """The terms of the value that have no `K` in them."""
    log_scatter: Float[Array, " levels"]


def negative_log_posterior(
    model: Assumptions,
    prior: Priors,
    data: Observations,
    sites: Sites,
    seen: Bool[Array, " n"],
    whitened: Float[Array, " p"],
    subset: Rows = None,
) -> Quadratic[None]:
    """`(t' inv(K) t + log det K + |whitened|^2) / 2 - sum log dt/dy`, on a `subset`'s `seen` rows.

    With `a = inv(K) t` and `K_k` a derivative, the gradient has `trace((inv(K) - a a') K_k) / 2`.
    The curvature is the average information (Gilmour, Thompson and Cullis, 1995), which needs only
    the vectors `K_k a`. The predictions of the levels below, in `sites`, are held fixed. The jitter
    is larger than that of the predictions, since rounding would otherwise roughen the objective.
    """
    rows = slice(None) if subset is None else subset
    sites, seen = Sites(sites.x[rows], sites.level[rows], sites.below[:, rows]), seen[rows]

    def pose(whitened: Array) -> tuple[_Posed, tuple[_Posed, Array]]:
        found = observed(model, prior, data, whitened)
        parameters, log_slopes = found.parameters, jnp.where(seen, jnp.log(found.slope[rows]), 0)
        posed = _Posed(
            shape=_Shape(parameters.components, parameters.warp, loadings(parameters.rho)),
            unshared=parameters.nugget[sites.level] + found.noise[rows],
            t=jnp.where(seen, found.t[rows], 0),
            rest=jnp.sum(log_slopes) + jnp.sum(found.replicate_terms) + dot(whitened, whitened) / 2,
            log_scatter=parameters.log_scatter,
        )
        return posed, (posed, found.replicate_information)

    by_whitened, (posed, scatter_information) = jax.jacfwd(pose, has_aux=True)(whitened)
    covariance, contracted = _covariance(model, sites, posed.shape, by_whitened.shape)
    inverse_factor = whiten(covariance + jnp.diag(posed.unshared), seen, jitter(whitened.dtype))
    residual = dot(inverse_factor, posed.t)
    weights = dot(residual, inverse_factor)

    def derivatives(matrix: Float[Array, "n n"]) -> Float[Array, "n p"]:
        matrix *= 1 + jitter(whitened.dtype) * jnp.eye(len(matrix), dtype=matrix.dtype)
        return contracted(matrix) + diagonal(matrix)[:, None] * by_whitened.unshared

    matrices = jnp.stack(
        [dot(inverse_factor.T, inverse_factor), jnp.broadcast_to(weights, covariance.shape)]
    )
    traces, moved = jax.lax.map(derivatives, matrices)
    scatter_scores = jnp.sqrt(scatter_information)[:, None] * by_whitened.log_scatter
    scores = jnp.vstack([dot(inverse_factor, moved / 2**0.5 - by_whitened.t), scatter_scores])
    information = dot(scores.T, scores)
    log_determinant = -2 * jnp.sum(jnp.log(jnp.where(seen, diagonal(inverse_factor), 1)))
    return Quadratic(
        value=(dot(residual, residual) + log_determinant) / 2 + posed.rest,
        gradient=jnp.sum(traces, axis=0) / 2
        + dot(weights, by_whitened.t - moved / 2)
        + by_whitened.rest,
        # A share of the diagonal keeps it positive definite after rounding, however bad the fit.
        curvature=information + jnp.diag(1 + jitter(whitened.dtype) * diagonal(information)),
        extras=None,
    )


def _covariance(
    model: Assumptions, sites: Sites, shape: _Shape, by_whitened: _Shape
) -> tuple[Float[Array, "n n"], Callable[[Array], Float[Array, "n p"]]]:
    """`K`, and the function that takes a matrix `B` to `sum_j B_ij dK_ij / d whitened`."""
    if not component.has_closed_derivatives(shape.components, model.kernel):
        return with_contraction(partial(_plain_covariance, model.kernel, sites), shape, by_whitened)
    features = shape.warp.features
    warped = shape.warp.of(sites.x)
    moves = shape.warp.slopes(sites.x)
    inputs = partial(Inputs, features.centred(sites.x), warped)
    loading = shape.loading[sites.level].T
    on_level = jax.nn.one_hot(sites.level, len(loading), dtype=warped.dtype)

    def level_terms(level: tuple[Component, OneOf, Array]) -> Terms:
        part, kernel, below = level
        return component.terms(part, kernel, inputs(below))

    terms = jax.lax.map(level_terms, (shape.components, model.kernel, sites.below))

    def contracted(matrix: Array) -> Array:
        def level_rows(level: tuple[Component, Array, Terms, Array]) -> tuple[object, ...]:
            part, below, own, loads = level
            loaded = jnp.outer(loads, loads) * matrix
            sums = dot(own.covariance * matrix, jnp.column_stack([loads, on_level]))
            by_loading = on_level * sums[:, :1] + loads[:, None] * sums[:, 1:]
            rows = component.contracted(part, inputs(below), own, moves, features.moved, loaded)
            return *rows, by_loading

        parts, warp, loads = jax.lax.map(
            level_rows, (shape.components, sites.below, terms, loading)
        )
        by_shape = [jnp.moveaxis(part, 0, 1) for part in jax.tree.leaves(parts)]
        by_shape += [jnp.sum(warp, axis=0), jnp.moveaxis(loads, 0, 2)]
        rows = jnp.hstack([part.reshape(len(matrix), -1) for part in by_shape])
        chain = [part.reshape(-1, part.shape[-1]) for part in jax.tree.leaves(by_whitened)]
        return dot(rows, jnp.vstack(chain))

    products = loading[:, :, None] * loading[:, None, :]
    # On a CPU, `jnp.sum` over a leading axis takes ten times as long.
    return reduce(jnp.add, jnp.unstack(products * terms.covariance)), contracted


def _plain_covariance(kernels: OneOf, sites: Sites, shape: _Shape) -> Float[Array, "n n"]:
    """`K` alone, for automatic differentiation."""
    points = (shape.warp.features.centred(sites.x), shape.warp.of(sites.x))

    def of_level(level: tuple[Component, OneOf, Array, Array]) -> Array:
        part, kernel, below, loads = level
        at = Inputs(*points, below)
        return jnp.outer(loads, loads) * component.covariance(part, kernel, at, at)

    levels = (shape.components, kernels, sites.below, shape.loading[sites.level].T)
    return jnp.sum(jax.lax.map(of_level, levels), axis=0)
