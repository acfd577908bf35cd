"""Fit the default emulator: search each model's hyperparameters, condition it, and weigh it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jesloo.emulators import noise
from jesloo.emulators.accuracy import MATCHED
from jesloo.emulators.cokriging import priors
from jesloo.emulators.cokriging.conditioning import Cokriging, Sites, condition
from jesloo.emulators.cokriging.ensemble import Ensemble, mixed
from jesloo.emulators.cokriging.evidence import negative_log_posterior
from jesloo.emulators.cokriging.observations import Observations, observations_of, observed
from jesloo.emulators.cokriging.priors import CORRECTION_DEVIATION, MODEL_PRIORS, RHO, ModelPrior
from jesloo.emulators.cokriging.subset import Rows, Subsets, subsets_of
from jesloo.emulators.cokriging.units import members_of
from jesloo.emulators.data import Design, PooledRuns, Replicates, pool
from jesloo.emulators.hierarchy import first_of, level_means
from jesloo.emulators.model import Model
from jesloo.emulators.noise import Noise
from jesloo.gp.derivatives import with_derivatives_of
from jesloo.gp.linalg import dot, padded
from jesloo.gp.multistart import has_grown
from jesloo.gp.newton import NEGLIGIBLE_GAIN, Quadratic, minimise
from jesloo.gp.sequence import kronecker

# Hyperparameters are searched again, from the last optimum, each time that some level's runs have
# grown by about the first factor. At the second they are searched from the prior, so that an
# optimum found on a few runs does not outlive them.
SEARCH_GROWTH = 1.1
RESTART_GROWTH = 1.6
# A large design's search on all of its runs waits for their range to move by this share.
LARGE_REFIT_TOLERANCE = 0.05
LARGE_NEGLIGIBLE_GAIN = 0.5  # In log likelihood. Each of that search's steps is expensive.
MOST_EVALUATIONS = 30
FURTHEST_WHITENED = 7.0  # In prior deviations.
FIRST_RHO_RIDGE = 0.3
WEIGHING_POINTS = 64
# Fitted hyperparameters flatter the data that chose them. The variance is widened by this much
# for each of them per top-level run: a length scale for each input, the deviation, and `rho`.
OPTIMISM = 2.0


class WarmStarts(NamedTuple):
    """What one fit passes to the next."""

    whitened: Float[ArrayLike, "models p"]
    results: Int[ArrayLike, " levels"]
    """How many results each level had; zero before the first fit."""
    extent: Float[ArrayLike, "4"]
    """The `Extent` that the whitened parameters were fitted on."""
    noise: Noise | None


class _Plan(NamedTuple):
    """Which searches a fit makes."""

    restart: Bool[Array, ""]
    stages: Int[Array, ""]
    subsets: Subsets | None
    thorough: Bool[Array, ""]
    """Whether a large design's last stage sees all of its runs."""
    held: Bool[Array, " p"]
    """The parameters that stay fixed, as the search sees only some of the runs that they fit."""


def init(model: Model, dimension: int) -> WarmStarts:
    """The warm starts before the first fit."""
    levels, dtype = len(model.rho), model.rho.dtype
    return WarmStarts(
        whitened=np.tile(priors.first_whitened(model, dimension), (len(MODEL_PRIORS), 1)),
        results=np.zeros(levels, np.int32),
        extent=np.zeros(4, dtype),
        noise=noise.no_noise(model, dimension),
    )


@jax.jit
def refit(model: Model, design: Design, warm: WarmStarts) -> tuple[Ensemble, WarmStarts]:
    """Fit each model, and condition it on all the runs."""
    return noise.settled(_fit, (model, pool(design)), warm, warm.noise, design)


def _fit(model: Model, runs: PooledRuns, warm: WarmStarts) -> tuple[Ensemble, WarmStarts]:
    data, members = observations_of(model, runs, warm.noise), members_of(model, runs)
    dtype, results = runs.y.dtype, jnp.sum(members, axis=1, dtype=jnp.int32)
    plan, extent = _plan(model, data, subsets_of(runs, members), warm, results)
    model_priors = ModelPrior(*jnp.asarray(MODEL_PRIORS, dtype).T)
    options = model.kernel.choice
    choices = options[:, np.arange(len(MODEL_PRIORS)) % options.shape[1]].T

    def fit_one(inputs: tuple[Array, ModelPrior, Array]) -> tuple[Cokriging, Array]:
        choice, model_prior, start = inputs
        given = (replace(model, kernel=model.kernel.choosing(choice)), model_prior, data)
        fitted, whitened = _fit_model(*jax.lax.stop_gradient((*given, start)), plan)
        return with_derivatives_of(_conditioned, (*given, whitened), fitted), whitened

    afresh = plan.restart & ~plan.held[None, :]
    starts = jnp.where(afresh, init(model, runs.x.shape[1]).whitened, warm.whitened)
    models, whitened = jax.lax.map(fit_one, (choices, model_priors, starts))
    emulator = _weighed(models, runs, members)
    if runs.replicates is not None and model.noise is not None:
        learnt = _relearnt_noise(model.noise, emulator, runs, runs.replicates)
        emulator = replace(emulator, noise=learnt)
    return emulator, WarmStarts(
        whitened=whitened, results=results, extent=extent, noise=emulator.noise
    )


def _plan(
    model: Model, data: Observations, subsets: Subsets | None, warm: WarmStarts, results: Array
) -> tuple[_Plan, Float[Array, "4"]]:
    """The plan of the searches, and the extent that they will then have been fitted on."""
    dtype = data.runs.y.dtype
    extent = jnp.stack([part.astype(dtype) for part in data.extent])
    restart, grown = (
        has_grown(warm.results, results, factor, dtype)
        for factor in (RESTART_GROWTH, SEARCH_GROWTH)
    )
    tolerance = jnp.zeros((), dtype) if model.refit_tolerance is None else model.refit_tolerance[0]
    if subsets is not None:
        tolerance = jnp.maximum(tolerance, LARGE_REFIT_TOLERANCE)
    units = jnp.stack([data.extent.width, data.extent.width, *jnp.ones(2, dtype)])
    moved = jnp.any(jnp.abs(extent - warm.extent) > tolerance * units)
    # A replicate changes the likelihood, but not the count of points.
    search = jnp.any(grown | restart) | moved | (data.scatter is not None)
    thorough, held = search, jnp.zeros(np.shape(warm.whitened)[1], bool)
    if subsets is not None:
        thorough = moved | jnp.any((grown | restart) & subsets.incomplete)
        held = priors.of_levels(held.astype(dtype), data.runs.x.shape[1], subsets.incomplete)
        held &= ~thorough
    stages = jnp.where(jnp.any(restart), len(results) + 1, search.astype(jnp.int32))
    plan = _Plan(
        restart=jnp.any(restart), stages=stages, subsets=subsets, thorough=thorough, held=held
    )
    return plan, jnp.where(thorough, extent, warm.extent)


def _fit_model(
    model: Model, model_prior: ModelPrior, data: Observations, whitened: Array, plan: _Plan
) -> tuple[Cokriging, Array]:
    """Search in the plan's last stages. Each sees one more level, and the last two see them all.

    A search holds the predictions of the levels below fixed, so the last stage renews them.
    """
    runs, levels = data.runs, len(model.rho)
    bounds = jnp.array([-FURTHEST_WHITENED, FURTHEST_WHITENED], whitened.dtype)
    members = members_of(model, runs)
    is_first = first_of(jnp.any(members, axis=1))

    conditioned = jax.jit(partial(_conditioned, model, model_prior, data))  # It is traced once.

    def stage(top: Array, state: tuple[Cokriging, Array]) -> tuple[Cokriging, Array]:
        fitted, seen = conditioned(state[1]), runs.finished & (runs.level <= top)

        subsets, new = plan.subsets, jnp.arange(levels, dtype=top.dtype) == top
        start = priors.with_rho(state[1], runs.x.shape[1], _slopes(fitted, members), new)
        start = priors.as_first_level(start, runs.x.shape[1], new & is_first)
        start = jnp.where(plan.held, state[1], start)
        posed = (model, model_prior, data, fitted.sites, seen, subsets and plan.held)

        def search(is_due: Array, rows: Rows, negligible: float, whitened: Array) -> Array:
            """No branch decides, since under `vmap` every member would take them all."""
            most = jnp.where(is_due, jnp.int32(MOST_EVALUATIONS), 0)
            found = minimise(_objective, start, bounds, most, None, negligible, (*posed, rows))
            return jnp.where(is_due, found[0], whitened)

        if subsets is None:
            return fitted, search(top <= levels, None, NEGLIGIBLE_GAIN, state[1])
        is_thorough = (top == levels) & plan.thorough
        whitened = search((top <= levels) & ~is_thorough, subsets.quick, NEGLIGIBLE_GAIN, state[1])
        return fitted, search(is_thorough, subsets.thorough, LARGE_NEGLIGIBLE_GAIN, whitened)

    # One pass more than the stages conditions on their result, and compiles no second copy.
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(conditioned, whitened))
    return jax.lax.fori_loop(
        levels + 1 - plan.stages, jnp.int32(levels + 2), stage, (blank, whitened)
    )


def _objective(
    model: Model,
    model_prior: ModelPrior,
    data: Observations,
    sites: Sites,
    seen: Bool[Array, " n"],
    held: Bool[Array, " p"] | None,
    rows: Rows,
    whitened: Float[Array, " p"],
) -> Quadratic[None]:
    """The negative log posterior on some `rows`, or on all, with no slope in what is `held`."""
    found = negative_log_posterior(model, model_prior, data, sites, seen, whitened, rows)
    if held is None:
        return found
    gradient, curvature = jnp.where(held, 0, found.gradient), padded(found.curvature, ~held, 0)
    return found._replace(gradient=gradient, curvature=curvature)


def _conditioned(
    model: Model, model_prior: ModelPrior, data: Observations, whitened: Array
) -> Cokriging:
    return condition(model, data, observed(model, model_prior, data, whitened))


def _slopes(fitted: Cokriging, members: Array) -> Float[Array, " levels"]:
    """A first guess at `rho`: each level's regression on the one below, drawn towards the prior."""
    below = jnp.where(members, fitted.sites.below, 0)
    return (dot(below, fitted.t) + FIRST_RHO_RIDGE * RHO.mean) / (
        jnp.sum(below**2, axis=1) + FIRST_RHO_RIDGE
    )


def _weighed(models: Cokriging, runs: PooledRuns, members: Array) -> Ensemble:
    """Each model's share goes as one over the RMS error that it expects of the top level."""
    dtype, dimension = runs.y.dtype, runs.x.shape[1]
    shares = jnp.ones(len(models.t), dtype) / len(models.t)
    rise = jax.vmap(lambda model: model.units.rise())(models)
    emulator = Ensemble(
        models=models,
        shares=shares,
        widening=_widening(models, members),
        y=runs.y,
        members=members,
        rho=models.rho[0],
        rho_variance=models.rho_variance[0],
        noise=None,
        pending=jnp.zeros_like(members),
    )
    variances = emulator.moments(jnp.asarray(kronecker(WEIGHING_POINTS, dimension), dtype))[1]
    expected_error = jnp.maximum(jnp.mean(variances, axis=1), jnp.finfo(dtype).tiny)
    shares = jax.nn.softmax(-jnp.nan_to_num(jnp.log(expected_error), nan=jnp.inf) / 2)
    rho, rho_variance = mixed(shares, rise * models.rho, rise**2 * models.rho_variance)
    return replace(emulator, shares=shares, rho=rho, rho_variance=rho_variance)


def _widening(models: Cokriging, members: Array) -> Float[Array, " models"]:
    """The factor on each model's variance, for hyperparameters that are not really known.

    With few top-level runs, the deviation of their correction is little more than its prior. If its
    log has the posterior variance `s^2`, its mean is `exp(s^2 / 2)` times the fitted value. With
    `n` top-level runs, and `z^2` the worst level's mean squared standardised LOO error,

        widening = (1 + OPTIMISM (d + 2) / n) max(z^2, exp(s^2))
    """
    count, dimension = jnp.sum(members[-1], dtype=models.t.dtype), models.sites.x.shape[-1]
    squares = jax.vmap(level_means, (0, None))(models.loo.error**2 / models.loo.variance, members)
    precision = CORRECTION_DEVIATION.deviation**-2 + 2 * jnp.maximum(count - MATCHED, 0)
    understatement = jnp.maximum(jnp.max(squares, axis=1), jnp.exp(1 / precision))
    return (1 + OPTIMISM * (dimension + 2) / count) * understatement


def _relearnt_noise(
    kinds: Array, emulator: Ensemble, runs: PooledRuns, replicates: Replicates
) -> Noise:
    def in_user_units(fitted: Cokriging) -> Array:
        return fitted.noise * fitted.units.slope(fitted.t, runs.level) ** 2

    variances = dot(emulator.shares, jax.vmap(in_user_units)(emulator.models))
    return jax.vmap(noise.relearn, (0, None, None, 0, None, 0))(
        kinds, runs.x, replicates, emulator.members, variances, emulator.residuals().loo
    )
