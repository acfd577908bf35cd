"""The default model: move its chains on, and condition some of their samples on the runs."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from jesloo._support.arrays import as_array, in_precision, on_host
from jesloo._support.checks import whole
from jesloo._support.errors import InputError
from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging import density
from jesloo.emulators.cokriging.chains import UNKNOWN, Chain, advance
from jesloo.emulators.cokriging.ensemble import Ensemble, mixed, over_samples
from jesloo.emulators.cokriging.kernel import Params, Priors, shapes
from jesloo.emulators.cokriging.member import Member, condition
from jesloo.emulators.cokriging.observations import (
    Observations,
    in_doubt,
    observations_of,
    observed,
)
from jesloo.emulators.models import Model
from jesloo.emulators.noise import Noise
from jesloo.emulators.points import pooled
from jesloo.emulators.runs import Runs
from jesloo.gp.sequence import kronecker

WARM_UP = 100  # A chain first takes so many steps, times the share of the runs that are new to it.
# A cold chain starts rough, and is easily smoothed. From too smooth a model the slopes are wild.
COLD = {"nugget": 1.0, "closeness": 1.0, "deviation": 0.5}
# A sample is stuck if its log density is below the best by so many deviations of a normal's.
STUCK = 6.0
MOST_ENTRIES = 2**22  # Of all the samples' factors. Past it there are fewer, down to one a chain.
WEIGHING_POINTS = 64


class Chains(NamedTuple):
    """What one fit passes to the next."""

    chains: Chain
    results: Int[Array, ""]
    """How many they have seen."""


def _checked(priors: Priors) -> Priors:
    if not isinstance(priors, Priors):
        raise InputError(f"priors is {priors!r:.80}; give an emulators.Priors")
    for name, value in priors._asdict().items():
        if as_array(value).shape != (2,):
            raise InputError(f"the prior {name} is {value!r:.40}; give a centre and a spread")
    return Priors._make(as_array(value) * 1.0 for value in priors)


class Cokriging(Model):
    """The default model: co-kriging of every run of every level, with its parameters sampled.

    Attributes:
        priors: A `Priors`. Its numbers are leaves, so new ones compile nothing.
        chains: How many Markov chains there are. A step of a design has one sample from each.
        samples: How many an answer has, from all the chains together.
        steps: How many gradients a chain takes for a step of a design. An answer takes twice as
            many for each sample.
    """

    name: ClassVar[str] = "cokriging"

    priors: Priors = eqx.field(default=Priors(), converter=_checked)
    chains: int = eqx.field(default=2, static=True)
    samples: int = eqx.field(default=16, static=True)
    steps: int = eqx.field(default=10, static=True)
    is_final: Any = eqx.field(default=None, kw_only=True, repr=False)

    def __check_init__(self) -> None:
        whole("samples", self.samples, whole("chains", self.chains, 1))
        whole("steps", self.steps, 1)

    def for_a_step(self, unless: Array | None = None) -> Self:
        if unless is None:
            return replace(self, samples=self.chains, is_final=on_host(np.bool_(False)))
        return replace(self, is_final=unless)

    def zeros(self, runs: Runs) -> Params:
        """The most probable parameters under the prior, which is standard normal in each."""
        own = shapes(self._for(runs).for_runs(runs), runs.x.shape[-1])
        return {name: np.zeros(own[name], runs.x.dtype) for name in sorted(own)}

    def log_posterior(self, params: Params, runs: Runs) -> Array:
        """What the chains sample, at parameters like those of `zeros`. It lacks its constant."""
        model, data = self._for(runs)._observations(runs)
        subset = density.subset_of(data.points, runs.levels)
        return density.log_posterior(model, data, subset, params)

    def start(self, runs: Runs) -> Chains:
        cold = [(u + COLD.get(name, 0)).ravel() for name, u in self.zeros(runs).items()]
        position = np.tile(np.concatenate(cold), (self.chains, 1))
        chains = (position, np.full_like(position, 30), np.ones_like(position[:, 0]))
        return Chains(Chain(*map(on_host, chains)), on_host(np.int32(0)))

    def refit(self, key: Array, runs: Runs, memory: Chains) -> Ensemble:
        model, data = self._observations(runs)
        unravel, results = ravel_pytree(self.zeros(runs))[1], jnp.sum(runs.mask, dtype=jnp.int32)
        held_model, held_data, memory = jax.lax.stop_gradient((model, data, memory))
        subset = density.subset_of(held_data.points, runs.levels)
        steps = self._steps(runs.capacity)
        new = WARM_UP * jnp.abs(results - memory.results) // jnp.maximum(results, memory.results)

        def log_density(position: Array) -> Array:
            return density.log_posterior(held_model, held_data, subset, unravel(position))

        chains, (positions, logs) = jax.lax.map(
            lambda own: advance(own[0], log_density, own[1], steps.at[0].add(new)),
            (jax.random.split(key, self.chains), memory.chains),
        )
        is_sound = logs >= jnp.max(logs) - STUCK * (positions.shape[-1] / 2) ** 0.5
        # A chain that ends stuck goes on from the best one.
        kept = jnp.where(is_sound[:, -1], jnp.arange(self.chains), jnp.argmax(logs[:, -1]))
        counts = (is_sound & (steps > 0)[None]).T.ravel()
        order = jnp.argsort(~counts, stable=True)

        def conditioned(position: Array) -> Member:
            return condition(model, data.points, observed(model, data, unravel(position)))

        positions = jnp.swapaxes(positions, 0, 1).reshape(len(order), -1)[order]
        found = _mixture(data, over_samples(conditioned, positions, counts[order]), counts[order])
        memory = Chains(jax.tree.map(lambda part: part[kept], chains), results)
        is_lost = jnp.max(logs) <= UNKNOWN
        return replace(
            found, chains=jax.tree.map(partial(jnp.where, is_lost), self.start(runs), memory)
        )

    def _steps(self, capacity: int) -> Int[Array, " samples"]:
        """How many each chain takes before each of its samples."""
        each = max(min(self.samples, MOST_ENTRIES // capacity**2) // self.chains, 1)
        final = np.full(each, 2 * self.steps * (self.samples // self.chains) // each, np.int32)
        brief = np.int32(self.steps) * (np.arange(each) == 0)
        return jnp.where(True if self.is_final is None else self.is_final, final, brief)

    def _observations(self, runs: Runs) -> tuple[Assumptions, Observations]:
        model = replace(self.from_the_first(runs), priors=in_precision(self.priors, runs.x.dtype))
        return model, observations_of(model, pooled(runs, model.noise is not None))


def _mixture(data: Observations, members: Member, counts: Array) -> Ensemble:
    """Each sample's weight goes as one over its variance, which minimises the relative error."""
    points, dtype, top = data.points, members.t.dtype, len(data.span) - 1
    probes = jnp.asarray(kronecker(WEIGHING_POINTS, points.x.shape[1]), dtype)
    doubt = in_doubt(jnp.sum(points.finished & (points.level == top), dtype=dtype))

    def judged(own: Member) -> tuple[Array, Array, tuple[Array, Array]]:
        """What is in doubt is added to the top level's mean variance, by a factor."""
        mean, variance = own.predict(probes, top)
        factor = 1 + doubt * own.params["size"][top] * own.unit**2 / jnp.mean(variance)
        expected = jnp.mean(own.scale.of(top).moments(mean, factor * variance)[1])
        return own.caution.at[top].set(jnp.sqrt(factor)), expected, own.rho(points.finished)

    caution, expected, each = over_samples(judged, members, counts)
    shares = jnp.where(jnp.any(counts), counts, True).astype(dtype)
    shares /= jnp.sum(shares)
    logs = jnp.log(shares) - jnp.log(jnp.maximum(expected, jnp.finfo(dtype).tiny))
    spans = members.scale.width * (data.span / data.scale.width)[None]
    rise = spans / jnp.roll(spans, 1, axis=1)
    rho = mixed(shares, shares, rise * each[0], rise**2 * each[1])
    noise = None
    if (weights := members.params.get("noise")) is not None:
        weights = jnp.sum(shares[:, None, None] * weights, axis=0)
        weights = weights.at[:, 0].add(2 * jnp.log(data.scale.width))
        noise = Noise(weights, data.is_noisy, jnp.zeros_like(data.span))
    members = members._replace(caution=caution)
    return Ensemble(*rho, noise, points, members, shares, jax.nn.softmax(logs))
