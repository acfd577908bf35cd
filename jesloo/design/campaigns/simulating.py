"""Call a simulator that JAX can trace, and measure an emulator against it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo._support.checks import takes
from jesloo._support.errors import InputError
from jesloo.design.entering import Values
from jesloo.design.goals.goal import Aim
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.array_emulator import OutputEmulator, output_emulator
from jesloo.emulators.outputs.channels import Bases
from jesloo.emulators.outputs.fitting import Fits
from jesloo.space.outputs import Output, Outputs, by_name, unnamed, wrong_names, wrong_shape

Traceable = Callable[..., object]
"""A simulator that JAX can trace. It takes a point, and a `key` if it is stochastic."""


class Errors(NamedTuple):
    """An emulator's errors at the test points."""

    nrmse: Float[Array, "*rows outputs"]
    goal: Float[Array, "*rows"]
    """The share of them at which a goal's question gets the wrong answer; NaN without one."""


ErrorMeasure = Callable[[Fits[UnitEmulator], Bases], Errors]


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


def errors_at(
    outputs: Outputs, points: Float[Array, "m d"], simulator: Traceable, aim: Aim | None = None
) -> ErrorMeasure:
    """An output's NRMSE is its root mean squared error over the simulator's range at `points`.

    An array's range is the root mean square of its elements' ranges.
    """
    truths = jax.vmap(partial(outputs_at, outputs, simulator, None))(points)

    def nrmse(emulator: OutputEmulator, truth: Array) -> Array:
        squares = (emulator.mean(points).reshape(truth.shape) - truth) ** 2
        return jnp.sqrt(jnp.mean(squares)) / jnp.sqrt(jnp.mean(jnp.ptp(truth, axis=0) ** 2))

    def errors(fits: Fits[UnitEmulator], bases: Bases) -> Errors:
        emulators = [
            output_emulator(outputs, index, fits, bases, points.shape[1])
            for index in range(len(outputs))
        ]
        misjudged = jnp.array(jnp.nan, points.dtype)
        if aim is not None:
            asked = tuple(emulators[index] for index in aim.outputs)
            misjudged = aim.is_misjudged(asked, points, tuple(truths[i] for i in aim.outputs))
        each = jnp.stack(list(map(nrmse, emulators, truths)))
        return Errors(nrmse=each, goal=jnp.mean(misjudged, dtype=points.dtype))

    return errors
