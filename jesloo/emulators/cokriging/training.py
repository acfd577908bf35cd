"""Fit the default emulator: search each model's hyperparameters, condition it, and weigh it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jesloo._support.arrays import in_precision
from jesloo.emulators import noise
from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging import priors
from jesloo.emulators.cokriging.conditioning import Member, Sites, condition
from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.cokriging.evidence import negative_log_posterior
from jesloo.emulators.cokriging.observations import Observations, observations_of, observed
from jesloo.emulators.cokriging.priors import APART, RHO, Priors, checked_priors, features_of
from jesloo.emulators.cokriging.subset import Rows, Subsets, subsets_of
from jesloo.emulators.cokriging.units import members_of
from jesloo.emulators.cokriging.weighing import first_related, is_better_alone, weighed
from jesloo.emulators.hierarchy import first_of
from jesloo.emulators.models import Model
from jesloo.emulators.noise import Noise
from jesloo.emulators.points import Points, Replicates, pooled
from jesloo.emulators.runs import Runs
from jesloo.gp.derivatives import with_derivatives_of
from jesloo.gp.linalg import dot, padded
from jesloo.gp.multistart import has_grown
from jesloo.gp.newton import NEGLIGIBLE_GAIN, Quadratic, minimise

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

Result = TypeVar("Result")


class WarmStarts(NamedTuple):
    """What one fit passes to the next."""

    whitened: Float[ArrayLike, "models p"]
    results: Int[ArrayLike, " levels"]
    """How many results each level had; zero before the first fit."""
    extent: Float[ArrayLike, "4"]
    """The `Extent` that the whitened parameters were fitted on."""
    noise: Noise | None
    first: Int[ArrayLike, ""]
    """The level from which a second fit was made, without those below it; zero if none was."""
    second: Float[ArrayLike, "models p"]
    """That fit's whitened parameters."""


class _Plan(NamedTuple):
    """Which searches a fit makes."""

    restart: Bool[Array, ""]
    stages: Int[Array, ""]
    subsets: Subsets | None
    thorough: Bool[Array, ""]
    """Whether a large design's last stage sees all of its runs."""
    held: Bool[Array, " p"]
    """The parameters that stay fixed, as the search sees only some of the runs that they fit."""
    first: Int[Array, ""]
    """The index of the cheapest level that the search sees."""


class _Tried(NamedTuple):
    """The fits so far: of all the levels, and then perhaps of the upper ones alone."""

    fits: Int[Array, ""]
    first: Int[Array, ""]
    """Where the second starts; zero if there is to be none."""
    whitened: Float[Array, "2 models p"]
    chosen: Int[Array, ""]
    emulator: Ensemble
    squares: Float[Array, " levels"]
    """The sums of the last fit's squared LOO errors."""


class Cokriging(Model):
    """The default model: a mixture of co-kriging models, each of every run of every level.

    Attributes:
        priors: A `Priors`. Its numbers are leaves, so new ones compile nothing.
    """

    name: ClassVar[str] = "cokriging"

    priors: Priors = eqx.field(default=Priors(), converter=checked_priors)

    def start(self, runs: Runs) -> WarmStarts:
        return _cold(replace(self.for_runs(runs), priors=self.priors), runs.x.shape[-1])

    def refit(self, key: Array, runs: Runs, memory: WarmStarts) -> Ensemble:
        model = replace(self.from_the_first(runs), priors=in_precision(self.priors, runs.x.dtype))
        points = pooled(runs, model.noise is not None)
        members = members_of(model, points)
        return noise.settled(_fit, (model, points), memory, points.replicates, members)


def _cold(model: Assumptions, dimension: int) -> WarmStarts:
    """The warm starts before the first fit."""
    levels, dtype = len(model.rho), model.rho.dtype
    whitened = np.tile(priors.first_whitened(model, dimension), (len(model.priors.warp), 1))
    return WarmStarts(
        whitened=whitened,
        results=np.zeros(levels, np.int32),
        extent=np.zeros(4, dtype),
        noise=noise.no_noise(model, dimension),
        first=np.zeros((), np.int32),
        second=np.zeros_like(whitened),
    )


def _fit(model: Assumptions, runs: Points, warm: WarmStarts) -> Ensemble:
    """If a level seems unrelated to the one below, fit again without that one, and compare."""
    given, members = (model, runs, warm.noise), members_of(model, runs)
    model, runs, warm = jax.lax.stop_gradient((model, runs, warm))
    results, dimension = jnp.sum(members, axis=1, dtype=jnp.int32), runs.x.shape[1]
    data = observations_of(model, runs, warm.noise)
    plan, extent = _plan(model, data, subsets_of(runs, members), warm, results)
    cold = np.asarray(_cold(model, dimension).whitened)
    levels, features = jnp.arange(len(results), dtype=jnp.int32), features_of(model, dimension)

    def next_fit(tried: _Tried) -> _Tried:
        first, is_second = tried.first, tried.fits > 0
        below = priors.of_levels(cold[0], features, levels < first, jnp.bool_(False))[None, :]
        is_new = is_second & (first != warm.first)
        own = plan._replace(
            stages=jnp.where(is_new, len(levels) + 1, plan.stages),
            held=(plan.held & ~is_new) | below[0],
            first=first,
        )
        starts = jnp.where(is_second, warm.second, warm.whitened)
        starts = jnp.where((plan.restart | is_new) & ~own.held[None, :], cold, starts)
        starts = jnp.where(below, tried.whitened[0], starts)
        emulator, whitened = _searched(model, runs, warm.noise, starts, own)
        squares = jnp.sum(emulator.loo().error ** 2, axis=1)
        is_kept = ~is_second | is_better_alone(emulator, squares, tried.squares, first)
        # The first fit says how surely `rho` is zero.
        spread = jnp.where(is_second & (levels == first), tried.emulator.rho_variance, 0)
        emulator = replace(emulator, rho_variance=emulator.rho_variance + spread)
        return _Tried(
            fits=tried.fits + 1,
            first=jnp.where(is_second, first, first_related(emulator, model.estimate_rho)),
            whitened=tried.whitened.at[tried.fits].set(whitened),
            chosen=jnp.where(is_kept, tried.fits, tried.chosen),
            emulator=jax.lax.cond(is_kept, lambda: emulator, lambda: tried.emulator),
            squares=squares,
        )

    zero, both = jnp.int32(0), jnp.zeros((2, *cold.shape), cold.dtype)
    blank = jax.eval_shape(_searched, model, runs, warm.noise, both[0], plan)[0]
    tried = _Tried(
        zero, zero, both, zero, jax.tree.map(jnp.zeros_like, blank), jnp.zeros_like(blank.rho)
    )
    tried = jax.lax.while_loop(
        lambda so_far: so_far.fits <= jnp.sign(so_far.first), next_fit, tried
    )
    found = (tried.whitened[tried.chosen], tried.first * tried.chosen)
    emulator = with_derivatives_of(_ensemble, (*given, *found), tried.emulator)
    model, runs, _ = given
    if runs.replicates is not None and model.noise is not None:
        learnt = _relearnt_noise(model.noise, emulator, runs, runs.replicates)
        emulator = replace(emulator, noise=learnt)
    (whitened, second), first = tried.whitened, tried.first
    return replace(
        emulator, warm=WarmStarts(whitened, results, extent, emulator.noise, first, second)
    )


@jax.jit  # So that it is traced once.
def _searched(
    model: Assumptions, runs: Points, last: Noise | None, starts: Array, plan: _Plan
) -> tuple[Ensemble, Array]:
    """The ensemble that the searches from these starts end at, and its whitened parameters."""
    fit = partial(_fit_model, plan=plan)
    models, whitened = _over_models(fit, model, runs, last, starts, plan.first)
    return weighed(models, runs, members_of(model, runs), plan.first), whitened


def _ensemble(
    model: Assumptions, runs: Points, last: Noise | None, whitened: Array, first: Array
) -> Ensemble:
    """The ensemble at given parameters."""
    models = _over_models(_conditioned, model, runs, last, whitened, first)
    return weighed(models, runs, members_of(model, runs), first)


def _over_models(
    function: Callable[[Assumptions, Priors, Observations, Array], Result],
    model: Assumptions,
    runs: Points,
    last: Noise | None,
    whitened: Array,
    first: Array,
) -> Result:
    """A function of each model in turn, with no relation between level `first` and those below."""
    is_first = jnp.arange(len(model.rho), dtype=first.dtype) == first
    model, options = model.starting_at(is_first), model.kernel.choice
    data = observations_of(model, runs, last, first)
    choices = options[:, np.arange(len(whitened)) % options.shape[1]].T

    def of_one(inputs: tuple[Array, dict[str, Array], Array]) -> Result:
        choice, apart, own = inputs
        chosen = replace(model, kernel=model.kernel.choosing(choice))
        return function(chosen, model.priors._replace(**apart), data, own)

    apart = {name: getattr(model.priors, name) for name in APART}
    return jax.lax.map(of_one, (choices, apart, whitened))


def _plan(
    model: Assumptions,
    data: Observations,
    subsets: Subsets | None,
    warm: WarmStarts,
    results: Array,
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
        incomplete, features = subsets.incomplete, features_of(model, data.runs.x.shape[1])
        held = priors.of_levels(held.astype(dtype), features, incomplete, jnp.any(incomplete))
        held &= ~thorough
    stages = jnp.where(jnp.any(restart), len(results) + 1, search.astype(jnp.int32))
    plan = _Plan(
        restart=jnp.any(restart),
        stages=stages,
        subsets=subsets,
        thorough=thorough,
        held=held,
        first=jnp.int32(0),
    )
    return plan, jnp.where(thorough, extent, warm.extent)


def _fit_model(
    model: Assumptions, prior: Priors, data: Observations, whitened: Array, plan: _Plan
) -> tuple[Member, Array]:
    """Search in the plan's last stages. Each sees one more level, and the last two see them all.

    A search holds the predictions of the levels below fixed, so the last stage renews them.
    """
    runs, levels = data.runs, len(model.rho)
    bounds = jnp.array([-FURTHEST_WHITENED, FURTHEST_WHITENED], whitened.dtype)
    members, features = members_of(model, runs), features_of(model, runs.x.shape[1])
    is_first = first_of(
        jnp.any(members, axis=1) & (jnp.arange(levels, dtype=jnp.int32) >= plan.first)
    )

    conditioned = jax.jit(partial(_conditioned, model, prior, data))  # It is traced once.

    def stage(top: Array, state: tuple[Member, Array]) -> tuple[Member, Array]:
        fitted = conditioned(state[1])
        seen = runs.finished & (runs.level >= plan.first) & (runs.level <= top)
        subsets, new = plan.subsets, jnp.arange(levels, dtype=top.dtype) == top
        start = priors.with_rho(state[1], features, _slopes(fitted, members), new)
        start = priors.as_first_level(start, features, new & is_first)
        start = jnp.where(plan.held, state[1], start)
        posed = (model, prior, data, fitted.sites, seen, plan.held)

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
        jnp.maximum(levels + 1 - plan.stages, plan.first),
        jnp.int32(levels + 2),
        stage,
        (blank, whitened),
    )


def _objective(
    model: Assumptions,
    prior: Priors,
    data: Observations,
    sites: Sites,
    seen: Bool[Array, " n"],
    held: Bool[Array, " p"],
    rows: Rows,
    whitened: Float[Array, " p"],
) -> Quadratic[None]:
    """The negative log posterior on some `rows`, or on all, with no slope in what is `held`."""
    found = negative_log_posterior(model, prior, data, sites, seen, whitened, rows)
    gradient, curvature = jnp.where(held, 0, found.gradient), padded(found.curvature, ~held, 0)
    return found._replace(gradient=gradient, curvature=curvature)


def _conditioned(model: Assumptions, prior: Priors, data: Observations, whitened: Array) -> Member:
    return condition(model, data, observed(model, prior, data, whitened))


def _slopes(fitted: Member, members: Array) -> Float[Array, " levels"]:
    """A first guess at `rho`: each level's regression on the one below, drawn towards the prior."""
    below = jnp.where(members, fitted.sites.below, 0)
    return (dot(below, fitted.t) + FIRST_RHO_RIDGE * RHO.mean) / (
        jnp.sum(below**2, axis=1) + FIRST_RHO_RIDGE
    )


def _relearnt_noise(
    kinds: Array, emulator: Ensemble, runs: Points, replicates: Replicates
) -> Noise:
    def in_user_units(fitted: Member) -> Array:
        return fitted.noise * fitted.units.slope(fitted.t, runs.level) ** 2

    variances = dot(emulator.shares, jax.vmap(in_user_units)(emulator.models))
    return jax.vmap(noise.relearn, (0, None, None, 0, None, 0))(
        kinds, runs.x, replicates, emulator.masks, variances, emulator.residuals().loo
    )
