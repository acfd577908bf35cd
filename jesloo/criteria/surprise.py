"""Where an emulator errs more than its variance says, from its leave-one-out errors."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.hierarchy import level_means, top_weights
from jesloo.emulators.residuals import nearby
from jesloo.gp.linalg import dot

# One squared error says little, so this many pseudo-observations agree with the variance.
PSEUDO_OBSERVATIONS = 10


def surprise(emulator: Ensemble, points: Float[Array, "r d"]) -> Float[Array, " r"]:
    """The nearby squared LOO error over its variance, scaled to be 1 on average over the runs.

    Each level's is an average with weights `distance^-4`, in the metric of its length scales.
    The levels then count by their share of the top level's LOO variance. A level of `n`
    runs gives `(n average + PSEUDO_OBSERVATIONS) / (n + PSEUDO_OBSERVATIONS)`.
    """
    residuals, centred = emulator.residuals(), emulator.models.parameters.warp.features.centred
    members, loo, signal = residuals.mask, residuals.loo, residuals.signal
    squares = jnp.where(members, loo.error**2 / loo.variance, 0)
    typical = level_means(squares, members)[:, None]
    # An error that is mostly noise says little of the emulator.
    relative = 1 + signal * (jnp.where(typical > 0, squares / typical, 1) - 1)

    def shrunk(inverse_lengthscales: Array, x: Array, mask: Array, values: Array) -> Array:
        scale = (inverse_lengthscales / jnp.max(inverse_lengthscales))[None, :]
        average = nearby(centred(points) * scale, centred(x) * scale, mask, values, 4)
        count = jnp.sum(mask, dtype=values.dtype)
        return (count * average + PSEUDO_OBSERVATIONS) / (count + PSEUDO_OBSERVATIONS)

    each = emulator.models.parameters.components.inverse_lengthscales[..., :-1]
    inverse_lengthscales = jnp.sum(emulator.shares[:, None, None] * each, axis=0)
    local = jax.vmap(shrunk)(inverse_lengthscales, residuals.x, members, relative)
    variance = loo.variance * jnp.maximum(signal, jnp.finfo(signal.dtype).eps)
    shares = top_weights(emulator.rho) ** 2 * level_means(variance, members)
    return dot(shares / jnp.sum(shares), local)
