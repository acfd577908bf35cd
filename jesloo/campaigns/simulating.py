"""Call a simulator that JAX can trace, and measure an emulator against it."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.checks import takes
from jesloo.design.entering import Values
from jesloo.emulators.interface import UnitEmulator
from jesloo.errors import InputError
from jesloo.outputs.array_emulator import output_emulator
from jesloo.outputs.channels import Bases
from jesloo.outputs.declared import Output, Outputs
from jesloo.outputs.fitting import Fits
from jesloo.outputs.naming import by_name, unnamed, wrong_names, wrong_shape

Traceable = Callable[..., object]
"""A simulator that JAX can trace. It takes a point, and a `key` if it is stochastic."""
ErrorMeasure = Callable[[Fits[UnitEmulator], Bases], Float[Array, " outputs"]]


def outputs_at(outputs: Outputs, simulator: Traceable, key: Array | None, x: Array) -> Values:
    """A wrong name or shape is refused as the simulator is traced, before anything runs."""
    returned = simulator(x, key=key) if takes(simulator, "key") else simulator(x)
    if (given := by_name(outputs, returned)) is None:
        raise InputError(unnamed(outputs, returned))
    if any(output.name not in given for output in outputs) and wrong_names(outputs, given):
        raise InputError(wrong_names(outputs, given))

    def flat(output: Output) -> Array:
        if given.get(output.name) is None:
            return jnp.full(output.size, jnp.nan, x.dtype)
        values = jnp.asarray(given[output.name], x.dtype)
        if mistake := wrong_shape(output, values.shape):
            raise InputError(mistake)
        return jnp.where(jnp.all(jnp.isfinite(values)), values.ravel(), jnp.nan)

    return tuple(map(flat, outputs))


def nrmse_at(outputs: Outputs, points: Float[Array, "m d"], simulator: Traceable) -> ErrorMeasure:
    """Each output's root mean squared error at `points`, over the simulator's range there.

    An array's range is the root mean square of its elements' ranges.
    """
    truths = jax.vmap(partial(outputs_at, outputs, simulator, None))(points)

    def errors(fits: Fits[UnitEmulator], bases: Bases) -> Array:
        def error(index: int, truth: Array) -> Array:
            emulator = output_emulator(outputs, index, fits, bases, points.shape[1])
            squares = (emulator.predict(points)[0].reshape(truth.shape) - truth) ** 2
            return jnp.sqrt(jnp.mean(squares)) / jnp.sqrt(jnp.mean(jnp.ptp(truth, axis=0) ** 2))

        return jnp.stack([error(index, truth) for index, truth in enumerate(truths)])

    return errors
