"""Markov chains that go on from fit to fit, by microcanonical Langevin Monte Carlo.

It is BlackJAX's kernel (Robnik et al., 2023). Its steps have one length, however steep the density
is, so a cold chain or a surprising run costs tens of gradients and needs no optimiser.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

ENERGY_ERROR = 0.01  # The variance for each parameter, which the step's length is tuned to.
DIVERGENT = 400.0  # A step down with so many times that is taken back.
UNKNOWN = -1e18  # The log density before any is found. The kernel would refuse an infinite rise.
DECOHERENCE = 3.0  # The momentum is forgotten over so many of the posterior's radii.
# The metric follows the mean squared gradient, which is a normal's precision. Away from the mode it
# is far more than that, so only a power of it counts.
METRIC_POWER, METRIC_RATE = 0.65, 0.03


class Chain(NamedTuple):
    """A position, with the tuning that never stops, as the runs keep changing."""

    position: Float[Array, "*chains p"]
    squared_gradient: Float[Array, "*chains p"]
    step: Float[Array, "*chains"]


def advance(
    key: Array, log_density: Callable[[Array], Array], chain: Chain, steps: Array
) -> tuple[Chain, tuple[Float[Array, "samples p"], Float[Array, " samples"]]]:
    """The chain after each count of `steps` in turn, with each position and its log density."""
    from blackjax.mcmc import integrators, mclmc  # It takes a third of a second.

    kernel = mclmc.build_kernel(integrators.isokinetic_velocity_verlet)
    size, dtype = len(chain.position), chain.position.dtype

    def move(number: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        """Number 0 stays where it is and finds the gradient, so that it is compiled once."""
        state, squares, step = carry
        metric, length = jnp.maximum(squares, 1) ** -METRIC_POWER, jnp.where(number > 0, step, 0)
        own_key = jax.random.fold_in(key, number + 1)
        with jax.default_matmul_precision("highest"):  # As in `gp.linalg.dot`.
            new, info = kernel(own_key, state, log_density, metric, DECOHERENCE * size**0.5, length)
        is_finite = info.nonans & jnp.all(jnp.isfinite(new.logdensity_grad))
        error = jnp.where(is_finite, info.energy_change**2 / size / ENERGY_ERROR, jnp.inf)
        diverged = ~is_finite | ((error > DIVERGENT) & (new.logdensity < state.logdensity))
        new = jax.tree.map(
            partial(jnp.where, diverged), state._replace(momentum=-state.momentum), new
        )
        squares += METRIC_RATE * (jnp.minimum(new.logdensity_grad**2, 30 * squares + 1) - squares)
        change = jnp.where(state.logdensity > UNKNOWN, 0.04 * (1 - jnp.fmin(error, 8)), 0)
        return new, squares, jnp.clip(step * jnp.exp(change), 0.02, size**0.5)

    def sample(carry: Any, ends: Array) -> tuple[Any, tuple[Array, Array]]:
        carry = jax.lax.fori_loop(ends[0], ends[1], move, carry)
        return carry, (carry[0].position, carry[0].logdensity)

    momentum = jax.random.normal(jax.random.fold_in(key, 0), (size,), dtype)
    start = integrators.IntegratorState(
        chain.position,
        momentum / jnp.linalg.norm(momentum),
        jnp.asarray(UNKNOWN, dtype),
        jnp.zeros_like(momentum),
    )
    ends = 1 + jnp.cumsum(steps)
    spans = jnp.column_stack([jnp.pad(ends[:-1], (1, 0)), ends])
    (state, *tuning), samples = jax.lax.scan(sample, (start, *chain[1:]), spans)
    return Chain(state.position, *tuning), samples
