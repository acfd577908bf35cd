"""The top-level variance that one more run would remove from any emulator."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jesloo.emulators.hierarchy import Level, checked_level
from jesloo.emulators.interface import UnitEmulator
from jesloo.gp.rows import checked_points


def log_variance_reduction(
    emulator: UnitEmulator, points: ArrayLike, level: Level, reference: ArrayLike
) -> Float[Array, " m"]:
    """The log of what a run of `level` at each point takes from the top level's mean variance.

        mean_r cov(f_top(r), f_level(x))^2 / (var(f_level(x)) + noise_level(x))

    The mean is over the `(r, d)` points of `reference`. This is Cohn's (1996) criterion. It is
    exact for one GP, and for the default's mixture it is that of a GP with the same covariance.

    Examples:
        >>> import numpy as np
        >>> from jesloo import criteria, emulators
        >>> x = np.array([[0.0], [0.1], [0.2], [0.3], [1.0]])
        >>> emulator = emulators.fit_differences([x], [np.sin(6 * x[:, 0])])
        >>> grid = np.linspace(0, 1, 50)[:, None]
        >>> print(criteria.log_variance_reduction(emulator, [[0.15], [0.65]], 1, grid).argmax())
        1
    """
    return _log_variance_reduction(
        emulator,
        checked_points(points, emulator.dimension),
        checked_level(level, len(emulator.rho)),
        checked_points(reference, emulator.dimension, "reference"),
    )


@jax.jit
def _log_variance_reduction(
    emulator: UnitEmulator, points: Array, level: Level, reference: Array
) -> Array:
    shared = emulator.covariance(points, reference, (level, None))
    noise = emulator.noise_variance(points.astype(shared.dtype), level)
    deviation = jnp.sqrt(emulator.predict(points, level)[1] + noise)
    removed = jnp.mean((shared / deviation[:, None]) ** 2, axis=1)
    return jnp.log(jnp.maximum(removed, jnp.finfo(removed.dtype).tiny))
