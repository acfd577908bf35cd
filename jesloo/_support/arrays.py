"""Where NumPy's arrays meet JAX's."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array
from numpy.typing import ArrayLike, NDArray

from jesloo._support.errors import InputError

Tree = TypeVar("Tree")
Floats = NDArray[np.float64]
EitherArray = TypeVar("EitherArray", Array, NDArray[Any])
"""An array of NumPy's or JAX's, for a function that answers in the library of its argument."""


Function = TypeVar("Function", bound=Callable[..., object])


class Compiler(Protocol):
    """From one of the core's jitted functions to the form in which it is called."""

    def __call__(self, function: Function, /) -> Function: ...


def as_it_is(function: Function) -> Function:
    """The compiler that leaves a function to `jax.jit`."""
    return function


def on_host(values: NDArray[np.generic] | np.generic) -> Array:
    """A NumPy array as it is, for a jitted function or for a state that will be passed to one.

    The type checker takes it for JAX's. A real conversion would compile a program for each shape.
    """
    return cast(Array, values)


def default_device() -> jax.Device:
    """Where JAX computes here. `jax.default_backend` takes no notice of `jax.default_device`."""
    chosen = jax.config.values["jax_default_device"]  # A device, a platform's name, or None.
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def in_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """A pytree with its floating leaves in a dtype. NumPy's stay NumPy's."""

    def cast_leaf(leaf: ArrayLike) -> Array:
        array = as_array(leaf)
        return array.astype(dtype, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map(cast_leaf, tree)


def check_broadcast(**values: ArrayLike) -> tuple[Array, ...]:
    """Named arguments as arrays. Each must be a number, or have the shape of the others."""
    arrays = {name: as_array(value) for name, value in values.items()}
    if len({array.shape for array in arrays.values()} - {()}) > 1:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"the shapes are {shapes}; give them one shape, or a number")
    # A plain number stays weakly typed, so that it follows the others' precision.
    return tuple(v if type(v) in (int, float) else arrays[k] for k, v in values.items())  # type: ignore[misc]


def is_traced(tree: object) -> bool:
    """Whether any value in a pytree is unknown until a compiled program runs."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(values: ArrayLike) -> Array:
    """Nested lists as one array. Unlike `jnp.asarray`, it compiles nothing for plain numbers."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)):
        return jnp.asarray(values)
    return on_host(np.asarray(values))
