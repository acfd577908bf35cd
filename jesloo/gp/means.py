"""A GP's prior mean: a constant, and a linear combination of regressors."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jesloo._support.arrays import on_host
from jesloo._support.errors import InputError

MEANS = ("zero", "constant", "linear")

Regressors = Callable[[Array], ArrayLike | Sequence[ArrayLike]]
"""A function from a point of the unit cube, `(d,)`, to its regressors, `(p,)`."""


def centred(x: Array) -> Array:
    """The regressors of a linear mean, beside its constant."""
    return x - 0.5


@dataclass(frozen=True)
class Joined:
    """Several functions' regressors, side by side."""

    functions: tuple[Regressors, ...]

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([regressors_at(each, x[None])[0] for each in self.functions])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mean:
    """Which coefficients a fit estimates. As these are data, GPs with different means stack."""

    has_constant: Bool[Array, "*stack"]
    uses: Bool[Array, "*stack functions"]
    functions: tuple[Regressors, ...] = field(metadata={"static": True})

    @property
    def is_zero(self) -> Bool[Array, "*stack"]:
        return ~(self.has_constant | self.uses.any(axis=-1))

    @property
    def regressors(self) -> Regressors | None:
        """The regressors of all the functions together."""
        if len(self.functions) > 1:
            return Joined(self.functions)
        return self.functions[0] if self.functions else None

    def widths(self, points: Float[Array, "m d"]) -> list[int]:
        """How many regressors each function gives."""
        return [regressors_at(function, points[:1]).shape[1] for function in self.functions]


def means_of(given: Sequence[str | Regressors]) -> Mean:
    """A stack of means, from a user's names and functions."""
    for entry in given:
        if not callable(entry) and (not isinstance(entry, str) or entry not in MEANS):
            raise InputError(
                f'mean is {entry!r}; use "zero", "constant" or "linear", or a function that gives'
                " a point's regressors"
            )
    own = [entry if callable(entry) else centred if entry == "linear" else None for entry in given]
    functions = tuple(dict.fromkeys(function for function in own if function is not None))
    return Mean(
        has_constant=on_host(np.array([entry in ("constant", "linear") for entry in given])),
        uses=on_host(np.array([[ours == each for each in functions] for ours in own], bool)),
        functions=functions,
    )


def mean_of(given: str | Regressors) -> Mean:
    """A single GP's mean, from a user's name or function."""
    return jax.tree.map(lambda leaf: leaf[0], means_of([given]))


def regressors_at(function: Regressors | None, points: Float[Array, "m d"]) -> Float[Array, "m p"]:
    """A row for each point. A function that is written for `(m, d)` points at once works too."""
    if function is None:
        return points[:, :0]

    def at(x: Array) -> Array:
        return jnp.asarray(function(x), points.dtype)

    try:
        found = jax.vmap(at)(points)
    except (IndexError, TypeError, ValueError):
        found = None
    if found is None or found.ndim > 2:
        found = at(points)
    if found.ndim not in (1, 2) or found.shape[0] != points.shape[0]:
        raise InputError(
            f"mean gives the shape {found.shape} for {points.shape[0]} points; it must give a"
            " vector of regressors for each"
        )
    return found[:, None] if found.ndim == 1 else found
