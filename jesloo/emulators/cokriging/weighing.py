"""How far to trust each fitted model, and whether the cheaper levels are worth having in it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.cokriging.conditioning import Member
from jesloo.emulators.cokriging.ensemble import Ensemble, mixed
from jesloo.emulators.cokriging.priors import Priors
from jesloo.emulators.hierarchy import MATCHED, level_means
from jesloo.emulators.points import Points
from jesloo.gp.estimation import value_range
from jesloo.gp.linalg import dot
from jesloo.gp.sequence import kronecker

WEIGHING_POINTS = 64
# Fitted hyperparameters flatter the data that chose them. The variance is widened by this much
# for each of them per top-level run: a length scale for each input, the deviation, and `rho`.
OPTIMISM = 2.0
# A level is tried alone if it has so many results, and this chance or less of being related.
FEWEST_TO_JUDGE, UNRELATED = 8, 0.25
# A fit with the level below has more parameters, which flatter its squared LOO errors this much.
FLATTERY = 1.5


def weighed(models: Member, runs: Points, members: Array, first: Array) -> Ensemble:
    """Each model's share goes as one over the RMS error that it expects of the top level."""
    dtype, dimension = runs.y.dtype, runs.x.shape[1]
    shares = jnp.ones(len(models.t), dtype) / len(models.t)
    rise = jax.vmap(lambda model: model.units.rise())(models)
    counted = jnp.arange(len(members), dtype=first.dtype) >= first
    emulator = Ensemble(
        models=models,
        shares=shares,
        widening=_widening(models, members & counted[:, None]),
        points=runs,
        rho=models.rho[0],
        rho_variance=models.rho_variance[0],
        noise=None,
    )
    variances = emulator.moments(jnp.asarray(kronecker(WEIGHING_POINTS, dimension), dtype))[1]
    expected_error = jnp.maximum(jnp.mean(variances, axis=1), jnp.finfo(dtype).tiny)
    shares = jax.nn.softmax(-jnp.nan_to_num(jnp.log(expected_error), nan=jnp.inf) / 2)
    rho, rho_variance = mixed(shares, rise * models.rho, rise**2 * models.rho_variance)
    emulator = replace(emulator, shares=shares, rho=rho, rho_variance=rho_variance)
    return replace(emulator, widening=emulator.widening * emulator.boldness)


def first_related(emulator: Ensemble, estimated: Bool[Array, " levels"]) -> Int[Array, ""]:
    """The index of the highest level that may owe nothing to the one below; zero if none may."""
    counts, varies = jnp.sum(emulator.masks, axis=1), _varies(emulator)
    related = dot(emulator.shares, jax.vmap(Member.related)(emulator.models))
    is_unrelated = (related < UNRELATED) & (counts >= FEWEST_TO_JUDGE)
    may_start = estimated & varies & (is_unrelated | _is_above_a_constant(emulator))
    return jnp.max(jnp.where(may_start, jnp.arange(len(counts), dtype=jnp.int32), 0))


def is_better_alone(alone: Ensemble, squares: Array, together: Array, first: Array) -> Array:
    """Whether the level with this index is predicted as well without the levels below it.

    `squares` and `together` are the levels' squared LOO errors, without those and with them.
    """
    return (squares < FLATTERY * together)[first] | _is_above_a_constant(alone)[first]


def _varies(emulator: Ensemble) -> Bool[Array, " levels"]:
    return jax.vmap(value_range)(emulator.ys, emulator.masks) > 0


def _is_above_a_constant(emulator: Ensemble) -> Bool[Array, " levels"]:
    return jnp.roll(~_varies(emulator) & (jnp.sum(emulator.masks, axis=1) > 1), 1)


def _widening(models: Member, members: Array) -> Float[Array, " models"]:
    """The factor on each model's variance, for hyperparameters that are not really known.

    With few top-level runs, the deviation of their correction is little more than its prior. If its
    log has the posterior variance `s^2`, its mean is `exp(s^2 / 2)` times the fitted value. With
    `n` top-level runs, and `z^2` the worst level's mean squared standardised LOO error,

        widening = (1 + OPTIMISM (d + 2) / n) max(z^2, exp(s^2))
    """
    count, dimension = jnp.sum(members[-1], dtype=models.t.dtype), models.sites.x.shape[-1]
    squares = jax.vmap(level_means, (0, None))(models.loo.error**2 / models.loo.variance, members)
    precision = Priors().correction_deviation[1] ** -2 + 2 * jnp.maximum(count - MATCHED, 0)
    understatement = jnp.maximum(jnp.max(squares, axis=1), jnp.exp(1 / precision))
    return (1 + OPTIMISM * (dimension + 2) / count) * understatement
