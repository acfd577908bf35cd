"""Fit co-kriging level by level, each given the posterior of the one below."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jesloo.emulators import relation
from jesloo.emulators.cokriging import Cokriging, Component, Sites, whiten
from jesloo.emulators.pool import Runs, pool
from jesloo.gp import fit, noise
from jesloo.gp.data import Design
from jesloo.gp.hierarchy import level_means
from jesloo.gp.model import MEANS, Model
from jesloo.gp.multistart import WarmStart, cold_start
from jesloo.gp.precision import dot, least_jitter
from jesloo.gp.process import diagonal, trend

# Length scales are kept until a level's data have grown by this factor: each step up to 25 runs.
PATIENCE = 1.04
# The prior variance of `rho` about its estimate, over the estimate's variance. It is wide enough
# to leave the posterior that of a flat prior, and narrow enough to cost no precision.
VAGUENESS = 10.0
# Fitted hyperparameters flatter the data that chose them. The variance is widened by this much
# for each of them per degree of freedom: about the rate of Akaike's final prediction error.
OPTIMISM = 2.0
# When the level below's uncertainty explains all of a level's residuals, the level's own variance
# is still counted as this share of it, so that one surprising run can raise it again.
LEAST_OWN_SHARE = 0.1
# As an input, the whole range of the level below spans this share of the cube's side: a relation
# is expected to curve less than the simulator does.
BEND = 0.3
# A few runs easily fit one very long length scale, and the design then neglects that input. So
# with 5 degrees of freedom per input, log length scales differ by about 0.6 before any evidence.
EVENNESS = 75.0


class Memory(NamedTuple):
    """What one fit passes to the next."""

    warm: WarmStart
    doubt: Float[Array, " levels"]
    """`rho^2` over the level's variance: the weight of the level below's uncertainty.

    Taking it from the last fit leaves the variance and `rho` their closed forms.
    """
    related: Float[Array, " levels"]
    """The probability that the level is related to the one below."""
    noise: Any
    """A `Noise`, or None."""


class _Belief(NamedTuple):
    """At each run's point, on its own level or the last one fitted, whichever is lower."""

    prior_mean: Float[Array, " n"]
    prior_covariance: Float[Array, "n n"]
    mean: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    weights: Float[Array, " n"]
    whitener: Float[Array, "n n"]
    noise: Float[Array, " n"]


def init(model: Model, dimension: int) -> Memory:
    """The memory before the first fit."""
    doubt: Any = np.zeros(model.rho.shape, model.rho.dtype)
    return Memory(
        cold_start(model, dimension + 1), doubt, doubt + 1, noise.no_noise(model, dimension)
    )


@jax.jit
def refit(model: Model, design: Design, memory: Memory) -> tuple[Cokriging, Memory]:
    """Fit each level, and condition on all the runs."""
    return noise.settled(partial(_fit_levels, model, pool(design)), memory, design)


def _fit_levels(model: Model, runs: Runs, memory: Memory) -> tuple[Cokriging, Memory]:
    identity = jnp.eye(len(runs.y), dtype=runs.y.dtype)
    jitter = least_jitter(jnp.sum(runs.finished, dtype=runs.y.dtype))

    def next_level(carry: tuple[_Belief, Array], inputs: tuple) -> tuple[tuple, Any]:
        (below, lower_spread), (level, model, memory) = carry, inputs
        mask = runs.finished & (runs.level == level)
        spread = fit.output_spread(model, runs.y, mask, lower_spread)
        per_spread = jnp.where(model.estimate_rho & (lower_spread > 0), 1 / lower_spread, 0)
        bend = BEND * memory.related * per_spread
        extra = bend * (below.mean - level_means(below.mean[None], mask[None]))
        data = fit.LevelData(runs.x, runs.y, mask, below.mean, spread, extra)
        if (rows := runs.replicates) is not None:
            scatter = noise.scatter(model.noise, memory.noise, runs.x, rows, mask, spread)
            data = data._replace(scatter=scatter)
        unsure = below.covariance + identity * jitter * diagonal(below.prior_covariance)[None, :]
        nugget = jitter * identity + memory.doubt * unsure
        found, warm = fit.fit_level(model, data, nugget, memory.warm, PATIENCE, EVENNESS)
        related = relation.related(found, spread * per_spread)
        found = relation.shrunk(found, related)

        lent = found.rho**2 + found.rho_variance
        typical = lent * jnp.sum(jnp.where(mask, diagonal(unsure), 0)) / found.freedom
        doubt = lent / (found.prior.variance + LEAST_OWN_SHARE * typical)
        component = _component(model, found, bend)
        learnt = rows and noise.relearn(model.noise, runs.x, rows, mask, found.noise, found.loo)
        if found.noise is not None:
            below = below._replace(noise=below.noise + found.noise)
        belief = _condition(below, component, runs, level, jitter)
        memory = Memory(warm, doubt, related, learnt)
        return (belief, spread), (component, below.mean, mask, belief.weights, found.loo, memory)

    vector, matrix = jnp.zeros_like(runs.y), jnp.zeros_like(identity)
    nothing = (
        _Belief(vector, matrix, vector, matrix, vector, matrix, vector),
        jnp.zeros_like(jitter),
    )
    inputs = (jnp.arange(len(model.rho), dtype=jnp.int32), model, memory)
    (top, _), levels = jax.lax.scan(next_level, nothing, inputs)
    components, below, members, weights, loo, memory = levels
    sites = Sites(runs.x, runs.level, below)
    noisy = (memory.noise, None if runs.replicates is None else top.noise)
    posterior = (weights, top.whitener, loo, jitter)
    return Cokriging(components, sites, runs.y, members, *posterior, *noisy), memory


def _component(model: Model, found: fit.Fit, bend: Array) -> Component:
    hyperparameters = len(found.prior.slopes) + 2
    widening = 1 + OPTIMISM * hyperparameters / found.freedom
    return Component(
        prior=found.prior._replace(variance=widening * found.prior.variance),
        rho=found.rho,
        rho_variance=widening * found.rho_variance,
        offset=(model.mean != MEANS.index("zero")).astype(widening.dtype),
        rho_deviation=jnp.sqrt(VAGUENESS * widening * found.rho_variance),
        centre=found.centre,
        bend=bend,
    )


def _condition(below: _Belief, part: Component, runs: Runs, level: Array, jitter: Array) -> _Belief:
    """Raise the runs at `level` or above by one level, and condition on those up to `level`."""
    rises, inputs = runs.level >= level, (runs.x, below.mean)
    factor = jnp.where(rises, part.rho, 1)
    own = jnp.where(jnp.outer(rises, rises), part.covariance(*inputs, *inputs), 0)
    covariance = jnp.outer(factor, factor) * below.prior_covariance + own
    mean = factor * below.prior_mean + jnp.where(rises, trend(part.prior, runs.x), 0)

    seen = runs.finished & (runs.level <= level)
    observed = covariance if runs.replicates is None else covariance + jnp.diag(below.noise)
    whitener = whiten(observed, seen, jitter)
    weights = dot(dot(whitener, jnp.where(seen, runs.y - mean, 0)), whitener)
    explained = dot(whitener, covariance)
    posterior = (mean + dot(covariance, weights), covariance - dot(explained.T, explained))
    return _Belief(mean, covariance, *posterior, weights, whitener, below.noise)
