"""Climb a score of several outputs' moments, by Gauss-Newton steps in the unit cube.

Beside a limit such a score is a sharp ridge, across which gradient steps would only zigzag.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.gp.linalg import dot, jitter
from jesloo.gp.newton import Quadratic, damped_step

FIRST_STEP = 0.2  # About how long it is, along the gradient.
EASING, STIFFENING = 4.0, 6.0  # What the damping falls by after a gain, and rises by after none.


class Moments(NamedTuple):
    """The top level's, with a row for each output. Their slopes have the inputs on a last axis."""

    mean: Float[Array, "outputs m *d"]
    variance: Float[Array, "outputs m *d"]


Climbers = tuple[Array, Quadratic[None], Array]


def climb_ridges(
    predict: Callable[[Array], tuple[Moments, Moments]],
    score: Callable[[Moments], Float[Array, " m"]],
    starts: Float[Array, "m d"],
    iterations: int,
) -> Float[Array, "iterations m d"]:
    """Each climb's best point so far. `predict` gives the moments at points, and their slopes.

    The score must be a sum of terms, each concave in one output's mean. With `J` the means' slopes
    and `D` minus those terms' second derivatives, the curvature is taken as `J' D J`.
    """
    zero = jnp.zeros((), starts.dtype)

    def loss_at(points: Array) -> Quadratic[None]:
        found, slopes = predict(points)
        by_moments = jax.grad(lambda moments: -jnp.sum(score(moments)))
        along = Moments(jnp.ones_like(found.mean), jnp.zeros_like(found.variance))
        first, second = jax.jvp(by_moments, (found,), (along,))
        gradient = first.mean[..., None] * slopes.mean + first.variance[..., None] * slopes.variance
        roots = jnp.sqrt(jnp.maximum(second.mean, 0))[..., None] * slopes.mean
        curvature = jax.vmap(lambda root: dot(root.T, root), 1)(roots)
        return Quadratic(-score(found), jnp.sum(gradient, axis=0), curvature, None)

    def step(at: Array, model: Quadratic[None], damping: Array) -> Array:
        damping += jitter(at.dtype) * jnp.trace(model.curvature)
        return jnp.clip(at + jnp.nan_to_num(damped_step(at, model, damping, zero, zero + 1)), 0, 1)

    def iterate(carry: tuple[Climbers, Array], _: None) -> tuple[tuple[Climbers, Array], Array]:
        (best, model, damping), trial = carry
        found = loss_at(trial)
        gains = found.value < model.value
        either = partial(jax.vmap(jnp.where), gains)
        best, kept = jax.tree.map(either, (trial, found), (best, model))
        damping = jnp.where(gains, damping / EASING, damping * STIFFENING)
        first = jnp.max(jnp.abs(kept.gradient), axis=1) / FIRST_STEP
        damping = jnp.where(model.value < jnp.inf, damping, jnp.minimum(first, 1 / FIRST_STEP**2))
        return ((best, kept, damping), jax.vmap(step)(best, kept, damping)), best

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(loss_at, starts))
    unknown = blank._replace(value=jnp.full_like(blank.value, jnp.inf))
    return jax.lax.scan(iterate, ((starts, unknown, blank.value), starts), length=iterations)[1]
