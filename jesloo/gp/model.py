"""What is assumed about each level before any data: its kernel, mean, `rho` and scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from tinygp.kernels import Stationary

from jesloo.arrays import on_host
from jesloo.errors import InputError
from jesloo.gp.kernels import as_kernel

# The kernels of "auto", from rough to smooth. The default emulator has a model with each, and the
# published one chooses by likelihood.
AUTO = ("matern52", "matern72", "squared_exponential")
MEANS = ("zero", "constant", "linear")
NOISES = ("none", "constant", "varying")
TRANSFORMS = ("none", "auto", "log")
# On the unit cube, points are all but independent below the first, and an input is all but idle
# above the second.
LENGTHSCALE_BOUNDS = (0.01, 1000.0)

Kernels = str | Stationary | Sequence[str | Stationary | None] | None
Means = str | Sequence[str]
Noises = str | Sequence[str]
Rho = float | str | Sequence[float | str] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """One entry per level in each array, so that all levels share one compiled program."""

    kernel: Int[Array, "*levels options"]
    """The kernels that the level may choose among, as a row of indices into `kernels`."""
    mean: Int[Array, "*levels"]
    """An index into `MEANS`."""
    rho: Float[Array, "*levels"]
    """The factor on the level below, or the first guess at it. Zero on the first level."""
    estimate_rho: Bool[Array, "*levels"]
    bounds: Float[Array, "*levels 2"]
    """The least and the greatest length scale."""
    transform: Int[Array, "*levels"]
    """An index into `TRANSFORMS`, the same on every level."""
    kernels: tuple[Stationary, ...] = field(metadata={"static": True})
    noise: Int[Array, "*levels"] | None = None
    """An index into `NOISES`; or None if no run has noise, which compiles none of its code."""
    leeway: Float[Array, "*levels"] | None = None
    """For results that move between fits: by what share of their range, before a search is due."""


def make_model(
    levels: int,
    kernel: Kernels = None,
    mean: Means = "constant",
    rho: Rho = None,
    default_kernel: str = "matern52",
    noise: Noises = "none",
    transform: str = "auto",
) -> Model:
    """Check a user's choices, each given once or per level, and stack them."""
    options = [
        _options(default_kernel if entry is None else entry)
        for entry in _each("kernel", kernel, levels, "level")
    ]
    width = max(map(len, options))
    kernels = [(row * width)[:width] for row in options]
    means = _each("mean", mean, levels, "level")
    for entry in means:
        if not isinstance(entry, str) or entry not in MEANS:
            raise InputError(f'mean is {entry!r}; use "zero", "constant" or "linear"')
    noises = _each("noise", noise, levels, "level")
    for entry in noises:
        if not isinstance(entry, str) or entry not in NOISES:
            raise InputError(f'noise is {entry!r}; use "none", "constant" or "varying"')
    kinds = np.array([NOISES.index(entry) for entry in noises], np.int32)
    rhos = _each("rho", "estimate" if rho is None else rho, levels - 1, "level above the first")
    for entry in rhos:
        if not (math.isfinite(entry) if isinstance(entry, Real) else entry == "estimate"):
            raise InputError(f'rho is {entry!r}; use a finite number, or "estimate"')
    if not isinstance(transform, str) or transform not in TRANSFORMS:
        raise InputError(f'transform is {transform!r}; use "auto", "none" or "log"')
    if transform == "auto" and any(entry != "estimate" for entry in rhos):
        transform = "none"  # A given rho is a statement about the outputs as they stand.
    distinct = tuple(dict.fromkeys(entry for row in kernels for entry in row))
    return Model(
        kernel=on_host(
            np.array([[distinct.index(entry) for entry in row] for row in kernels], np.int32)
        ),
        mean=on_host(np.array([MEANS.index(entry) for entry in means], np.int32)),
        rho=on_host(np.array([0] + [1 if entry == "estimate" else entry for entry in rhos], float)),
        estimate_rho=on_host(np.array([False] + [entry == "estimate" for entry in rhos])),
        bounds=on_host(np.array([LENGTHSCALE_BOUNDS] * levels)),
        transform=on_host(np.full(levels, TRANSFORMS.index(transform), np.int32)),
        kernels=distinct,
        noise=on_host(kinds) if kinds.any() else None,
    )


def _options(kernel: str | Stationary) -> list[Stationary]:
    auto = isinstance(kernel, str) and kernel == "auto"
    return [as_kernel(entry) for entry in (AUTO if auto else [kernel])]


def _each(name: str, value: object, count: int, unit: str) -> list[Any]:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"{name} has {len(value)} entries; give one value, or {count}: one for each {unit}"
        )
    return list(value)
