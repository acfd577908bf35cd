"""One co-kriging model's variances once the pending runs are in."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.emulators.cokriging.conditioning import Member, Sites, prior_at, variance_left
from jesloo.emulators.cokriging.whitening import extended
from jesloo.emulators.hierarchy import loadings, top_weights
from jesloo.emulators.noise import Noise
from jesloo.emulators.outlook import Outlook, PartnerGain
from jesloo.emulators.points import Points
from jesloo.gp.distances import distances
from jesloo.gp.linalg import dot

# Where the variance left is down to the jitter, the reduction is rounding error. A term this many
# times the jitter then takes over, and favours the widest gap between a level's runs.
GAP_WEIGHT = 10.0


class Lookahead(NamedTuple):
    """A model's variances once the pending runs are in. They need no outputs."""

    model: Member
    """The model with every run as a site, followed by the top-level reference points."""
    noise: Noise | None
    runs: Points
    inverse_factor: Float[Array, "n n"]
    reference: Float[Array, "n r"]
    """The whitened covariance of the runs with the reference points."""
    variance: Float[Array, " r"]
    """The variance at the reference points, given the finished runs alone."""
    mean: Float[Array, " n"]
    """The mean at the runs."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MemberOutlook(Outlook):
    """That of one model, whose `Lookahead` has whitened the reference points once for all."""

    def shares(self, points: Float[Array, "m d"], level: Array) -> Float[Array, "m r"]:
        """They count by the chance that the level bears on the top at all."""
        ahead, model, noise, index = self.ahead, self.ahead.model, self.ahead.noise, level - 1
        prior, count = prior_at(model, points, index), len(ahead.inverse_factor)
        whitened = dot(prior.covariance[:, :count], ahead.inverse_factor.T)
        variance = variance_left(prior.variance, whitened, model.jitter)
        variance += model.parameters.nugget[index]
        same = ahead.runs.taken & (ahead.runs.level == index)
        gap = jnp.min(jnp.where(same[None, :], distances(points, ahead.runs.x), 1), axis=1) ** 2
        if noise is not None:
            variance += noise.of(index).at(points) / model.units.slope(prior.mean, index) ** 2
            gap = jnp.where(noise.present[index], 1, gap)
        covariance = prior.covariance[:, count:] - dot(whitened, ahead.reference)
        rounding = model.jitter * prior.variance * top_weights(model.parameters.rho)[index] ** 2
        removed = covariance**2 / variance[:, None] + (GAP_WEIGHT * rounding * gap)[:, None]
        return jnp.asarray(
            removed * (top_weights(model.related())[index] / ahead.variance)[None, :]
        )

    def partner_gain(self, x: Float[Array, " d"], level: Array) -> PartnerGain:
        """The partner's is `P(related) (rho^2 + var(rho))` times what it reveals of its level.

        `rho` counts with its uncertainty, so that a low early estimate does not rule out the runs
        that would correct it.
        """
        ahead, model, index = self.ahead, self.ahead.model, level - 1
        prior = prior_at(model, jnp.stack([x, x]), jnp.stack([index - 1, index]))
        whitened = dot(prior.covariance[:, : len(ahead.inverse_factor)], ahead.inverse_factor.T)
        lower, upper = variance_left(prior.variance, whitened, model.jitter)
        shared = loadings(model.parameters.rho)[index, index - 1] * prior.variance[0]
        own = jnp.maximum(upper - (shared - dot(whitened[0], whitened[1])) ** 2 / lower, 0)
        square = model.parameters.rho[index] ** 2 + model.rho_variance[index]
        revealed = lower**2 / (lower + model.parameters.nugget[index - 1])
        taken = model.related()[index] * square * revealed
        if ahead.noise is not None:  # One noisy run settles little, and is chosen on its own merit.
            taken = jnp.where(ahead.noise.present[index - 1], 0, taken)
        unit = model.units.slope(prior.mean[1], index) ** 2
        return PartnerGain(partner=unit * taken, own=unit * own)


def look_ahead(
    model: Member, noise: Noise | None, runs: Points, reference: Float[Array, "r d"]
) -> Lookahead:
    """`runs` are those that the model was fitted to, and any that are pending."""
    count, top = len(runs.x), len(model.centre) - 1
    x = jnp.concatenate([runs.x, reference])
    level = jnp.concatenate([runs.level, jnp.full(len(reference), top, runs.level.dtype)])
    # The means depend only on the finished runs, which keep their rows.
    sites = Sites(runs.x, runs.level, below=model.sites.below[:, :0])
    prior = prior_at(model._replace(sites=sites), x, level)
    extra = model.parameters.nugget[runs.level]
    extra += _noise_ahead(model, noise, runs, prior.mean[:count])
    # A pending replicate changes the noise of a finished run, and so the model's own factor.
    known = runs.finished & (noise is None)
    covariance = prior.covariance[:count] + jnp.diag(extra)
    inverse_factor = extended(model.inverse_factor, covariance, known, runs.taken, model.jitter)
    whitened = dot(prior.covariance[count:], inverse_factor.T)
    # The factor is triangular and the finished runs come first, so their columns are as they were.
    so_far = jnp.where(runs.finished[None, :], whitened, 0)
    return Lookahead(
        model=model.widened(Sites(x, level, prior.below)),
        noise=noise,
        runs=runs,
        inverse_factor=inverse_factor,
        reference=whitened.T,
        variance=variance_left(prior.variance[count:], so_far, model.jitter),
        mean=prior.mean[:count],
    )


def _noise_ahead(model: Member, noise: Noise | None, runs: Points, mean: Array) -> Array:
    """The noise's variance in each point's mean, once its pending runs are in."""
    if noise is None or runs.replicates is None:
        return jnp.zeros_like(mean)
    each = jax.vmap(lambda level: level.at(runs.x))(noise)[runs.level, jnp.arange(len(runs.x))]
    each /= model.units.slope(mean, runs.level) ** 2
    now, coming = model.noise, runs.replicates.runs - runs.replicates.finished
    both = now * each / jnp.where(each > 0, each + coming * now, 1)
    return jnp.where(runs.finished, both, each / jnp.maximum(coming, 1))
