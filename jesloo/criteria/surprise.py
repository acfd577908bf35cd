"""Where an emulator errs more than its variance says, from its leave-one-out errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.emulators.cokriging import Cokriging
from jesloo.emulators.residuals import nearby
from jesloo.gp.hierarchy import level_means, top_weights
from jesloo.gp.precision import dot

# One squared error is a noisy witness, so this many imaginary runs vouch for the variance.
IMAGINARY_RUNS = 10


def surprise(emulator: Cokriging, points: Float[Array, "r d"]) -> Float[Array, " r"]:
    """The nearby squared LOO error over its variance, scaled to be 1 on average over the runs.

    Each level's is an average with weights `distance^-4`, in the metric of its length scales.
    The levels then count by their share of the top level's LOO variance.
    """
    members, loo = emulator.members, emulator.loo
    squares = jnp.where(members, loo.error**2 / loo.variance, 0)
    typical = level_means(squares, members)[:, None]
    relative = jnp.where(typical > 0, squares / typical, 1)
    variance = loo.variance
    if emulator.noise is not None:  # An error that is mostly noise says little of the emulator.
        signal = emulator.signal_share()
        relative, variance = (
            1 + signal * (relative - 1),
            variance * jnp.maximum(signal, emulator.jitter),
        )

    def shrunk(lengthscales: Array, mask: Array, values: Array) -> Array:
        scale = (lengthscales / jnp.min(lengthscales))[None, :]
        average = nearby(points / scale, emulator.sites.x / scale, mask, values, 4)
        count = jnp.sum(mask, dtype=values.dtype)
        return (count * average + IMAGINARY_RUNS) / (count + IMAGINARY_RUNS)

    lengthscales = emulator.components.prior.correlation.lengthscales[:, : points.shape[1]]
    local = jax.vmap(shrunk)(lengthscales, members, relative)
    shares = top_weights(emulator.rho) ** 2 * level_means(variance, members)
    return dot(shares / jnp.sum(shares), local)
