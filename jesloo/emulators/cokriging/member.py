"""One sample of the parameters, conditioned on every run of every level.

It is one GP, Kennedy and O'Hagan's (2000) `f_l = rho_l f_(l-1) + Z_l`, so the levels need share no
points. A level's output is `f_l` plus its nugget, which the levels above do not inherit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging import kernel
from jesloo.emulators.cokriging.kernel import Features, Params
from jesloo.emulators.cokriging.observations import Observed
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.hierarchy import level_means, loadings
from jesloo.emulators.points import Points
from jesloo.gp.distances import coincide
from jesloo.gp.linalg import diagonal, dot, inverse_cholesky, least_jitter
from jesloo.gp.means import Mean, regressors_at
from jesloo.gp.posterior import LeaveOneOut


class Sites(NamedTuple):
    """Points, each on some level, with each level's features there."""

    x: Float[Array, "m d"]
    level: Int[Array, " m"]
    features: Features


class Prior(NamedTuple):
    """At some points. The mean is given the finished runs, and the rest is not."""

    sites: Sites
    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    covariance: Float[Array, "m n"]


class Member(NamedTuple):
    """Its values are standardised: on a level's `scale`, they are `centre + unit t`."""

    params: Params
    mean: Mean
    choices: Any
    scale: Scale
    centre: Float[Array, ""]
    unit: Float[Array, ""]
    t: Float[Array, " n"]
    noise: Float[Array, " n"]
    jitter: Float[Array, ""]
    caution: Float[Array, " levels"]
    """A factor on each level's posterior deviation."""
    sites: Sites
    weights: Float[Array, "levels n"]
    """`inv(K) t`, from the runs up to each level."""
    inverse_factor: Float[Array, "n n"]
    loo: LeaveOneOut
    """Each run, given its level's others and the levels below."""

    def prior(
        self, x: Float[Array, "m d"], level: Array | int, others: Sites | None = None
    ) -> Prior:
        """Of a level, or one for each point. The covariance is with the runs, then any `others`."""
        sites = self.sites if others is None else _joined(self.sites, others)
        weights = jnp.pad(self.weights, ((0, 0), (0, sites.x.shape[0] - len(self.t))))
        levels = jnp.broadcast_to(jnp.asarray(level, sites.level.dtype), x.shape[0])
        found = _walk(self, x, levels, sites, lambda index, _: (weights[index], None))[0]
        nugget = self.params["nugget"][levels]
        same = coincide(x, sites.x) & (levels[:, None] == sites.level[None])
        covariance = found.covariance + jnp.where(same, nugget[:, None], 0)
        mean = dot(covariance, weights[-1])
        return Prior(found.sites, mean, found.variance + nugget, covariance)

    def whitened(self, prior: Prior) -> Float[Array, "m n"]:
        return dot(prior.covariance[:, : len(self.t)], self.inverse_factor.T)

    def predict(self, x: Float[Array, "m d"], level: Array | int) -> tuple[Array, Array]:
        """A level's mean, `k inv(K) t`, and variance, `prior - k inv(K) k'`, on its scale."""
        prior = self.prior(x, level)
        left = variance_left(prior.variance, self.whitened(prior), self.jitter)
        return self.centre + self.unit * prior.mean, (self.unit * self.caution[level]) ** 2 * left

    def covariance(self, a: Array, b: Array, ours: Array | int, theirs: Array | int) -> Array:
        """That of level `ours` at `a` with level `theirs` at `b`, on their scales."""
        at_a = self.prior(a, ours, (at_b := self.prior(b, theirs)).sites)
        explained = dot(self.whitened(at_a), self.whitened(at_b).T)
        units = jnp.outer(self.caution[at_a.sites.level], self.caution[at_b.sites.level])
        return self.unit**2 * units * (at_a.covariance[:, len(self.t) :] - explained)

    def with_runs(self, points: Points, t: Array, noise: Array) -> "Member":
        """Conditioned on the rows that are taken. The features still go by the finished ones."""
        found = _walk(self, points.x, points.level, None, lambda at, _: (self.weights[at], None))[0]
        factor = self._factor(found.covariance, points.level, noise, points.taken)
        weights = self.weights.at[-1].set(dot(dot(factor, t), factor))
        return self._replace(sites=found.sites, weights=weights, inverse_factor=factor)

    def leave_point_out(self, finished: Bool[Array, " n"]) -> LeaveOneOut:
        """Each top-level run, with every level's runs at that point left out.

        For the block `B` of those runs and `P = inv(K)`, the errors are `-inv(P_BB) (P t)_B`, and
        their covariance is `inv(P_BB)`.
        """
        sites, levels = self.sites, jnp.arange(len(self.weights), dtype=self.sites.level.dtype)
        together = coincide(sites.x, sites.x) & finished[None]
        candidates = together[:, None, :] & (sites.level[None] == levels[:, None])[None]
        rows = jnp.argmax(candidates, axis=2).at[:, -1].set(jnp.arange(len(finished)))
        present = jnp.any(candidates, axis=2) & (sites.level == levels[-1])[:, None]
        precision = dot(self.inverse_factor.T, self.inverse_factor)

        def leave_out(rows: Array, present: Array) -> LeaveOneOut:
            root = _whitener(precision[rows][:, rows], present, jnp.finfo(self.t.dtype).eps)
            covariance = dot(root[:, -1], root)
            return LeaveOneOut(-dot(covariance, self.weights[-1][rows]), covariance[-1])

        return jax.vmap(leave_out)(rows, present)

    def rho(self, finished: Bool[Array, " n"]) -> tuple[Array, Array]:
        """Each level's mean and variance, as a factor on the outputs of the level below.

        The regressor `below` has taken up a part of it, and a nugget is not handed on.
        """
        p, level = self.params, self.sites.level
        slack, loads = p["regressors"][:, 1], loadings(p["rho"])[level]
        shared = slack[:, None] * loads.T * self.sites.features.regressors[:, :, 1]
        left = slack**2 - jnp.sum(dot(shared, self.inverse_factor.T) ** 2, axis=1)
        own = (level[None] == jnp.arange(len(slack))[:, None]) & finished[None]
        t = jnp.where(own, self.t[None] - level_means(self.t[None], own)[:, None], 0)
        kept = p["nugget"] * dot(t, self.weights[-1]) / jnp.maximum(jnp.sum(t**2, 1), self.jitter)
        rho = (p["rho"] + dot(shared, self.weights[-1])) * jnp.roll(jnp.clip(1 - kept, 0, 1), 1)
        return rho, jnp.maximum(left, 0)

    def _factor(self, covariance: Array, level: Array, noise: Array, mask: Array) -> Array:
        return _whitener(
            covariance + jnp.diag(self.params["nugget"][level] + noise), mask, self.jitter
        )


def condition(model: Assumptions, points: Points, found: Observed) -> Member:
    """Add the levels from the cheapest up, as each one's features need the mean of the last."""
    jitter = least_jitter(jnp.sum(points.finished, dtype=found.t.dtype))
    unknown: Any = None
    ones = jnp.ones_like(found.scale.low)
    known = (found.scale, found.centre, found.unit, found.t, found.noise, jitter)
    member = Member(found.params, model.mean, Choices(model.choices), *known, ones, *[unknown] * 4)

    def solve(index: Array, covariance: Array) -> tuple[Array, Array]:
        seen = points.finished & (points.level <= index)
        factor = member._factor(covariance, points.level, found.noise, seen)
        return dot(dot(factor, found.t), factor), factor

    blank = jnp.zeros((len(found.t),) * 2, found.t.dtype)
    prior, weights, factor = _walk(member, points.x, points.level, None, solve, blank)
    # The errors are `-weights_i / inv(K)_ii`, with the variances `1 / inv(K)_ii` (Dubrule, 1983).
    squares = jnp.where(points.level[:, None] <= points.level[None], factor**2, 0)
    precision = jnp.where(points.finished, jnp.sum(squares, axis=0), 1)
    loo = LeaveOneOut(-weights[points.level, jnp.arange(len(factor))] / precision, 1 / precision)
    return member._replace(sites=prior.sites, weights=weights, inverse_factor=factor, loo=loo)


@jax.tree_util.register_static
class Choices(tuple[int, ...]):
    """How many each input has."""


def _walk(
    member: Member, x: Array, level: Array, sites: Sites | None, weigh: Any, extra: Any = None
) -> tuple[Prior, Array, Any]:
    """`cov(f_l(x), f_m(x')) = sum_k loading_lk loading_mk cov(Z_k(x), Z_k(x'))`, level by level.

    With no `sites`, the points are their own. `weigh` takes a level's index and the covariance so
    far to the weights that give its mean, and to an `extra` of which the last is kept.
    """
    inputs = kernel.encoded(x, member.choices)
    given = regressors_at(member.mean.regressors, inputs)
    loads = loadings(member.params["rho"])[level if sites is None else sites.level].T

    def next_level(below: tuple[Any, ...], own: tuple[Any, ...]) -> tuple[Any, Any]:
        (mean, change, variance, covariance, _), (index, p, theirs, load) = below, own
        ours = kernel.features(p, inputs, given, mean, change)
        # A point stays as it is once its own level has been reached.
        rho, rises = jnp.where(level >= index, p["rho"], 1), (level >= index).astype(x.dtype)
        added = kernel.covariance(p, ours, ours if theirs is None else theirs)
        covariance = rho[:, None] * covariance + jnp.outer(rises, load) * added
        variance = rho**2 * variance + rises * kernel.variance(p, ours)
        weights, extra = weigh(index, covariance)
        new = dot(covariance, weights)
        change = jnp.where(p["rho"] != 0, new - rho * mean, 0)
        return (new, change, variance, covariance, extra), (ours, weights)

    zero = jnp.zeros_like(x[:, 0])
    first = (zero, zero, zero, jnp.outer(zero, loads[0]), extra)
    indices = jnp.arange(len(loads), dtype=level.dtype)
    levels = (indices, member.params, None if sites is None else sites.features, loads)
    (mean, _, variance, covariance, extra), (features, weights) = jax.lax.scan(
        next_level, first, levels
    )
    return Prior(Sites(x, level, features), mean, variance, covariance), weights, extra


def _joined(a: Sites, b: Sites) -> Sites:
    features = jax.tree.map(lambda *both: jnp.concatenate(both, axis=1), a.features, b.features)
    return Sites(jnp.vstack([a.x, b.x]), jnp.append(a.level, b.level), features)


def _whitener(covariance: Array, mask: Array, jitter: Any) -> Array:
    """The inverse Cholesky factor, with a jitter relative to each row's own variance."""
    scale = jax.lax.rsqrt(jnp.where(mask, diagonal(covariance), 1))
    return inverse_cholesky(covariance * jnp.outer(scale, scale), mask, jitter) * scale[None]


def variance_left(prior_variance: Array, explained: Float[Array, "m n"], jitter: Array) -> Array:
    """The posterior variance. It keeps the jitter, below which it would be rounding error."""
    return jnp.maximum(prior_variance - jnp.sum(explained**2, axis=1), 0) + jitter * prior_variance
