"""`Z_l`, what a level adds to `rho` times the one below: its covariance, and the derivatives.

With `w` the warped point, `u` the centred prediction of the level below, and `s` the product
`sum_k relevance_k c_k c'_k` of the centred features, the covariance is

    a(x) a(x') k(|inverse_lengthscales * ((w, u) - (w', u'))|)
        + offset + rho_prior_variance u u' + linear s + quadratic s^2
    a(x)^2 = variance exp(tilt . c) + drift u^2

A kernel that is not a function of the distance alone sees only `w`, and a Matérn 5/2 in `u`
multiplies it. A mean's regressors `h` add `sum_j variance_j h_j(x) h_j(x')`.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import NDArray
from tinygp.kernels import Kernel

from jesloo.gp.distances import distances, reciprocal
from jesloo.gp.kernels import (
    KERNELS,
    correlation,
    is_isotropic,
    own_variance,
    profile,
    rescaled,
    with_curvature,
)
from jesloo.gp.linalg import dot
from jesloo.gp.means import Regressors, regressors_at


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RegressionPrior:
    """A user's regressors, with the prior variances of their coefficients."""

    variances: Float[Array, "*levels p"]
    regressors: Regressors = field(metadata={"static": True})

    def features(self, centred: Float[Array, "m d"]) -> Float[Array, "m p"]:
        return regressors_at(self.regressors, centred + 0.5)


class Component(NamedTuple):
    """One level's hyperparameters, in its standardised units."""

    inverse_lengthscales: Float[Array, "*levels f+1"]
    """One over the length scale of each feature, and of the level below as one more input."""
    variance: Float[Array, "*levels"]
    tilt: Float[Array, "*levels f"]
    drift: Float[Array, "*levels"]
    """How much `rho` may vary over the space."""
    offset: Float[Array, "*levels"]
    rho_prior_variance: Float[Array, "*levels"]
    """How much `rho` may be off by, everywhere."""
    relevance: Float[Array, "*levels f"]
    linear: Float[Array, "*levels"]
    quadratic: Float[Array, "*levels"]
    log_factors: Float[Array, "*levels k"] | None = None
    """On the kernel's own parameters, if it has any."""
    regression: RegressionPrior | None = None


class Inputs(NamedTuple):
    """Points as a component sees them."""

    centred: Float[Array, "m f"]
    warped: Float[Array, "m f"]
    below: Float[Array, " m"]

    def coordinates(self) -> Float[Array, "m coordinates"]:
        return jnp.column_stack([self.warped, self.below])


def variance(part: Component, at: Inputs, own: Array | float = 1.0) -> Float[Array, " m"]:
    """The diagonal of `covariance`, given the kernel's `own`."""
    product = dot(at.centred**2, part.relevance)
    total = own * _amplitude(part, at) ** 2 + _trend(part, at.below**2, product)
    if (regression := part.regression) is None:
        return total
    return total + dot(regression.features(at.centred) ** 2, regression.variances)


def covariance(part: Component, kernel: Kernel, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    """Between two sets of points."""
    amplitudes = jnp.outer(_amplitude(part, a), _amplitude(part, b))
    trend = _trend(part, jnp.outer(a.below, b.below), _product(part, a, b))
    if (regression := part.regression) is not None:
        ours, theirs = regression.features(a.centred), regression.features(b.centred)
        trend += dot(ours * regression.variances[None, :], theirs.T)
    return amplitudes * _correlation(part, kernel_of(part, kernel), a, b) + trend


def kernel_variance(part: Component, kernel: Kernel, at: Inputs) -> Array | float:
    """It is 1, unless the kernel is `AsCovariance`."""
    return own_variance(kernel_of(part, kernel), _scaled(part, at)[:, :-1])


def kernel_of(part: Component, kernel: Kernel) -> Kernel:
    """The kernel with the parameters that were learnt."""
    return kernel if part.log_factors is None else rescaled(kernel, part.log_factors)


def has_closed_derivatives(part: Component, kernel: Kernel) -> bool:
    """Whether `terms` and `contracted` hold, as they do for the named kernels and means."""
    return is_isotropic(kernel) and part.log_factors is None and part.regression is None


class Terms(NamedTuple):
    """The covariance of some points with themselves, and what its derivatives need."""

    covariance: Float[Array, "n n"]
    stationary: Float[Array, "n n"]
    """The first term."""
    decay: Float[Array, "n n"]
    """Minus twice its derivative by the squared distance."""


def terms(part: Component, kernel: Kernel, at: Inputs) -> Terms:
    """`covariance(at, at)` and its parts."""
    distance = _distance(part, at, at)
    values, slope = jax.jvp(partial(profile, kernel), (distance,), (jnp.ones_like(distance),))
    amplitudes = jnp.outer(_amplitude(part, at), _amplitude(part, at))
    trend = _trend(part, jnp.outer(at.below, at.below), _product(part, at, at))
    stationary = amplitudes * values
    return Terms(stationary + trend, stationary, -amplitudes * slope * reciprocal(distance))


def contracted(
    part: Component,
    at: Inputs,
    found: Terms,
    moves: Float[Array, "n q"],
    moved: NDArray[np.intp],
    weights: Array,
) -> tuple[Component, Float[Array, "n q"]]:
    """For each row `i` and hyperparameter, `sum_j weights_ij` times the derivative of entry `ij`.

    The second result is for the warp, and `moves` are the derivatives of the features that are
    `moved`. All of it is matrix products. Automatic differentiation would need an `n` by `n` matrix
    for each.
    """
    x, u, w = at.centred, at.below[:, None], at.coordinates()
    count = w.shape[1]

    # The derivatives of the log amplitude, by `variance`, `drift` and `tilt`.
    growth = jnp.exp(dot(x, part.tilt))[:, None]
    shifts = jnp.hstack([growth, u**2, part.variance * growth * x])
    shifts = shifts / (2 * _amplitude(part, at) ** 2)[:, None]
    stationary = found.stationary * weights
    sizes = shifts * jnp.sum(stationary, axis=1, keepdims=True) + dot(stationary, shifts)

    left, right = jnp.hstack([w, at.warped[:, moved]]), jnp.hstack([w, moves])
    decay = found.decay * weights
    first, second, both = jnp.split(dot(decay, jnp.hstack([left, right, left * right])), 3, axis=1)
    spreads = left * right * jnp.sum(decay, 1, keepdims=True) - left * second - right * first + both

    product, nothing = _product(part, at, at), jnp.zeros_like(at.below)
    rows = Component(
        inverse_lengthscales=-part.inverse_lengthscales[None, :] * spreads[:, :count],
        variance=sizes[:, 0],
        tilt=sizes[:, 2:],
        drift=sizes[:, 1],
        offset=nothing,  # These two are not fitted.
        rho_prior_variance=nothing,
        relevance=x * dot((part.linear + 2 * part.quadratic * product) * weights, x),
        linear=jnp.sum(product * weights, axis=1),
        quadratic=jnp.sum(product**2 * weights, axis=1),
    )
    return rows, -(part.inverse_lengthscales[None, moved] ** 2) * spreads[:, count:]


def _amplitude(part: Component, at: Inputs) -> Float[Array, " m"]:
    return jnp.sqrt(part.variance * jnp.exp(dot(at.centred, part.tilt)) + part.drift * at.below**2)


def _correlation(part: Component, kernel: Kernel, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    ours, theirs = _scaled(part, a), _scaled(part, b)
    if is_isotropic(kernel):
        return with_curvature(profile(kernel, distances(ours, theirs)), kernel, ours, theirs)
    in_below = correlation(KERNELS["matern52"], ours[:, -1:], theirs[:, -1:])
    return correlation(kernel, ours[:, :-1], theirs[:, :-1]) * in_below


def _distance(part: Component, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    return distances(_scaled(part, a), _scaled(part, b))


def _scaled(part: Component, at: Inputs) -> Array:
    return at.coordinates() * part.inverse_lengthscales[None, :]


def _product(part: Component, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    return dot(a.centred * part.relevance[None, :], b.centred.T)


def _trend(part: Component, belows: Array, product: Array) -> Array:
    return (
        part.offset
        + part.rho_prior_variance * belows
        + product * (part.linear + part.quadratic * product)
    )
