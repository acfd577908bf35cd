"""`Z_l`, what a level adds to `rho` times the one below: its covariance, and the derivatives.

With `w` the warped point, `u` the centred prediction of the level below, and `s` the product
`sum_k relevance_k (x_k - 1/2) (x'_k - 1/2)`, the covariance is

    a(x) a(x') k(|inverse_lengthscales * ((w, u) - (w', u'))|)
        + offset + rho_prior_variance u u' + linear s + quadratic s^2
    a(x)^2 = variance exp(tilt . (x - 1/2)) + drift u^2
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.gp.kernels import Profile, distances, reciprocal
from jesloo.gp.precision import dot


class Component(NamedTuple):
    """One level's hyperparameters, in its standardised units."""

    inverse_lengthscales: Float[Array, "*levels d+1"]
    """One over the length scale of each input, and of the level below as one more input."""
    variance: Float[Array, "*levels"]
    tilt: Float[Array, "*levels d"]
    drift: Float[Array, "*levels"]
    """How much `rho` may vary over the space."""
    offset: Float[Array, "*levels"]
    rho_prior_variance: Float[Array, "*levels"]
    """How much `rho` may be off by, everywhere."""
    relevance: Float[Array, "*levels d"]
    linear: Float[Array, "*levels"]
    quadratic: Float[Array, "*levels"]


class Inputs(NamedTuple):
    """Points as a component sees them."""

    centred: Float[Array, "m d"]
    warped: Float[Array, "m d"]
    below: Float[Array, " m"]

    def coordinates(self) -> Float[Array, "m d+1"]:
        return jnp.column_stack([self.warped, self.below])


def variance(part: Component, at: Inputs) -> Float[Array, " m"]:
    """The diagonal of `covariance`."""
    product = dot(at.centred**2, part.relevance)
    return _amplitude(part, at) ** 2 + _trend(part, at.below**2, product)


def covariance(part: Component, profile: Profile, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    """Between two sets of points."""
    amplitudes = jnp.outer(_amplitude(part, a), _amplitude(part, b))
    trend = _trend(part, jnp.outer(a.below, b.below), _product(part, a, b))
    return amplitudes * profile(_distance(part, a, b)) + trend


class Terms(NamedTuple):
    """The covariance of some points with themselves, and what its derivatives need."""

    covariance: Float[Array, "n n"]
    stationary: Float[Array, "n n"]
    """The first term."""
    decay: Float[Array, "n n"]
    """Minus twice its derivative by the squared distance."""


def terms(part: Component, profile: Profile, at: Inputs) -> Terms:
    """`covariance(at, at)` and its parts."""
    distance = _distance(part, at, at)
    correlation, slope = jax.jvp(profile, (distance,), (jnp.ones_like(distance),))
    amplitudes = jnp.outer(_amplitude(part, at), _amplitude(part, at))
    trend = _trend(part, jnp.outer(at.below, at.below), _product(part, at, at))
    stationary = amplitudes * correlation
    return Terms(stationary + trend, stationary, -amplitudes * slope * reciprocal(distance))


def contracted(
    part: Component, at: Inputs, found: Terms, moves: Float[Array, "n d"], weights: Array
) -> tuple[Component, Float[Array, "n d"]]:
    """For each row `i` and hyperparameter, `sum_j weights_ij` times the derivative of entry `ij`.

    The second result is for the warps, of which `moves` are the derivatives of `at.warped`. All of
    it is matrix products. Automatic differentiation would need an `n` by `n` matrix for each.
    """
    x, u, w = at.centred, at.below[:, None], at.coordinates()
    count = w.shape[1]

    # The derivatives of the log amplitude, by `variance`, `drift` and `tilt`.
    growth = jnp.exp(dot(x, part.tilt))[:, None]
    shifts = jnp.hstack([growth, u**2, part.variance * growth * x])
    shifts = shifts / (2 * _amplitude(part, at) ** 2)[:, None]
    stationary = found.stationary * weights
    sizes = shifts * jnp.sum(stationary, axis=1, keepdims=True) + dot(stationary, shifts)

    left, right = jnp.hstack([w, at.warped]), jnp.hstack([w, moves])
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
    return rows, -(part.inverse_lengthscales[None, :-1] ** 2) * spreads[:, count:]


def _amplitude(part: Component, at: Inputs) -> Float[Array, " m"]:
    return jnp.sqrt(part.variance * jnp.exp(dot(at.centred, part.tilt)) + part.drift * at.below**2)


def _distance(part: Component, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    return distances(
        a.coordinates() * part.inverse_lengthscales[None, :],
        b.coordinates() * part.inverse_lengthscales[None, :],
    )


def _product(part: Component, a: Inputs, b: Inputs) -> Float[Array, "m n"]:
    return dot(a.centred * part.relevance[None, :], b.centred.T)


def _trend(part: Component, belows: Array, product: Array) -> Array:
    return (
        part.offset
        + part.rho_prior_variance * belows
        + product * (part.linear + part.quadratic * product)
    )
