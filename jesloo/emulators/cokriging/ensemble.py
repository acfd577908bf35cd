"""The default emulator: a mixture over samples of the parameters, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jaxtyping import Array, Float

from jesloo.emulators.cokriging.kernel import axes_of, encoded
from jesloo.emulators.cokriging.lookahead import Ahead, MemberOutlook, believing
from jesloo.emulators.cokriging.member import Member, variance_left
from jesloo.emulators.cokriging.observations import in_doubt
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.hierarchy import Level
from jesloo.emulators.interface import UnitEmulator, within
from jesloo.emulators.points import pooled
from jesloo.emulators.residuals import Residuals
from jesloo.emulators.runs import Runs
from jesloo.gp.hyperparameters import Hyperparameters
from jesloo.gp.linalg import dot, draw
from jesloo.gp.posterior import LeaveOneOut

BISECTIONS = 50
FAR = 1e3  # On a modelled scale, where the runs lie from 0 to 1.
# The deviation of the true error's log about the samples', were they all to agree.
LEAST_SPREAD = 0.3

Result = TypeVar("Result")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Ensemble(UnitEmulator):
    """The default emulator: samples of a co-kriging model, each conditioned on every run.

    Each level's row of `xs` holds the runs of all levels, and `masks` marks its own.
    `hyperparameters` sum up the samples' stationary terms. The model also has trends and learnt
    directions, and may warp the inputs and the outputs.
    """

    members: Member
    shares: Float[Array, " samples"]
    """Equal for those that count, which come first, and zero for the others."""
    weights: Float[Array, " samples"]
    """Each one's part in the prediction."""
    chains: Any = None

    @property
    def memory(self) -> object:
        return self.chains

    @property
    def choices(self) -> tuple[int, ...]:
        return tuple(self.members.choices) or (0,) * self.dimension

    @property
    def hyperparameters(self) -> Hyperparameters:
        members, first = self.members, jnp.asarray(axes_of(self.choices, self.dimension))
        centre, unit = members.centre[:, None], members.unit[:, None]
        slope, average = unit * members.scale.slope(centre), partial(dot, self.shares)
        kernel = jax.tree.map(lambda part: part[0], members.params.get("kernel"))
        return Hyperparameters(
            lengthscales=1
            / self._closeness()[:, jnp.searchsorted(first, jnp.arange(self.dimension))],
            variance=average((slope * members.params["deviation"]) ** 2),
            noise=average(slope**2 * members.params["nugget"]),
            mean=average(members.scale.output(centre)),
            **{} if kernel is None else {"kernel": kernel.choosing(kernel.choice[:, 0]).chosen()},
        )

    def stretched(self, points: Float[Array, "m d"], index: Array) -> Array:
        closeness = self._closeness()[index]
        return encoded(points, self.choices) * (closeness / jnp.max(closeness))[None]

    def outlook(self, runs: Runs, reference: Float[Array, "r d"], uniform: Array) -> MemberOutlook:
        member = jax.tree.map(lambda part: part[self.drawn(uniform)], self.members)
        points = pooled(runs, self.noise is not None)
        take_in = partial(believing, member, self.noise, points, None)
        member = jax.lax.cond(jnp.any(runs.taken & ~runs.mask), take_in, lambda: member)
        whitened = member.whitened(prior := member.prior(reference, len(self.rho) - 1))
        # The factor is triangular and the finished runs come first, so their columns are as before.
        so_far = jnp.where(points.finished[None], whitened, 0)
        now, later = (variance_left(prior.variance, at, member.jitter) for at in (so_far, whitened))
        ahead = Ahead(member, self.noise, prior.sites, whitened, now)
        return MemberOutlook(reference, self.predict(reference)[1], later / now, ahead)

    @jax.jit
    def with_pending(self, runs: Runs) -> Self:
        """Every sample believes the mixture's mean, so that they also agree at a pending point."""
        points = pooled(runs, self.noise is not None)
        each = self._each(
            lambda own: own.scale.of(points.level).output(own.predict(points.x, points.level)[0])
        )
        believe = partial(
            believing, noise=self.noise, points=points, outputs=dot(self.weights, each)
        )
        members, top = self._each(believe), points.level == len(self.rho) - 1
        # More top-level runs also leave less in doubt.
        now, later = (
            in_doubt(jnp.sum(top & rows, dtype=each.dtype))
            for rows in (points.finished, points.taken)
        )
        caution = jnp.sqrt(1 + (members.caution**2 - 1) * later / jnp.where(now > 0, now, 1))
        return replace(self, members=members._replace(caution=caution), points=points)

    def moments(self, points: Float[Array, "m d"], index: int | Array = -1) -> tuple[Array, Array]:
        """Each sample's median and variance, for a level by its index."""
        index %= len(self.rho)
        return self._each(lambda own: own.scale.of(index).moments(*own.predict(points, index)))

    def predict_near(self, points: Float[Array, "m d"], value: Array) -> tuple[Array, Array]:
        """The top level's moments, with each sample's scale straightened at a value; or NaN, none.

        A normal with these has about the right chance of passing that value, however skewed.
        """
        scales, means, variances = self._modelled(points, -1)
        t = jax.vmap(Scale.modelled, (0, None))(scales, value)
        is_reached, t = jnp.isfinite(t)[:, None], jnp.where(jnp.isfinite(t), t, 0)
        slopes, anchors = scales.slope(t)[:, None], scales.output(t)[:, None]
        straight = (anchors + slopes * (means - t[:, None]), slopes**2 * variances)
        pairs = zip(straight, jax.vmap(Scale.moments)(scales, means, variances), strict=True)
        mean, variance = self._mixed(*(jnp.where(is_reached, *pair) for pair in pairs))
        return within(self.bounds, mean), variance

    def estimated_error(self, points: Float[Array, "m d"]) -> tuple[Array, Array]:
        """If sample `k` is right, its square is `mean(v_k + (m_k - m)^2)`. Logs are averaged."""
        means, variances = self.moments(points)
        squares = jnp.mean(
            variances + (means - self._mixed(means, variances)[0][None]) ** 2, axis=1
        )
        logs = jnp.log(jnp.maximum(squares, jnp.finfo(squares.dtype).tiny)) / 2
        typical = dot(self.shares, logs)
        return jnp.exp(typical), jnp.sqrt(LEAST_SPREAD**2 + dot(self.shares, (logs - typical) ** 2))

    @partial(jax.jit, static_argnames="level")
    def quantiles(
        self, points: Float[Array, "m d"], probabilities: Float[Array, " q"], level: Level = None
    ) -> Float[Array, "q m"]:
        """The `y` at which `sum share_k Phi((t_k(y) - m_k) / s_k)` is each one, by bisection."""
        scales, means, variances = self._modelled(points, self.index_of(level))
        means, deviations = means[:, None], jnp.sqrt(variances)[:, None]
        each = jax.vmap(Scale.output)(
            scales, means + deviations * ndtri(probabilities)[None, :, None]
        )

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            t = jax.vmap(Scale.modelled, (0, None))(scales, middle)
            # An output past the end of a sample's scale has all of that sample on one side.
            below = jnp.where(jnp.isnan(t), middle[None] > each, ndtr((t - means) / deviations))
            short = jnp.sum(self.shares[:, None, None] * below, axis=0) < probabilities[:, None]
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        ends = (jnp.min(each, axis=0), jnp.max(each, axis=0))
        return within(self.bounds, jax.lax.fori_loop(0, BISECTIONS, halve, ends)[0])

    def log_cdf_and_sf(
        self, points: Float[Array, "m d"], value: Array, caution: float = 1.0
    ) -> Float[Array, "2 m"]:
        """The logs of `sum share_k Phi(+-(t_k(value) - m_k) / (caution s_k))`."""
        scales, means, variances = self._modelled(points, -1)
        t = jax.vmap(Scale.modelled, (0, None))(scales, value)
        t = jnp.where(jnp.isfinite(t), t, jnp.where(value > scales.low, FAR, -FAR))
        scores = self._reachable((t[:, None] - means) / (caution * jnp.sqrt(variances)), value)
        logs = log_ndtr(jnp.stack([scores, -scores]))
        return jax.nn.logsumexp(logs + jnp.log(self.shares)[None, :, None], axis=1)

    @partial(jax.jit, static_argnames="level")
    def sample(
        self, points: Array, normals: Float[Array, "count m"], uniforms: Array, level: Level = None
    ) -> Float[Array, "count m"]:
        """Joint draws. Each comes from the sample that its entry of `uniforms` selects."""
        index = self.index_of(level)

        def draws(own: Member) -> Array:
            mean, variance = own.predict(points, index)
            among = own.covariance(points, points, index, index)
            among += jnp.diag(jnp.maximum(variance - jnp.diagonal(among), 0))
            return own.scale.of(index).output(draw(mean, among, normals))

        return within(
            self.bounds, self._each(draws)[self.drawn(uniforms), jnp.arange(len(uniforms))]
        )

    def drawn(self, uniforms: Array) -> Array:
        """The sample that each draw from the uniform on (0, 1) selects, by its index."""
        return jnp.searchsorted(jnp.cumsum(self.shares)[:-1], uniforms, method="compare_all")

    @jax.jit
    def residuals(self) -> Residuals:
        loo, noise = self._left_out(lambda own: own.loo)
        by_level = partial(self._by_level, self.points.finished)
        variance = jnp.where(self.masks, loo.variance[None], 1)
        return self.residuals_from(LeaveOneOut(by_level(loo.error), variance), by_level(noise))

    @jax.jit
    def leave_point_out(self) -> LeaveOneOut:
        """The error at each top-level run, with every level's runs at that point left out."""
        loo = self._left_out(lambda own: own.leave_point_out(self.points.finished))[0]
        top = self.masks[-1]
        return LeaveOneOut(jnp.where(top, loo.error, 0), jnp.where(top, loo.variance, 1))

    def _predict(self, points: Array, index: int | Array) -> tuple[Array, Array]:
        return self._mixed(*self.moments(points, index))

    def _covariance(self, a: Array, b: Array, ours: int | Array, theirs: int | Array) -> Array:
        def one(own: Member) -> tuple[Array, Array, Array]:
            scales, at = own.scale.of(ours), (own.predict(a, ours), own.predict(b, theirs))
            # The levels' scales differ only in their origins and widths.
            among = scales.covariance(*at, own.covariance(a, b, ours, theirs))
            among *= own.scale.width[theirs] / scales.width
            return among, scales.output(at[0][0]), own.scale.of(theirs).output(at[1][0])

        among, *means = self._each(one)
        left, right = (each - self._mixed(each, each)[0][None] for each in means)
        return jnp.sum(self.shares[:, None, None] * among, axis=0) + dot(
            left.T * self.shares[None], right
        )

    def _left_out(self, method: Callable[[Member], LeaveOneOut]) -> tuple[LeaveOneOut, Array]:
        """The mixture's errors and their noise, from each sample's standardised ones."""

        def one(own: Member) -> tuple[Array, Array, Array]:
            loo, level = method(own), self.points.level
            mean = own.centre + own.unit * (own.t + loo.error)
            mean, variance = own.scale.of(level).moments(mean, own.unit**2 * loo.variance)
            return (
                mean,
                variance,
                variance * (own.noise + own.params["nugget"][level]) / loo.variance,
            )

        means, variances, noises = self._each(one)
        mean, variance = self._mixed(means, variances)
        return LeaveOneOut(mean - self.points.y, variance), dot(self.shares, noises)

    def _modelled(self, points: Array, index: int | Array) -> tuple[Scale, Array, Array]:
        """Each sample's scale, and its mean and variance on that."""
        index %= len(self.rho)
        return self._each(lambda own: (own.scale.of(index), *own.predict(points, index)))

    def _closeness(self) -> Float[Array, "levels f"]:
        """One over the length scale along each encoded input, with the directions' part."""
        p = self.members.params
        squares = p["axes"] ** 2 + jnp.sum((p["directions"] * p["ridges"][:, :, None]) ** 2, axis=3)
        return jnp.exp(jnp.sum(self.shares[:, None, None] * jnp.log(squares), axis=0) / 2)

    def _mixed(self, means: Array, variances: Array) -> tuple[Array, Array]:
        return mixed(self.shares, self.weights, means, variances)

    def _each(self, function: Callable[[Member], Result]) -> Result:
        return over_samples(function, self.members, self.shares > 0)


def over_samples(function: Callable[[Any], Result], stack: Any, counts: Array) -> Result:
    """Like `vmap`. A sample that does not count costs nothing, and repeats the last result."""
    function = jax.jit(function)  # So that it is traced once.

    def of(index: Array | int) -> Result:
        return function(jax.tree.map(lambda part: part[index], stack))

    def one(last: Result, index: Array) -> tuple[Result, Result]:
        found = jax.lax.cond(counts[index] | (index == 0), lambda: of(index), lambda: last)
        return found, found

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: of(0)))
    return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), blank, jnp.arange(len(counts)))[1]


def mixed(shares: Array, weights: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """The prediction, `m = sum weight_k m_k`, and its error, `sum share_k (v_k + (m_k - m)^2)`."""
    mean = means[0] + dot(weights, means - means[:1])  # Exact where they agree.
    return mean, dot(shares, variances + (means - mean[None]) ** 2)
