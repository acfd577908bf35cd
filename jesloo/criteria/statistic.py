"""The E-statistic: the top level's normalised expected squared error, leaving one point out."""

from collections.abc import Sequence
from functools import partial
from typing import Literal, get_args

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from jesloo.arrays import as_array
from jesloo.emulators.multilevel import AtDesign, at_design
from jesloo.errors import InputError
from jesloo.gp.hierarchy import top_weights
from jesloo.gp.hyperparameters import Hyperparameters, conditioned
from jesloo.gp.process import LeaveOneOut, leave_one_out

Others = Literal["prediction", "zero"]


def check_others(others: str) -> None:
    """Refuse an unknown reading of the other levels' error."""
    if others not in get_args(Others):
        raise InputError(f'others is {others!r}; use "prediction" or "zero"')


def e_statistic(mean: Float[Array, "*n"], variance: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """`(v + m^2) / sqrt(2 v^2 + 4 v m^2)`: the mean of a normal's square, over its deviation."""
    ratio = mean**2 / variance  # The equation in this ratio has no units to overflow.
    return (1 + ratio) / jnp.sqrt(2 + 4 * ratio)


def top_level_error(
    loo: LeaveOneOut, seen: AtDesign, rho: Float[Array, " levels"], others: Others
) -> tuple[Float[Array, "levels n"], Float[Array, "levels n"]]:
    """The mean and variance of the top level's error, with each point left out of its own level.

    They are `sum_l P_l m_l` and `sum_l P_l^2 v_l`. On its own level `m` and `v` are the LOO error
    and its variance, and on the others they are `seen` (Kimpton et al., section 3).
    """
    weights = top_weights(rho)[:, None, None]
    own = jnp.eye(len(rho), dtype=bool)[:, :, None]
    means = jnp.where(own, loo.error[None], seen.shift if others == "prediction" else 0)
    variances = jnp.where(own, loo.variance[None], seen.variance)
    return jnp.sum(weights * means, axis=0), jnp.sum(weights**2 * variances, axis=0)


def es_loo(
    xs: Sequence[ArrayLike],
    ys: Sequence[ArrayLike],
    params: Sequence[Hyperparameters],
    rho: ArrayLike = (),
    *,
    others: Others = "prediction",
) -> list[Array]:
    """The E-statistic at each design point of each level (Kimpton et al., section 3).

    `E = (v + m^2) / sqrt(2 v^2 + 4 v m^2)`, where `m` and `v` are the mean and variance of the
    top level's error when the point is left out of its own level.

    Args:
        xs: Each level's points, `(n_l, d)`, on the unit cube.
        ys: Level 1's outputs, then each difference `f_l - rho f_(l-1)`.
        params: Each level's hyperparameters.
        rho: One factor for each level above the first.
        others: What the other levels add to `m`: their `"prediction"`, as printed, or `"zero"`.

    >>> import jesloo
    >>> params = jesloo.Hyperparameters([0.5], 1.0)
    >>> (e,) = jesloo.es_loo([[[0.0], [0.5], [1.0]]], [[0.0, 1.0, 0.0]], [params], [])
    >>> print(f"{e[1]:.2f}")
    0.94
    """
    check_others(others)
    factors = as_array(rho).reshape(-1)
    if not len(xs) == len(ys) == len(params) == len(factors) + 1:
        raise InputError(
            f"xs, ys, params and rho have {len(xs)}, {len(ys)}, {len(params)} and {len(factors)}"
            " entries; give one for each level, and one fewer in rho"
        )
    return _es_loo([*map(as_array, xs)], [*map(as_array, ys)], [*params], factors, others)


@partial(jax.jit, static_argnames="others")
def _es_loo(
    xs: list[Array], ys: list[Array], params: list[Hyperparameters], rho: Array, others: Others
) -> list[Array]:
    sizes, dtype = [y.size for y in ys], jnp.result_type(*xs, *ys, float)
    xs = [x.astype(dtype) for x in xs]
    levels = [conditioned(*level, max(sizes)) for level in zip(xs, ys, params, strict=True)]
    x = jnp.stack([level.x for level in levels])
    loo, seen = jax.tree.map(
        lambda *parts: jnp.stack(parts),
        *[(leave_one_out(level), at_design(level, x)) for level in levels],
    )
    e = e_statistic(*top_level_error(loo, seen, jnp.pad(rho.astype(x.dtype), (1, 0)), others))
    return [e[level, :size] for level, size in enumerate(sizes)]
