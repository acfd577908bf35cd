"""Checks the core's shape annotations while tests run, through jaxtyping's import hook.

A general type checker would not do. The shell passes NumPy's arrays, and at times only their
shapes, where the annotations say JAX's. So this one checks shapes and dtypes, and nothing else.
"""

import inspect
import types
import typing
from functools import cache, wraps

import jax
import numpy as np
from jaxtyping import AbstractArray

ARRAYS = (jax.Array, np.ndarray, np.generic, jax.ShapeDtypeStruct)


@cache
def for_any_array(annotation):
    return annotation.dtype[typing.Any, annotation.dim_str]


def has_shape(annotation):
    return isinstance(annotation, type) and issubclass(annotation, AbstractArray)


def check(name, value, annotation):
    """Sizes with one name must agree throughout a call, which jaxtyping keeps track of."""
    parts, origin = typing.get_args(annotation), typing.get_origin(annotation)
    if origin is tuple and isinstance(value, tuple) and Ellipsis not in parts:
        for entry, part in zip(value, parts, strict=True):
            check(name, entry, part)
        return
    options = parts if origin in (typing.Union, types.UnionType) else [annotation]
    shaped = list(filter(has_shape, options))
    if not shaped or not isinstance(value, ARRAYS) or jax.Array in options:
        return
    if not any(isinstance(value, for_any_array(option)) for option in shaped):
        raise TypeError(f"{name} is {value.dtype}{list(value.shape)}, and not {annotation}")


def checked(function):
    if function.__name__ == "__init__":  # A pytree is also built around stacks and placeholders.
        return function
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments, **keywords):
        for name, value in signature.bind(*arguments, **keywords).arguments.items():
            check(name, value, signature.parameters[name].annotation)
        result = function(*arguments, **keywords)
        check("the result", result, signature.return_annotation)
        return result

    return call
