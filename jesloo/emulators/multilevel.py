"""The published emulator: a GP on level 1, and one on each difference `f_l - rho f_(l-1)`."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Float

from jesloo.compiling.programs import program
from jesloo.emulators.residuals import Residuals, top_level_loo
from jesloo.gp import noise, process
from jesloo.gp.data import Design
from jesloo.gp.fit import LevelData, fit_level, output_spread
from jesloo.gp.hierarchy import loadings, top_weights
from jesloo.gp.model import Model
from jesloo.gp.multistart import WarmStart, cold_start
from jesloo.gp.noise import Noise, signal_share
from jesloo.gp.precision import dot, jitter, least_jitter
from jesloo.gp.process import LeaveOneOut, Process


class AtDesign(NamedTuple):
    """Each level's GP (first axis) at every level's design points."""

    shift: Float[Array, "*levels at n"]
    """`k inv(K) (y - mean)`."""
    variance: Float[Array, "*levels at n"]


class Memory(NamedTuple):
    """What one fit passes to the next."""

    warm: WarmStart
    noise: Noise | None = None


class MultiLevel(NamedTuple):
    """A fitted emulator. The first axis of each array is the level."""

    levels: Process
    rho: Float[Array, " levels"]
    """The factor on the level below; zero on the first level."""
    rho_variance: Float[Array, " levels"]
    at_design: AtDesign
    y: Float[Array, "levels n"]
    misses: Float[Array, "levels n"]
    """Each output less its level's sum of GPs, or NaN: the lower levels' errors at those points."""
    noise: Noise | None
    site_noise: Float[Array, "levels n"] | None
    """The noise's variance in each point's mean."""

    @program("level")
    def predict(self, points: Float[Array, "m d"], level: int = -1) -> tuple[Array, Array]:
        """A level's mean and variance."""
        mean, variance, gain, floor = self._posterior(points, level)
        return mean, jnp.maximum(variance - jnp.sum(gain**2, axis=1), floor)

    @program("level")
    def joint(self, points: Float[Array, "m d"], level: int = -1) -> tuple[Array, Array]:
        """A level's mean and covariance."""
        mean, _, gain, floor = self._posterior(points, level)
        among = jax.vmap(process.joint, (0, None, None))(self.levels, points, points)[2]
        scales = loadings(self.rho)[level] ** 2 * self.levels.prior.variance
        covariance = jnp.sum(scales[:, None, None] * among, axis=0) - dot(gain, gain.T)
        return mean, covariance + floor * jnp.eye(len(points), dtype=mean.dtype)

    @program("level")
    def quantiles(
        self, points: Float[Array, "m d"], probabilities: Float[Array, " q"], level: int = -1
    ) -> Float[Array, "q m"]:
        """Those of a normal distribution."""
        mean, variance = self.predict(points, level)
        return mean[None, :] + jnp.outer(ndtri(probabilities), jnp.sqrt(variance))

    def log_sides(
        self, points: Float[Array, "m d"], value: Array, caution: float = 1.0
    ) -> Float[Array, "2 m"]:
        """Those of a normal distribution."""
        mean, variance = self.predict(points)
        score = (value - mean) / (caution * jnp.sqrt(variance))
        return log_ndtr(jnp.stack([score, -score]))

    @program("level")
    def sample(
        self, points: Array, normals: Float[Array, "count m"], uniforms: Array, level: int = -1
    ) -> Float[Array, "count m"]:
        """Joint draws. There is one model, so the uniforms decide nothing."""
        mean, covariance = self.joint(points, level)
        return process.draw(mean, covariance, normals)

    def leave_point_out(self) -> LeaveOneOut:
        """At each top-level point, with the runs of every level there left out."""
        return top_level_loo(self.residuals(), self.rho)

    def _posterior(self, points: Array, level: int) -> tuple[Array, Array, Array, Array]:
        """The mean of `sum_l P_l Z_l`, given the level's own outputs too; the sum's variance; a
        root of the covariance that those outputs explain; and the least variance.

        No lower GP has seen the level's points, so the sum alone would miss its runs.
        """
        weights, misses = loadings(self.rho)[level], self.misses[level]
        joint = jax.vmap(process.joint, (0, None, None))
        sites, seen = self.levels.x[level], ~jnp.isnan(misses)
        (mean, variance, across), (*_, among) = (
            joint(self.levels, at, sites) for at in (points, sites)
        )
        # In units of the prior variance, to which the rounding error is relative.
        scales = weights**2 * self.levels.prior.variance
        total, count = jnp.sum(scales), jnp.sum(seen, dtype=mean.dtype)
        across, among = (jnp.sum(scales[:, None, None] / total * c, 0) for c in (across, among))
        inverse_factor = process.whiten(among, seen, least_jitter(count))
        gain = dot(across, inverse_factor.T)
        mean = dot(weights, mean) + dot(gain, dot(inverse_factor, jnp.where(seen, misses, 0)))
        return mean, dot(weights**2, variance), jnp.sqrt(total) * gain, total * jitter(mean.dtype)

    @program()
    def residuals(self) -> Residuals:
        loo, misses = jax.vmap(process.leave_one_out)(self.levels), self.misses[-1]
        below = dot(top_weights(self.rho)[:-1] ** 2, self.at_design.variance[:-1, -1])
        unseen = LeaveOneOut(-jnp.nan_to_num(misses), jnp.where(jnp.isnan(misses), 0, below))
        signal = signal_share(loo, self.site_noise)
        return Residuals(
            x=self.levels.x, y=self.y, mask=self.levels.mask, loo=loo, signal=signal, unseen=unseen
        )


def at_design(level: Process, x: Float[Array, "levels n d"]) -> AtDesign:
    """One level's GP at all the design points."""
    correlations = level.prior.correlation(x.reshape(-1, x.shape[-1]), level.x)
    return AtDesign(*(part.reshape(x.shape[:2]) for part in process.update(level, correlations)))


def init(model: Model, dimension: int) -> Memory:
    """The memory before the first fit."""
    return Memory(warm=cold_start(model, dimension), noise=noise.no_noise(model, dimension))


@program()
def refit(model: Model, design: Design, memory: Memory) -> tuple[MultiLevel, Memory]:
    """Fit and condition each level, from the cheapest up.

    The top level is `sum_l P_l Z_l`, with independent GPs `Z_l` (Kimpton et al., section 3).
    Where a run has no partner, or a noisy one, the emulator of the level below stands in for it.
    """
    return noise.settled(partial(_fit_levels, model, design), memory, memory.noise, design)


def _fit_levels(model: Model, design: Design, memory: Memory) -> tuple[MultiLevel, Memory]:
    def next_level(
        lower: tuple[Array, Array], inputs: tuple[Array, Model, Design, Memory]
    ) -> tuple[tuple[Array, Array], tuple[MultiLevel, Memory]]:
        lower_mean, lower_spread = lower
        index, model, level, memory = inputs
        below = jnp.where(jnp.isnan(level.partner), lower_mean[index], level.partner)
        spread = output_spread(model, level.y, level.finished, lower_spread)
        data = LevelData(x=level.x, y=level.y, mask=level.finished, below=below, spread=spread)
        rows = level.replicates
        if rows is not None and model.noise is not None and memory.noise is not None:
            scatter = noise.scatter(model.noise, memory.noise, data.x, rows, data.mask, spread)
            data = data._replace(scatter=scatter)
        nugget = jitter(spread.dtype) * jnp.eye(len(below), dtype=spread.dtype)
        fit, warm = fit_level(model, data, nugget, memory.warm)
        learnt = None
        if rows is not None and model.noise is not None and fit.noise is not None:
            learnt = noise.relearn(model.noise, data.x, rows, data.mask, fit.noise, fit.loo)
        rho = fit.rho
        # A level with no results hands on the one below, and adds no doubt of its own.
        share = jnp.where(jnp.any(data.mask), 1, jnp.finfo(rho.dtype).eps)
        prior = fit.prior._replace(variance=share * fit.prior.variance)
        fitted = process.from_inverse_factor(
            prior, data.x, data.y - rho * below, data.mask, fit.inverse_factor
        )
        seen = at_design(fitted, design.x)
        mean = rho * lower_mean + process.trend(fitted.prior, design.x) + seen.shift
        # With noise the lower GPs have seen the partners, and no run is exact.
        misses = level.y - mean[index] if rows is None else jnp.full_like(level.y, jnp.nan)
        emulator = MultiLevel(
            levels=fitted,
            rho=rho,
            rho_variance=fit.rho_variance,
            at_design=seen,
            y=level.y,
            misses=misses,
            noise=learnt,
            site_noise=fit.noise,
        )
        return (mean, spread), (emulator, Memory(warm=warm, noise=learnt))

    nothing = (jnp.zeros_like(design.y), jnp.zeros((), design.y.dtype))
    inputs = (jnp.arange(len(design.y)), model, design, memory)
    return jax.lax.scan(next_level, nothing, inputs)[1]
