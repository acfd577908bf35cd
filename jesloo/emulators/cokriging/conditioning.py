"""Co-kriging: one GP over every run of every level, whether or not it has a partner.

The model is Kennedy and O'Hagan's (2000), `f_l = rho_l f_(l-1) + Z_l`, in standardised values. A
run of level `l` observes `f_l`, plus that level's nugget, which the levels above do not inherit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging import component
from jesloo.emulators.cokriging.component import Component, Inputs
from jesloo.emulators.cokriging.observations import Observations, Observed
from jesloo.emulators.cokriging.priors import Parameters, chance_related
from jesloo.emulators.cokriging.units import Units, members_of
from jesloo.emulators.cokriging.whitening import BLOCKS, extended, whiten, whitened
from jesloo.emulators.hierarchy import level_means, loadings
from jesloo.gp.distances import coincide
from jesloo.gp.kernels import OneOf
from jesloo.gp.linalg import FEW_ROWS, diagonal, dot
from jesloo.gp.posterior import LeaveOneOut


class Sites(NamedTuple):
    """Points, each on some level."""

    x: Float[Array, "m d"]
    level: Int[Array, " m"]
    below: Float[Array, "levels m"]
    """For each level, the predicted mean of the one below it, less that level's `centre`."""


class Moments(NamedTuple):
    """The prior at some points, and the posterior means."""

    mean: Float[Array, " m"]
    variance: Float[Array, " m"]
    covariance: Float[Array, "m n"]
    """The covariance with the emulator's sites."""
    below: Float[Array, "levels m"]


class Window(NamedTuple):
    """A run of consecutive sites."""

    start: Int[Array, ""]
    size: int

    def of(self, values: Array, axis: int = 0) -> Array:
        return jax.lax.dynamic_slice_in_dim(values, self.start, self.size, axis)

    def added_to(self, matrix: Float[Array, "m n"], columns: Float[Array, "m size"]) -> Array:
        return jax.lax.dynamic_update_slice_in_dim(
            matrix, self.of(matrix, axis=1) + columns, self.start, axis=1
        )


class Member(NamedTuple):
    """One fitted model."""

    parameters: Parameters
    kernels: OneOf
    units: Units
    sites: Sites
    centre: Float[Array, " levels"]
    """The mean of the level below over each level's runs, where an error in `rho` has no effect."""
    t: Float[Array, " n"]
    noise: Float[Array, " n"]
    """The variance that a stochastic simulator leaves in each `t`."""
    weights: Float[Array, "levels n"]
    """`inv(K) t`, from the runs up to each level."""
    inverse_factor: Float[Array, "n n"]
    loo: LeaveOneOut
    """A row per level: each of its runs, given its others and the levels below."""
    jitter: Float[Array, ""]
    rho: Float[Array, " levels"]
    """The standardised `rho`, with the correction that the runs give it."""
    rho_variance: Float[Array, " levels"]

    def predict(self, points: Float[Array, "m d"], level: int | Array) -> tuple[Array, Array]:
        """A level's standardised mean, `k inv(K) t`, and variance, `prior - k inv(K) k'`."""
        prior = self._with_nugget(self._prior_for_finished(points, level), points, level)
        left = variance_left(
            prior.variance, whitened(prior.covariance, self.inverse_factor), self.jitter
        )
        return dot(prior.covariance, self.weights[-1]), left

    def covariance(
        self, a: Float[Array, "m d"], b: Float[Array, "k d"], ours: int | Array, theirs: int | Array
    ) -> Float[Array, "m k"]:
        """The standardised covariance of level `ours` at `a` with level `theirs` at `b`."""
        at_b = self._with_nugget(prior_at(self, b, theirs), b, theirs)
        sites, count = self.sites, len(self.inverse_factor)
        wide = self.widened(
            Sites(
                x=jnp.concatenate([sites.x, b]),
                level=jnp.append(sites.level, jnp.full(b.shape[0], theirs, sites.level.dtype)),
                below=jnp.hstack([sites.below, at_b.below]),
            )
        )
        prior = wide._with_nugget(prior_at(wide, a, ours), a, ours).covariance
        left, right = (
            whitened(c, self.inverse_factor) for c in (prior[:, :count], at_b.covariance)
        )
        return prior[:, count:] - dot(left, right.T)

    def joint(self, points: Float[Array, "m d"], level: int | Array) -> tuple[Array, Array]:
        """A level's standardised mean, and its covariance with the jitter."""
        prior = self._with_nugget(prior_at(self, points, level), points, level)
        covariance = self.covariance(points, points, level, level)
        return dot(prior.covariance, self.weights[-1]), covariance + jnp.diag(
            self.jitter * prior.variance
        )

    def related(self) -> Float[Array, " levels"]:
        """The probability that each level has anything to do with the one below."""
        return chance_related(self.rho, self.rho_variance)

    def widened(self, sites: Sites) -> "Member":
        """The model with more sites after its own, for `prior_at` to give covariances with."""
        extra = sites.x.shape[0] - len(self.inverse_factor)
        return self._replace(sites=sites, weights=jnp.pad(self.weights, ((0, 0), (0, extra))))

    def leave_point_out(self, finished: Bool[Array, " n"]) -> LeaveOneOut:
        """The error at each top-level run, with every level's runs at that point left out.

        For the block `B` of those runs and `P = inv(K)`, the errors are `-inv(P_BB) (P t)_B`, and
        their covariance is `inv(P_BB)` (Dubrule, 1983).
        """
        sites, levels = self.sites, jnp.arange(len(self.centre))
        together = coincide(sites.x, sites.x) & finished[None, :]
        candidates = together[:, None, :] & (sites.level[None, :] == levels[:, None])[None]
        rows = jnp.argmax(candidates, axis=2).at[:, -1].set(jnp.arange(len(finished)))
        present = jnp.any(candidates, axis=2) & (sites.level == levels[-1])[:, None]
        precision = dot(self.inverse_factor.T, self.inverse_factor)

        def leave_out(rows: Array, present: Array) -> LeaveOneOut:
            root = whiten(
                precision[rows][:, rows], present, jnp.asarray(jnp.finfo(self.t.dtype).eps)
            )
            covariance = dot(root[:, -1], root)
            return LeaveOneOut(-dot(covariance, self.weights[-1][rows]), covariance[-1])

        return jax.vmap(leave_out)(rows, present)

    def _prior_for_finished(self, points: Array, level: int | Array) -> Moments:
        """`prior_at`, as far as the finished runs go. It is quicker if few are above level 1."""
        count = len(self.inverse_factor)
        if count <= FEW_ROWS or len(self.centre) == 1:
            return prior_at(self, points, level)
        is_upper = (self.sites.level > 0) & (diagonal(self.inverse_factor) != 0)
        size = count // BLOCKS
        window = Window(start=jnp.minimum(jnp.argmax(is_upper), count - size), size=size)
        return jax.lax.cond(
            jnp.sum(window.of(is_upper)) == jnp.sum(is_upper),
            lambda: prior_at(self, points, level, window),
            lambda: prior_at(self, points, level),
        )

    def _with_nugget(self, prior: Moments, points: Array, level: int | Array) -> Moments:
        """The prior of a level's own output, which passes through that level's runs."""
        if isinstance(level, int) and level == len(self.centre) - 1:
            return prior
        same = coincide(points, self.sites.x) & (self.sites.level == level)[None, :]
        nugget = self.parameters.nugget[level]
        return prior._replace(
            variance=prior.variance + nugget,
            covariance=prior.covariance + jnp.where(same, nugget, 0),
        )


def prior_at(
    emulator: Member,
    points: Float[Array, "m d"],
    level: Array | int,
    upper: Window | None = None,
) -> Moments:
    """The prior of `f_level` at some points. `level` is one index, or one for each point.

    `cov(f_l(x), f_m(x')) = sum_k loading_lk loading_mk cov(Z_k(x), Z_k(x'))`.

    The last sites may lack their `below`. They must then be the first of the points. If `upper`
    is given, the levels above the first add to the covariances with those sites alone.
    """
    sites, parameters = emulator.sites, emulator.parameters
    warp = parameters.warp
    ours, theirs = ((warp.features.centred(x), warp.of(x)) for x in (points, sites.x))
    levels = jnp.broadcast_to(level, points.shape[0])
    zero = jnp.zeros(points.shape[0], points.dtype)
    mean, variance, belows = zero, zero, []
    covariance = jnp.zeros((points.shape[0], sites.x.shape[0]), points.dtype)
    loading = loadings(parameters.rho)[sites.level].T
    for index in range(len(parameters.rho)):
        part, kernel = jax.tree.map(
            lambda entry, i=index: entry[i], (parameters.components, emulator.kernels)
        )
        at = Inputs(*ours, mean - emulator.centre[index])
        belows.append(at.below)
        below = jnp.concatenate([sites.below[index], at.below])[: sites.x.shape[0]]
        others, loads, window = Inputs(*theirs, below), loading[index], upper if index else None
        if window is not None:
            others, loads = jax.tree.map(window.of, (others, loads))
        own = component.covariance(part, kernel, at, others) * loads[None, :]
        # A point stays as it is once its own level has been reached.
        rises = levels >= index
        factor = jnp.where(rises, parameters.rho[index], 1)
        added = component.variance(part, at, component.kernel_variance(part, kernel, at))
        variance = factor**2 * variance + jnp.where(rises, added, 0)
        if index:
            own, handed_on = jnp.where(rises[:, None], own, 0), factor[:, None] * covariance
            own = handed_on + own if window is None else window.added_to(handed_on, own)
        covariance, mean = own, dot(own, emulator.weights[index])
    return Moments(mean=mean, variance=variance, covariance=covariance, below=jnp.stack(belows))


def condition(model: Assumptions, data: Observations, found: Observed) -> Member:
    """Add the levels from the cheapest up, as each needs the predictions of the one below.

    With `K` the covariance of the runs up to a level, its weights are `inv(K) t`, and its LOO
    errors `-weights_i / inv(K)_ii`, with the variances `1 / inv(K)_ii` (Dubrule, 1983).
    """
    runs, parameters = data.runs, found.parameters
    points = (parameters.warp.features.centred(runs.x), parameters.warp.of(runs.x))
    extra = jnp.diag(parameters.nugget[runs.level] + found.noise)

    def next_level(
        carry: tuple[Array, Array, Array], level: tuple[Array, Component, OneOf, Array, Array]
    ) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array, LeaveOneOut]]:
        (mean, covariance, inverse_factor), (index, part, kernel, rho, own_runs) = carry, level
        centre = level_means(mean[None], own_runs[None])[0]
        at, rises = Inputs(*points, mean - centre), runs.level >= index
        factor = jnp.where(rises, rho, 1)
        own = jnp.where(jnp.outer(rises, rises), component.covariance(part, kernel, at, at), 0)
        covariance = jnp.outer(factor, factor) * covariance + own

        seen = runs.finished & (runs.level <= index)
        inverse_factor = extended(
            inverse_factor, covariance + extra, seen & ~own_runs, seen, data.jitter
        )
        weights = dot(dot(inverse_factor, found.t), inverse_factor)
        precision = jnp.where(own_runs, jnp.sum(inverse_factor**2, axis=0), 1)
        loo = LeaveOneOut(jnp.where(own_runs, -weights / precision, 0), 1 / precision)
        return (dot(covariance, weights), covariance, inverse_factor), (
            at.below,
            centre,
            weights,
            loo,
        )

    kernels, matrix = model.kernel, jnp.zeros_like(extra)
    indices = jnp.arange(len(parameters.rho), dtype=runs.level.dtype)
    levels = (indices, parameters.components, kernels, parameters.rho, members_of(model, runs))
    (*_, inverse_factor), (below, centre, weights, loo) = jax.lax.scan(
        next_level, (jnp.zeros_like(found.t), matrix, matrix), levels
    )
    prior_variance = parameters.components.rho_prior_variance
    regressors = loadings(parameters.rho)[runs.level].T * below * prior_variance[:, None]
    return Member(
        parameters=parameters,
        kernels=kernels,
        units=found.units,
        sites=Sites(runs.x, runs.level, below),
        centre=centre,
        t=found.t,
        noise=found.noise,
        weights=weights,
        inverse_factor=inverse_factor,
        loo=loo,
        jitter=data.jitter,
        rho=parameters.rho + dot(regressors, weights[-1]),
        rho_variance=jnp.maximum(
            prior_variance - jnp.sum(dot(regressors, inverse_factor.T) ** 2, axis=1), 0
        ),
    )


def variance_left(prior_variance: Array, explained: Float[Array, "m n"], jitter: Array) -> Array:
    """The posterior variance. It keeps the jitter, below which it would be rounding error."""
    return jnp.maximum(prior_variance - jnp.sum(explained**2, axis=1), 0) + jitter * prior_variance
