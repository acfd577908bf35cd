"""What every emulator offers, with the defaults that follow for a Gaussian one."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from jesloo._support.errors import InputError
from jesloo.emulators.hierarchy import MATCHED, Level, checked_level, top_weights, unless_absent
from jesloo.emulators.noise import Noise, signal_share
from jesloo.emulators.outlook import Outlook
from jesloo.emulators.points import Points
from jesloo.emulators.residuals import Evidence, Residuals, top_level_loo
from jesloo.emulators.runs import Runs
from jesloo.gp.hyperparameters import Hyperparameters
from jesloo.gp.linalg import draw, jitter
from jesloo.gp.posterior import LeaveOneOut
from jesloo.gp.rows import checked_points

CERTAIN = 1e3  # A standard score.
BLOCK = 128  # Means are taken at so many points at a time, whose covariances stay in a CPU's cache.
# Plain LOO errors overstate an adaptive design's error, and get this weight in its estimate.
LOO_WEIGHT = 0.15
FEW_RESIDUALS = 3  # They may all be small by chance. With so many to spare, it is doubled.
NO_LOO = "this needs leave-one-out errors, and the model's emulator has no loo"

Bounds = Float[Array, "2"] | None
"""The least and the greatest value that an output can take, if either is known."""


def within(bounds: Bounds, values: Array) -> Array:
    """The nearest values that an output can take."""
    return values if bounds is None else jnp.clip(values, bounds[0], bounds[1])


@dataclass(frozen=True, eq=False)
class UnitEmulator(ABC):
    """A fitted multi-level emulator on the unit cube. It is a pytree.

    A level counts from 1, and may be traced; None is the top. Each array has a row for each
    level, so level `l`'s points are `xs[l - 1][masks[l - 1]]`.

    Attributes:
        rho: The factor on the level below; zero on the first level.
        rho_variance: The variance of that estimate; zero if it was given.
        bounds: If given, no mean, quantile or draw leaves them.
    """

    rho: Float[Array, " levels"]
    rho_variance: Float[Array, " levels"]
    noise: Noise | None
    points: Points
    bounds: Bounds = field(default=None, kw_only=True)

    @property
    def xs(self) -> Float[Array, "levels n d"]:
        """The design points, padded."""
        return jnp.broadcast_to(self.points.x, (len(self.rho), *self.points.x.shape[-2:]))

    @property
    def ys(self) -> Float[Array, "levels n"]:
        """The values that were fitted there, as the function that fits this emulator takes them."""
        return self._by_level(self.points.finished, self.points.y)

    @property
    def masks(self) -> Bool[Array, "levels n"]:
        """Which rows have results."""
        return self._by_level(self.points.finished, self.points.finished)

    @property
    def pending(self) -> Bool[Array, "levels n"]:
        """Which rows have been chosen and have no result, failed runs included."""
        return self._by_level(self.points.taken, ~self.points.finished)

    @property
    def counts(self) -> Float[Array, "levels n"]:
        """How many runs each row's point has on its level, pending ones included."""
        points = self.points
        runs = jnp.ones_like(points.y) if points.replicates is None else points.replicates.runs
        return self._by_level(points.taken, runs)

    @property
    @abstractmethod
    def hyperparameters(self) -> Hyperparameters:
        """A stack: `hyperparameters[l - 1]` is the GP of what level `l` adds to the one below."""

    @property
    @abstractmethod
    def memory(self) -> object:
        """What the next fit goes on from."""

    @property
    def dimension(self) -> int:
        """The number of inputs."""
        return self.points.x.shape[-1]

    @property
    def choices(self) -> tuple[int, ...]:
        """How many choices each input has; zero for a number."""
        return (0,) * self.dimension

    def predict(
        self, points: ArrayLike, level: Level = None
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """A level's mean and variance at `(m, d)` points. The variance leaves out any noise."""
        points = checked_points(points, self.dimension)
        return self._checked_predict(points, checked_level(level, len(self.rho)))

    def mean(self, points: ArrayLike, level: Level = None) -> Float[Array, " m"]:
        """The first of `predict`'s results. It takes a fraction of the time."""
        points = checked_points(points, self.dimension)
        return self._checked_mean(points, checked_level(level, len(self.rho)))

    def covariance(
        self, a: ArrayLike, b: ArrayLike, levels: tuple[Level, Level] = (None, None)
    ) -> Float[Array, "m k"]:
        """The covariance of the first of `levels` at the points `a` with the second at `b`."""
        if not isinstance(levels, tuple | list) or len(levels) != 2:
            raise InputError(f"levels is {levels!r}; give a pair, such as (None, 1)")
        a, b = checked_points(a, self.dimension, "a"), checked_points(b, self.dimension, "b")
        return self._checked_covariance(a, b, *(checked_level(at, len(self.rho)) for at in levels))

    def loo(self) -> LeaveOneOut:
        """At each row, the error and the variance given the level's other runs and those below."""
        if (residuals := self.residuals()) is None:
            raise InputError(NO_LOO)
        return residuals.loo

    def noise_variance(self, points: Float[Array, "m d"], level: Level = None) -> Array:
        """The variance of one run about a level's mean response."""
        if self.noise is None:
            return jnp.zeros_like(points[:, 0])
        return self.noise.of(self.index_of(level)).at(points)

    def index_of(self, level: Level) -> int | Array:
        """A level's row."""
        return len(self.rho) - 1 if level is None else level - 1

    @abstractmethod
    def with_pending(self, runs: Runs) -> Self:
        """The emulator as if each run without a result had given its predicted mean.

        This is the kriging believer (Ginsbourger, Le Riche and Carraro, 2010). The runs are those
        that were fitted, with any number of pending ones added.
        """

    def outlook(self, runs: Runs, reference: Float[Array, "r d"], uniform: Array) -> Outlook:
        """What follows the pending runs. A mixture may use the model that `uniform` selects."""
        now, ahead = self.predict(reference)[1], self.with_pending(runs)
        return Outlook(reference, now, ahead.predict(reference)[1] / now, ahead)

    @partial(jax.jit, static_argnames="level")
    def joint(self, points: Float[Array, "m d"], level: Level = None) -> tuple[Array, Array]:
        """A level's mean, and its covariance, whose diagonal is no less than `predict` gives."""
        mean, variance = self.predict(points, level)
        among = self.covariance(points, points, (level, level))
        floor = jnp.maximum(variance - jnp.diagonal(among), 0) + jitter(mean.dtype) * variance
        return mean, among + jnp.diag(floor)

    @partial(jax.jit, static_argnames="level")
    def quantiles(
        self, points: Float[Array, "m d"], probabilities: Float[Array, " q"], level: Level = None
    ) -> Float[Array, "q m"]:
        """A level's quantiles, with a row for each probability."""
        mean, variance = replace(self, bounds=None).predict(points, level)
        return within(self.bounds, mean[None] + jnp.outer(ndtri(probabilities), jnp.sqrt(variance)))

    def log_cdf_and_sf(
        self, points: Float[Array, "m d"], value: Array, caution: float = 1.0
    ) -> Float[Array, "2 m"]:
        """The logs of the chances that the top level is below a value, and above it.

        `caution` is a factor on the deviations.
        """
        mean, variance = replace(self, bounds=None).predict(points)
        score = self._reachable((value - mean) / (caution * jnp.sqrt(variance)), value)
        return log_ndtr(jnp.stack([score, -score]))

    @partial(jax.jit, static_argnames="level")
    def sample(
        self, points: Array, normals: Float[Array, "count m"], uniforms: Array, level: Level = None
    ) -> Float[Array, "count m"]:
        """A joint draw of a level for each row of `normals`. A mixture also takes a uniform."""
        mean, covariance = replace(self, bounds=None).joint(points, level)
        return within(self.bounds, draw(mean, covariance, normals))

    def predict_near(self, points: Float[Array, "m d"], value: Array) -> tuple[Array, Array]:
        """The moments of a normal that has about the top level's chance of passing a value."""
        return self.predict(points)

    def stretched(self, points: Float[Array, "m d"], index: Array) -> Array:
        """Points in coordinates in which a level varies about alike along each."""
        return points

    @abstractmethod
    def residuals(self) -> Residuals | None:
        """Each level's LOO errors, with the points that they belong to; None if it has none."""

    def residuals_from(self, loo: LeaveOneOut, noise: Array | None) -> Residuals:
        weights = top_weights(jnp.nan_to_num(self.rho, nan=1))
        y = self._by_level(self.points.finished, self.points.y)
        return Residuals(self.xs, y, self.masks, loo, signal_share(loo, noise), weights)

    def leave_point_out(self) -> LeaveOneOut | None:
        """The top level's errors, with every level's run at each of its points left out."""
        return None if (residuals := self.residuals()) is None else top_level_loo(residuals)

    def top_level_errors(self, others: str) -> LeaveOneOut:
        """The top level's error when each row is left out, up to a factor for each level."""
        return self.loo()

    def estimated_error(self, points: Array, evidence: Evidence) -> Float[Array, ""]:
        """The top level's root mean squared error over some points."""
        error = jnp.sqrt(evidence.corrected ** (1 - LOO_WEIGHT) * evidence.loo**LOO_WEIGHT)
        return error * (1 + (FEW_RESIDUALS / jnp.maximum(evidence.top_results - MATCHED, 2)) ** 2)

    def _by_level(self, marked: Array, values: Array) -> Array:
        """The values in each level's marked rows, and zero elsewhere."""
        level, marked, values = map(jnp.atleast_2d, (self.points.level, marked, values))
        is_own = level == jnp.arange(len(self.rho), dtype=level.dtype)[:, None]
        return jnp.where(is_own & marked, values, jnp.zeros_like(values))

    def _reachable(self, scores: Array, value: Array) -> Array:
        """A value's standard scores, or certainty if it is at a bound or past it."""
        if self.bounds is None:
            return scores
        is_inside = (value > self.bounds[0]) & (value < self.bounds[1])
        return jnp.where(is_inside, scores, jnp.where(value > self.bounds[0], CERTAIN, -CERTAIN))

    @abstractmethod
    def _predict(self, points: Array, index: int | Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def _covariance(self, a: Array, b: Array, ours: int | Array, theirs: int | Array) -> Array: ...

    @jax.jit
    def _checked_predict(self, points: Array, level: Level) -> tuple[Array, Array]:
        mean, variance = self._predict(points.astype(self.rho.dtype), self.index_of(level))
        return unless_absent((within(self.bounds, mean), variance), len(self.rho), level)

    @jax.jit
    def _checked_mean(self, points: Array, level: Level) -> Array:
        """JAX drops all that only the variance needs."""
        count = points.shape[0]
        if not isinstance(count, int) or count <= BLOCK:  # `jax.export` may leave a size free.
            return self._checked_predict(points, level)[0]
        padded = jnp.pad(points, ((0, -count % BLOCK), (0, 0)), "edge")
        blocks = padded.reshape(-1, BLOCK, points.shape[1])
        means = jax.lax.map(lambda block: self._checked_predict(block, level)[0], blocks)
        return means.ravel()[:count]

    @jax.jit
    def _checked_covariance(self, a: Array, b: Array, ours: Level, theirs: Level) -> Array:
        a, b = a.astype(self.rho.dtype), b.astype(self.rho.dtype)
        covariance = self._covariance(a, b, self.index_of(ours), self.index_of(theirs))
        return unless_absent(covariance, len(self.rho), ours, theirs)
