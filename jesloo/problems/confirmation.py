"""Problems that confirm a strategy and are never used to tune one. All are on the unit cube."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def front_high(u: Array) -> Array:
    """A sharp, curved front."""
    return jnp.tanh(20 * (u[1] - 0.5 - 0.2 * jnp.sin(4 * u[0]))) + 0.5 * u[0]


def front_low(u: Array) -> Array:
    """The front smeared and moved, as on a coarse mesh."""
    return jnp.tanh(14 * (u[1] - 0.48 - 0.2 * jnp.sin(4 * u[0]))) + 0.4 * u[0]


def _wave(u: Array, spacing: float) -> Array:
    """A damped wave, with the error in its phase and damping of a second-order scheme."""
    phase = (3 + 5 * u[0]) * (1 - spacing**2 * (1 + u[0]))
    return jnp.exp(-u[1] * (1 + spacing**2)) * jnp.cos(phase * (0.5 + 0.5 * u[2]))


def wave_coarse(u: Array) -> Array:
    """The first of three levels."""
    return _wave(u, 0.3)


def wave_medium(u: Array) -> Array:
    """The second of three levels."""
    return _wave(u, 0.15)


def wave_fine(u: Array) -> Array:
    """The third of three levels."""
    return _wave(u, 0.075)


def ripples(u: Array) -> Array:
    """Ripples about a point, in two inputs."""
    return jnp.cos(9 * jnp.sqrt(0.05 + (u[0] - 0.3) ** 2 + (u[1] - 0.6) ** 2)) * jnp.exp(-u[0])


def ripples_opposed(u: Array) -> Array:
    """A level that falls where `ripples` rises."""
    return 1 - 0.7 * ripples(u) + 0.3 * jnp.sin(2 * u[0] + u[1])


def ripples_warped(u: Array) -> Array:
    """A level that is a nonlinear function of `ripples`."""
    return jnp.exp(1.5 * ripples(u))


def unrelated(u: Array) -> Array:
    """A level that says nothing about `ripples`."""
    return jnp.sin(17 * u[0] + 5) * jnp.sin(13 * u[1] + 2)


def friedman_high(u: Array) -> Array:
    """Friedman (1991), in five inputs."""
    return 10 * jnp.sin(np.pi * u[0] * u[1]) + 20 * (u[2] - 0.5) ** 2 + 10 * u[3] + 5 * u[4]


def friedman_low(u: Array) -> Array:
    """The same, with a slower sine and without the last input."""
    return 9 * jnp.sin(3 * u[0] * u[1]) + 18 * (u[2] - 0.45) ** 2 + 10 * u[3]


def ishigami_high(u: Array) -> Array:
    """Ishigami and Homma (1990)."""
    x1, x2, x3 = np.pi * (2 * u - 1)
    return jnp.sin(x1) * (1 + 0.1 * x3**4) + 7 * jnp.sin(x2) ** 2


def ishigami_low(u: Array) -> Array:
    """The same, with smaller coefficients."""
    x1, x2, x3 = np.pi * (2 * u - 1)
    return jnp.sin(x1) * (1 + 0.08 * x3**4) + 6.3 * jnp.sin(x2) ** 2
