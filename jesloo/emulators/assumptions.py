"""What is assumed about each level before any data: its kernel, mean, `rho` and scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from tinygp.kernels import Kernel

from jesloo._support.arrays import as_array, is_traced, on_host
from jesloo._support.checks import MOST_CHOICES, whole
from jesloo._support.errors import InputError
from jesloo.gp.kernels import Fixed, OneOf, is_isotropic, options_of, parameter_count
from jesloo.gp.means import Mean, Regressors, means_of
from jesloo.gp.validity import check_kernel

NOISES = ("none", "constant", "varying")
TRANSFORMS = ("none", "auto", "log")

Kernels = str | Kernel | Sequence[str | Kernel | None] | None
Means = str | Regressors | Sequence[str | Regressors]
Noises = str | Sequence[str]
Rho = float | str | Array | Sequence[float | str | Array] | None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Assumptions:
    """One entry per level in each array, so that all levels share one compiled program."""

    kernel: OneOf
    """Each level's row of its `choice` lists the kernels that the level may choose among."""
    mean: Mean
    rho: Float[Array, "*levels"]
    """The factor on the level below, or the first guess at it. Zero on the first level."""
    estimate_rho: Bool[Array, "*levels"]
    transform: Int[Array, "*levels"]
    """An index into `TRANSFORMS`, the same on every level."""
    noise: Int[Array, "*levels"] | None = None
    """An index into `NOISES`; or None if no run has noise, which compiles none of its code."""
    refit_tolerance: Float[Array, "*levels"] | None = None
    """The share of their range by which results may move between fits before a search is due."""
    priors: Any = None
    """A model's own."""
    choices: tuple[int, ...] = field(default=(), metadata={"static": True})
    """How many choices each input has, and zero for a number; empty if they are all numbers."""

    @property
    def kernel_parameters(self) -> int:
        """How many of its kernels' own parameters each level learns."""
        return parameter_count(self.kernel) // len(self.rho)

    def check_kernels(self, dimension: int) -> None:
        """Raise unless each is a covariance in so many inputs. The levels' copies start alike."""
        if len(self.choices) not in (0, dimension):
            raise InputError(f"choices has {len(self.choices)} entries; give one for each input")
        if not is_traced(self.kernel):
            check_kernel(jax.tree.map(lambda leaf: np.asarray(leaf)[0], self.kernel), dimension)

    def starting_at(self, is_first: Bool[Array, " levels"]) -> Self:
        """The model in which these levels owe nothing to the ones below."""
        rho = jnp.where(is_first, 0, self.rho)
        return replace(self, rho=rho, estimate_rho=self.estimate_rho & ~is_first)


def assume(
    levels: int,
    kernel: Kernels = None,
    mean: Means = "constant",
    rho: Rho = None,
    default: str = "matern52",
    noise: Noises = "none",
    transform: str = "auto",
    choices: Sequence[int] = (),
) -> Assumptions:
    """Check a user's choices, each given once or per level, and stack them."""
    kernels = per_level("kernel", kernel, levels)
    stacked = _stacked([default if entry is None else entry for entry in kernels])
    means = per_level("mean", mean, levels)
    noises = per_level("noise", noise, levels)
    for entry in noises:
        if not isinstance(entry, str) or entry not in NOISES:
            raise InputError(f'noise is {entry!r}; use "none", "constant" or "varying"')
    kinds = np.array([NOISES.index(entry) for entry in noises], np.int32)
    rhos = per_level("rho", "estimate" if rho is None else rho, levels - 1, "level above the first")
    estimated = [isinstance(entry, str) and entry == "estimate" for entry in rhos]
    given = [1.0 if is_free else entry for entry, is_free in zip(rhos, estimated, strict=True)]
    for entry in given:
        if not (math.isfinite(entry) if isinstance(entry, Real) else is_traced(entry)):
            raise InputError(f'rho is {entry!r}; use a finite number, or "estimate"')
    if not isinstance(transform, str) or transform not in TRANSFORMS:
        raise InputError(f'transform is {transform!r}; use "auto", "none" or "log"')
    if transform == "auto" and (not all(estimated) or any(map(callable, means))):
        transform = "none"  # A given rho or mean is a statement about the outputs as they stand.
    counts = tuple(whole("an entry of choices", count, 0, MOST_CHOICES) for count in choices)
    if 1 in counts:
        raise InputError("an entry of choices is 1; give 2 or more, or 0 for a number")
    if any(counts) and (any(map(callable, means)) or not is_isotropic(stacked)):
        raise InputError(
            "a mean or a kernel of your own would take a choice for a number; use named ones"
        )
    return Assumptions(
        kernel=stacked,
        mean=means_of(means),
        rho=as_array([0.0, *(entry if is_traced(entry) else float(entry) for entry in given)]),
        estimate_rho=on_host(np.array([False, *estimated])),
        transform=on_host(np.full(levels, TRANSFORMS.index(transform), np.int32)),
        noise=on_host(kinds) if kinds.any() else None,
        choices=counts if any(counts) else (),
    )


def per_level(name: str, value: object, count: int, unit: str = "level") -> list[Any]:
    """A list of `count` entries, from such a list or from one value for all."""
    if isinstance(value, jax.core.Tracer):
        value = list(value) if value.shape else value
    elif hasattr(value, "tolist"):
        value = value.tolist()
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise InputError(
            f"{name} has {len(value)} entries; give one value, or {count}: one for each {unit}"
        )
    return [e.tolist() if hasattr(e, "tolist") and not is_traced(e) else e for e in value]


def _stacked(kernels: list[str | Kernel]) -> OneOf:
    """Every level gets its own copy of each distinct kernel's parameters."""
    distinct: dict[object, Kernel] = {}

    def indices(given: str | Kernel) -> list[int]:
        options = options_of(given)
        keys = [option if isinstance(option, Fixed) else id(given) for option in options]
        distinct.update(zip(keys, options, strict=True))
        return list(map(list(distinct).index, keys))

    rows = list(map(indices, kernels))
    width = max(map(len, rows))
    choice = np.array([(row * width)[:width] for row in rows], np.int32)
    options = jax.tree.map(lambda leaf: as_array([leaf] * len(rows)), tuple(distinct.values()))
    return OneOf(on_host(choice), options)
