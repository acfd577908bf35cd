"""What one more run would tell of the top level, under one sample of the parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.emulators.cokriging.member import Member, Sites, variance_left
from jesloo.emulators.noise import Noise
from jesloo.emulators.outlook import Outlook, PartnerGain
from jesloo.emulators.points import Points
from jesloo.gp.linalg import dot


class Ahead(NamedTuple):
    """A member that has taken in the pending runs, and has whitened the reference points."""

    member: Member
    noise: Noise | None
    reference: Sites
    whitened: Float[Array, "r n"]
    variance: Float[Array, " r"]
    """At the reference points, given the finished runs alone."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MemberOutlook(Outlook):
    """One member gives the share of the variance that a run removes; the mixture, its size."""

    def shares(self, points: Float[Array, "m d"], level: Array) -> Float[Array, "m r"]:
        member, noise, reference, whitened, variance = self.ahead
        prior = member.prior(points, index := level - 1, reference)
        run = variance_left(prior.variance, ours := member.whitened(prior), member.jitter)
        if noise is not None:
            run += noise.of(index).at(points) / slopes(member, prior.mean, index) ** 2
        covariance = prior.covariance[:, len(member.t) :] - dot(ours, whitened.T)
        return jnp.asarray(covariance**2 / run[:, None] / variance[None])

    def partner_gain(self, x: Float[Array, " d"], level: Array) -> PartnerGain:
        member, noise, index = self.ahead.member, self.ahead.noise, level - 1
        both, levels = jnp.stack([x, x]), jnp.stack([jnp.maximum(index - 1, 0), index])
        among = member.covariance(both, both, levels, levels)
        taken = among[0, 1] ** 2 / jnp.maximum(among[0, 0], member.jitter * member.unit**2)
        if noise is not None:  # One noisy run settles little, and is chosen on its own merit.
            taken = jnp.where(noise.present[index - 1], 0, taken)
        unit = member.scale.of(index).slope(member.centre) ** 2
        return PartnerGain(unit * taken, unit * jnp.maximum(among[1, 1] - taken, 0))


def believing(member: Member, noise: Noise | None, points: Points, outputs: Array | None) -> Member:
    """As if each point without a result had given one of these `outputs`, or its own mean."""
    own, is_pending = member.prior(points.x, points.level).mean, points.taken & ~points.finished
    t, extra = own, member.noise
    if outputs is not None:  # One may lie past the end of this member's scale.
        t = (member.scale.of(points.level).modelled(outputs) - member.centre) / member.unit
        t = jnp.where(jnp.isfinite(t), t, own)
    if noise is not None and (rows := points.replicates) is not None:
        each = jax.vmap(lambda level: level.at(points.x))(noise)[points.level, jnp.arange(len(t))]
        each, coming = each / slopes(member, own, points.level) ** 2, rows.runs - rows.finished
        both = extra * each / jnp.where(each > 0, each + coming * extra, 1)
        extra = jnp.where(points.finished, both, each / jnp.maximum(coming, 1))
    return member.with_runs(points, jnp.where(is_pending, t, member.t), extra)


def slopes(member: Member, t: Array, level: Array) -> Array:
    """The derivative of the output by the standardised value."""
    return member.unit * member.scale.of(level).slope(member.centre + member.unit * t)
