"""The default emulator: a weighted mixture of a few co-kriging models, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Float

from jesloo.emulators.cokriging.component import kernel_of
from jesloo.emulators.cokriging.conditioning import Member
from jesloo.emulators.cokriging.lookahead import MemberOutlook, look_ahead
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.hierarchy import Level
from jesloo.emulators.interface import UnitEmulator, within
from jesloo.emulators.points import pooled
from jesloo.emulators.residuals import Evidence, Residuals
from jesloo.emulators.runs import Runs
from jesloo.gp.hyperparameters import Hyperparameters
from jesloo.gp.linalg import dot, draw
from jesloo.gp.posterior import LeaveOneOut

BISECTIONS = 50
MOST_BOLDNESS = 3.0
# Of the estimated error. `docs/diagnostics.md` says how these were fitted.
SCALE, DISAGREEMENT, LOO_FLATTERY = 0.4, 30.0, 1.8
CAUTION = 0.6  # It adds this share over the number of runs, as too small is the costlier mistake.
FAR = 1e3  # On a modelled scale, where the runs lie from 0 to 1.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ensemble(UnitEmulator):
    """The default emulator: a mixture of co-kriging models, which all levels' runs inform.

    Each level's row of `xs` holds the runs of all levels, and `masks` marks its own.
    `hyperparameters` are those of the stationary terms in the model with the greatest share.
    That model also has trends, and may warp the inputs and the outputs.
    """

    models: Member
    """A stack of the models."""
    shares: Float[Array, " models"]
    """The models' weights in the mixture."""
    widening: Float[Array, " models"]
    """The factor on each model's variance, since its hyperparameters are not really known."""
    warm: Any = None

    @property
    def memory(self) -> object:
        return self.warm

    @property
    def hyperparameters(self) -> Hyperparameters:
        model = jax.tree.map(lambda part: part[jnp.argmax(self.shares)], self.models)
        parts, units = model.parameters.components, model.units
        unit = units.unit * units.scale.slope(units.centre)
        return Hyperparameters(
            lengthscales=1
            / model.parameters.warp.features.by_input(parts.inverse_lengthscales[:, :-1]),
            variance=unit**2 * parts.variance,
            noise=unit**2 * model.parameters.nugget,
            mean=units.scale.output(units.centre),
            kernel=jax.vmap(kernel_of)(parts, model.kernels.chosen()),
        )

    @property
    def choices(self) -> tuple[int, ...]:
        return self.models.parameters.warp.features.choices

    def stretched(self, points: Float[Array, "m d"], index: Array) -> Array:
        parameters = self.models.parameters
        inverse = dot(self.shares, parameters.components.inverse_lengthscales[:, index, :-1])
        return parameters.warp.features.centred(points) * (inverse / jnp.max(inverse))[None, :]

    def outlook(self, runs: Runs, reference: Float[Array, "r d"], uniform: Array) -> MemberOutlook:
        """One model gives the share of the variance that a run removes; the mixture, its size."""
        model = jax.tree.map(lambda part: part[self.drawn(uniform)], self.models)
        ahead = look_ahead(model, self.noise, pooled(runs, self.noise is not None), reference)
        coming = jnp.sum(jnp.where(ahead.runs.finished[:, None], 0, ahead.reference**2), axis=0)
        return MemberOutlook(
            reference, self.predict(reference)[1], 1 - coming / ahead.variance, ahead
        )

    @jax.jit
    def with_pending(self, table: Runs) -> Self:
        """Every model believes the mixture's mean, so that they also agree at a pending point."""
        runs, levels = pooled(table, self.noise is not None), jnp.arange(len(self.rho))
        is_pending = runs.taken & ~runs.finished
        means = jax.lax.map(lambda index: self._predict(runs.x, index)[0], levels)
        expected = means[runs.level, jnp.arange(len(runs.x))]

        def believing(model: Member) -> Member:
            ahead = look_ahead(model, self.noise, runs, runs.x[:0])
            believed = model.units.standardised(expected, runs.level)
            # The mixture's mean may lie past the end of one model's scale.
            believed = jnp.where(jnp.isfinite(believed), believed, ahead.mean)
            t, factor = jnp.where(is_pending, believed, model.t), ahead.inverse_factor
            weights = model.weights.at[-1].set(dot(dot(factor, t), factor))
            return ahead.model._replace(weights=weights, inverse_factor=factor)

        return replace(self, models=jax.lax.map(believing, self.models), points=runs)

    def moments(self, points: Float[Array, "m d"], index: int | Array = -1) -> tuple[Array, Array]:
        """Each model's mean and variance, for a level by its index."""
        modelled = self._modelled(Member.predict, points, index)
        return self._in_users_units(*modelled)

    def predict_near(self, points: Float[Array, "m d"], value: Array) -> tuple[Array, Array]:
        """The top level's moments, with each model's scale straightened at a value; or NaN, none.

        A normal with these has about the right chance of passing that value, however skewed.
        """
        means, variances = self._modelled(Member.predict, points, -1)
        scales = self.models.units.scale
        t = jax.vmap(lambda scale: scale.modelled(value))(scales)
        is_reached, t = jnp.isfinite(t)[:, None], jnp.where(jnp.isfinite(t), t, 0)
        slopes, anchors = (jax.vmap(f)(scales, t)[:, None] for f in (Scale.slope, Scale.output))
        straight = (anchors + slopes * (means - t[:, None]), slopes**2 * variances)
        pairs = zip(straight, self._in_users_units(means, variances), strict=True)
        mean, variance = mixed(self.shares, *(jnp.where(is_reached, *pair) for pair in pairs))
        return within(self.bounds, mean), variance

    @property
    def boldness(self) -> Float[Array, " models"]:
        """A part of `widening`. A model far surer than the others owes that to its assumptions."""
        lead = self.shares / jnp.maximum(jnp.min(self.shares), jnp.finfo(self.shares.dtype).eps)
        return jnp.clip(lead, 1, MOST_BOLDNESS**3) ** (1 / 3)

    def estimated_error(self, points: Array, evidence: Evidence) -> Float[Array, ""]:
        """With few top-level runs, the best sign of it is how far the models disagree.

        With many, it is how far the nearby LOO errors exceed their variance, a factor `u`:

            error^2 = SCALE (own variance + DISAGREEMENT that of the means) (LOO_FLATTERY u)^density
        """
        means, variances = self.moments(points)
        own = jnp.mean(dot(self.shares, variances / self.widening[:, None]))
        between = jnp.mean(mixed(self.shares, means, 0 * variances)[1])
        # The LOO variances were widened for boldness, which the disagreement stands for here.
        excess = dot(self.shares, self.boldness) * evidence.corrected / evidence.variance
        squared = SCALE * (own + DISAGREEMENT * between)
        squared *= (LOO_FLATTERY * excess) ** evidence.density
        return jnp.sqrt(squared) * (1 + CAUTION / evidence.top_results)

    @partial(jax.jit, static_argnames="level")
    def quantiles(
        self, points: Float[Array, "m d"], probabilities: Float[Array, " q"], level: Level = None
    ) -> Float[Array, "q m"]:
        """The `y` at which `sum share_k Phi((t_k(y) - m_k) / s_k)` is each one, by bisection."""
        modelled = self._modelled(Member.predict, points, self.index_of(level))
        means, variances = (part[:, None] for part in modelled)
        scales, deviations = self.models.units.scale, jnp.sqrt(variances)
        normal = means + deviations * ndtri(probabilities)[None, :, None]
        each = jax.vmap(lambda scale, t: scale.output(t))(scales, normal)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            t = jax.vmap(lambda scale: scale.modelled(middle))(scales)
            # An output past the end of a model's scale has all of that model on one side.
            below = jnp.where(jnp.isnan(t), middle[None] > each, ndtr((t - means) / deviations))
            short = jnp.sum(self.shares[:, None, None] * below, axis=0) < probabilities[:, None]
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        ends = (jnp.min(each, axis=0), jnp.max(each, axis=0))
        return within(self.bounds, jax.lax.fori_loop(0, BISECTIONS, halve, ends)[0])

    def log_cdf_and_sf(
        self, points: Float[Array, "m d"], value: Array, caution: float = 1.0
    ) -> Float[Array, "2 m"]:
        """The logs of `sum share_k Phi(+-(t_k(value) - m_k) / (caution s_k))`."""
        means, variances = self._modelled(Member.predict, points, -1)
        scales = self.models.units.scale
        t = jax.vmap(lambda scale: scale.modelled(value))(scales)
        # A value past the end of a model's scale has all of that model on one side.
        t = jnp.where(jnp.isfinite(t), t, jnp.where(value > scales.low, FAR, -FAR))
        scores = self._reachable((t[:, None] - means) / (caution * jnp.sqrt(variances)), value)
        logs = log_ndtr(jnp.stack([scores, -scores]))
        return jax.nn.logsumexp(logs + jnp.log(self.shares)[None, :, None], axis=1)

    @partial(jax.jit, static_argnames="level")
    def sample(
        self,
        points: Float[Array, "m d"],
        normals: Float[Array, "count m"],
        uniforms: Float[Array, " count"],
        level: Level = None,
    ) -> Float[Array, "count m"]:
        """Joint draws. Each comes from the model that its entry of `uniforms` selects."""
        modelled = self._modelled(Member.joint, points, self.index_of(level))
        each = jax.lax.map(
            lambda model: model[0].output(draw(model[1], model[2], normals)),
            (self.models.units.scale, *modelled),
        )
        return within(self.bounds, each[self.drawn(uniforms), jnp.arange(len(uniforms))])

    def drawn(self, uniforms: Array) -> Array:
        """The model that each draw from the uniform on (0, 1) selects, by its index."""
        return jnp.searchsorted(jnp.cumsum(self.shares)[:-1], uniforms, method="compare_all")

    @jax.jit
    def residuals(self) -> Residuals:
        levels = jnp.arange(len(self.rho))
        return self.residuals_from(*jax.vmap(self._left_out, (1, 0))(self.models.loo, levels))

    @jax.jit
    def leave_point_out(self) -> LeaveOneOut:
        """The error at each top-level run, with every level's runs at that point left out."""
        each = jax.lax.map(lambda model: model.leave_point_out(self.points.finished), self.models)
        return self._left_out(each, jnp.asarray(len(self.rho) - 1))[0]

    def _in_users_units(self, means: Array, variances: Array) -> tuple[Array, Array]:
        return jax.vmap(Scale.moments)(self.models.units.scale, means, variances)

    def _predict(self, points: Array, index: int | Array) -> tuple[Array, Array]:
        return mixed(self.shares, *self.moments(points, index))

    def _covariance(self, a: Array, b: Array, ours: int | Array, theirs: int | Array) -> Array:
        def one(row: tuple[Member, Array]) -> Array:
            model, widening = row
            unit = model.units.unit
            return widening * unit[ours] * unit[theirs] * model.covariance(a, b, ours, theirs)

        def offsets(modelled: tuple[Array, Array]) -> Array:
            means, variances = self._in_users_units(*modelled)
            mean = mixed(self.shares, means, variances)[0]
            return jnp.sqrt(self.shares)[:, None] * (means - mean[None, :])

        at_a = self._modelled(Member.predict, a, ours)
        at_b = self._modelled(Member.predict, b, theirs)
        each = jax.lax.map(one, (self.models, self.widening))
        own = jax.vmap(Scale.covariance)(self.models.units.scale, at_a, at_b, each)
        between = dot(offsets(at_a).T, offsets(at_b))
        return jnp.sum(self.shares[:, None, None] * own, axis=0) + between

    def _left_out(self, loo: LeaveOneOut, level: Array) -> tuple[LeaveOneOut, Array]:
        """The mixture's LOO errors and their noise, from each model's standardised ones."""

        def one(model: Member, widening: Array, loo: LeaveOneOut) -> tuple[Array, ...]:
            units, noise = model.units, model.noise + model.parameters.nugget[level]
            variance = noise + widening * jnp.maximum(loo.variance - noise, 0)
            mean, spread = units.scale.moments(
                units.modelled(model.t + loo.error, level),
                units.unit[level] ** 2 * variance,
            )
            return mean, spread, spread * noise / variance

        means, variances, noises = jax.vmap(one)(self.models, self.widening, loo)
        mean, variance = mixed(self.shares, means, variances)
        own = self.masks[level]
        loo = LeaveOneOut(jnp.where(own, mean - self.points.y, 0), jnp.where(own, variance, 1))
        return loo, jnp.where(own, dot(self.shares, noises), 0)

    def _modelled(
        self,
        method: Callable[[Member, Array, int | Array], tuple[Array, Array]],
        points: Array,
        index: int | Array,
    ) -> tuple[Array, Array]:
        """Each model's `predict` or `joint`, widened, and on its own scale."""
        index %= len(self.rho)

        def one(row: tuple[Member, Array]) -> tuple[Array, Array]:
            model, widening = row
            (mean, variance), units = method(model, points, index), model.units
            return units.modelled(mean, index), widening * units.unit[index] ** 2 * variance

        return jax.lax.map(one, (self.models, self.widening))


def mixed(shares: Float[Array, " models"], means: Array, variances: Array) -> tuple[Array, Array]:
    """A mixture's mean, `m = sum share_k m_k`, and variance, `sum share_k (v_k + (m_k - m)^2)`."""
    mean = means[0] + dot(shares, means - means[:1])  # Exact where they agree.
    return mean, dot(shares, variances + (means - mean[None]) ** 2)
