"""A damped Newton method in a box, for an objective that supplies its own curvature.

optax has no optimiser that takes curvature or bounds. `experiments/optimisers.py` measures this
one against its L-BFGS.
"""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jesloo.gp.linalg import cholesky, dot, inverse, padded
from jesloo.gp.loops import while_loop

# In units of log likelihood. A smaller gain moves the optimum by a fraction of its standard error.
NEGLIGIBLE_GAIN = 1e-2
# In log length scales, over which a quadratic model of the likelihood is rarely good any further.
LONGEST_STEP = 1.5
# Unit steps, enough to cross the widest bounds on the log length scales.
MOST_RETREATS = 13


Extras = TypeVar("Extras")


class Quadratic(NamedTuple, Generic[Extras]):
    """An objective's value, gradient and positive definite curvature at one point."""

    value: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Float[Array, "p p"]
    extras: Extras
    """Whatever else the caller wants to know at the minimum."""


class _Search(NamedTuple, Generic[Extras]):
    best: Float[Array, " p"]
    model: Quadratic[Extras]
    trial: Float[Array, " p"]
    expected_gain: Float[Array, ""]
    damping: Float[Array, ""]
    evaluations: Array


class _Task(NamedTuple):
    arguments: tuple[object, ...]
    bounds: Float[Array, "2 *p"]
    evaluations: Int[Array, ""]


def minimise(
    objective: Callable[..., Quadratic[Extras]],
    start: Float[Array, " p"],
    bounds: Float[Array, "2 *p"],
    evaluations: Int[Array, ""],
    fallback: Extras,
    negligible: float = NEGLIGIBLE_GAIN,
    arguments: tuple[object, ...] = (),
) -> tuple[Float[Array, " p"], Quadratic[Extras]]:
    """A local minimum of `objective(*arguments, at)`, and the objective there.

    Each step is `-inv(curvature + damping I) gradient` (Marquardt, 1963).
    While it or its gradient is NaN, the search retreats towards the lower bound. If it is never
    anything else, or `evaluations` is zero, the value is infinite and the extras are `fallback`.
    The objective must close over no traced value.
    """

    def unfinished(task: _Task, search: _Search[Extras]) -> Array:
        improving = (search.expected_gain > negligible) & (search.evaluations < task.evaluations)
        retreating = (task.evaluations > 0) & (search.evaluations < MOST_RETREATS)
        return jnp.where(search.model.value < jnp.inf, improving, retreating)

    def iterate(task: _Task, search: _Search[Extras]) -> _Search[Extras]:
        (low, high), found = task.bounds, objective(*task.arguments, search.trial)
        # With no gradient, the search would end where it began as if that were the optimum.
        has_slope = jnp.all(jnp.isfinite(found.gradient))
        gain = jnp.where(has_slope, search.model.value - found.value, jnp.nan)
        best, model = jax.tree.map(
            lambda new, old: jnp.where(gain > 0, new, old),  # False for NaN.
            (search.trial, found),
            (search.best, search.model),
        )
        # Marquardt's rule: trust the curvature more when the gain was about as expected.
        as_expected = (gain > search.expected_gain / 4) | (search.model.value == jnp.inf)
        damping = jnp.where(as_expected, search.damping / 4, 4 * search.damping + 1)
        step = damped_step(best, model, damping, low, high)
        expected = -dot(step, model.gradient + dot(model.curvature, step) / 2)
        trial = jnp.clip(jnp.where(model.value < jnp.inf, best + step, search.trial - 1), low, high)
        return _Search(
            best=best,
            model=model,
            trial=trial,
            expected_gain=expected,
            damping=damping,
            evaluations=search.evaluations + 1,
        )

    start = jnp.clip(start, *bounds)
    infinity = jnp.full((), jnp.inf, start.dtype)
    identity = jnp.eye(len(start), dtype=start.dtype)
    unknown = Quadratic(
        value=infinity, gradient=jnp.zeros_like(start), curvature=identity, extras=fallback
    )
    first = _Search(
        best=start,
        model=unknown,
        trial=start,
        expected_gain=infinity,
        damping=jnp.zeros_like(infinity),
        evaluations=jnp.int32(0),
    )
    last = while_loop(unfinished, iterate, _Task(arguments, bounds, evaluations), first)
    return last.best, last.model


def damped_step(
    at: Array, model: Quadratic[Extras], damping: Array, low: Array, high: Array
) -> Array:
    """The damped Newton step in the coordinates that are not pressed against a bound."""
    free = ~jnp.where(model.gradient > 0, at <= low, at >= high)
    inverse_factor = inverse(cholesky(padded(model.curvature, free, damping)))
    step = -dot(dot(inverse_factor, jnp.where(free, model.gradient, 0)), inverse_factor)
    return step / jnp.maximum(1, jnp.max(jnp.abs(step)) / LONGEST_STEP)
