"""An array's emulator: its modes' emulators, carried back to its elements."""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jesloo.emulators.hierarchy import Level
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.outputs.basis import Basis
from jesloo.emulators.outputs.channels import Bases, channel, over_channels
from jesloo.emulators.outputs.fitting import PROBES, Fits, Fitted
from jesloo.gp.linalg import dot
from jesloo.gp.sequence import kronecker
from jesloo.space.outputs import Outputs, channels_of


class Truncation(NamedTuple):
    """What the fitted modes leave out of one level, for each element."""

    mean: Float[Array, " size"]
    variance: Float[Array, " size"]
    """The truncation error's part in the variance of the mean response."""
    noise: Float[Array, " size"]
    """The part that is a stochastic simulator's noise instead."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ArrayEmulator:
    """On the unit cube. Each answer has the array's shape for its last axes.

    With the coefficients' means `m_k` and variances `v_k`, element `j` has the mean
    `truncation mean_j + sum_k m_k mode_kj`, and the variance `truncation_j + sum_k v_k mode_kj^2`.
    """

    coefficients: UnitEmulator
    """The coefficients' emulators, with a row for each mode."""
    fitted: Bool[Array, " k"]
    basis: Basis
    shape: tuple[int, ...] = field(metadata={"static": True})
    dimension: int = field(metadata={"static": True})

    @partial(jax.jit, static_argnames="level")
    def predict(self, points: Float[Array, "m d"], level: Level = None) -> tuple[Array, Array]:
        """A level's mean and variance."""
        means, variances = over_channels(
            lambda mode: mode.predict(points, level), self.fitted, self.coefficients
        )
        rest, modes = self.truncation(level), self.basis.modes
        return self._lifted(means, modes, rest.mean), self._lifted(
            variances, modes**2, rest.variance
        )

    @partial(jax.jit, static_argnames="level")
    def joint(self, points: Float[Array, "m d"], level: Level = None) -> tuple[Array, Array]:
        """A level's mean, and each element's covariance among the points."""
        means, covariances = over_channels(
            lambda mode: mode.joint(points, level), self.fitted, self.coefficients
        )
        rest, modes = self.truncation(level), self.basis.modes
        alone = (
            jnp.eye(points.shape[0], dtype=points.dtype)[:, :, None] * rest.variance[None, None, :]
        )
        return self._lifted(means, modes, rest.mean), self._lifted(covariances, modes**2, alone)

    @partial(jax.jit, static_argnames="level")
    def quantiles(
        self, points: Float[Array, "m d"], probabilities: Float[Array, " q"], level: Level = None
    ) -> Array:
        """Normal quantiles, as each element is a sum over many modes."""
        mean, variance = self.predict(points, level)
        return jax.vmap(lambda z: mean + z * jnp.sqrt(variance))(ndtri(probabilities))

    @partial(jax.jit, static_argnames=("count", "level"))
    def draws(
        self, key: Array, points: Float[Array, "m d"], count: int, level: Level = None
    ) -> Array:
        """Joint draws. The truncation error is drawn for each point and element on its own."""
        keys, rest = jax.random.split(key, len(self.fitted) + 1), self.truncation(level)
        drawn = over_channels(
            lambda mode, key: draws_of(mode, key, points, count, level),
            self.fitted,
            self.coefficients,
            keys[1:],
        )
        normals = jax.random.normal(keys[0], (count, points.shape[0], len(rest.mean)), points.dtype)
        missed = rest.mean[None, None, :] + jnp.sqrt(rest.variance)[None, None, :] * normals
        return self._lifted(drawn, self.basis.modes, missed)

    @partial(jax.jit, static_argnames="level")
    def noise_variance(self, points: Float[Array, "m d"], level: Level = None) -> Array:
        """The variance of one run about the mean response."""
        noises = self._noises(points, level)
        return self._lifted(noises, self.basis.modes**2, self.truncation(level).noise)

    @partial(jax.jit, static_argnames="level")
    def truncation(self, level: Level = None) -> Truncation:
        """A mode that was not fitted is predicted by its mean over the level's runs.

        What is left out is taken to be as much noise as the noisiest fitted mode is. But the noise
        that has entered the basis itself is an error in the mean response.
        """
        index = -1 if level is None else level - 1
        basis, spread = self.basis, self.basis.variance[index]
        squares = basis.leftover[index] + dot(jnp.where(self.fitted, 0, spread), basis.modes**2)
        probes = jnp.asarray(kronecker(PROBES, self.dimension), spread.dtype)
        shares = jnp.mean(self._noises(probes, level), axis=1) / jnp.where(spread > 0, spread, 1)
        share = jnp.minimum(jnp.max(shares), 1 - basis.mean_leverage[index])
        return Truncation(
            mean=basis.centre[index]
            + dot(jnp.where(self.fitted, 0, basis.mean[index]), basis.modes),
            variance=(1 - share) * squares,
            noise=share * squares,
        )

    def _noises(self, points: Array, level: Level) -> Float[Array, "k m"]:
        each = jax.vmap(lambda mode: mode.noise_variance(points, level))(self.coefficients)
        return jnp.where(self.fitted[:, None], each, 0)

    def _lifted(self, values: Array, modes: Array, rest: Array) -> Array:
        """`rest + sum_k values_k modes_k`, over the fitted modes."""
        values = jnp.moveaxis(values, 0, -1)
        total = dot(jnp.where(jnp.broadcast_to(self.fitted, values.shape), values, 0), modes)
        return (total + jnp.broadcast_to(rest, total.shape)).reshape(*total.shape[:-1], *self.shape)


OutputEmulator = UnitEmulator | ArrayEmulator


@partial(jax.jit, static_argnames=("outputs", "index", "dimension"))
def output_emulator(
    outputs: Outputs, index: int, fits: Fits[Fitted], bases: Bases, dimension: int
) -> OutputEmulator:
    """One output's emulator, from those of all the channels."""
    own, basis = channels_of(outputs, index), bases[index]
    if basis is None:
        return channel(fits.emulators, own.start)
    return ArrayEmulator(
        coefficients=channel(fits.emulators, own),
        fitted=fits.fitted[own],
        basis=basis,
        shape=outputs[index].shape,
        dimension=dimension,
    )


def draws_of(
    emulator: OutputEmulator, key: Array, points: Float[Array, "m d"], count: int, level: Level
) -> Array:
    """`count` joint draws of the mean response."""
    if isinstance(emulator, ArrayEmulator):
        return emulator.draws(key, points, count, level)
    normals = jax.random.normal(key, (count, points.shape[0]), points.dtype)
    uniforms = jax.random.uniform(jax.random.fold_in(key, 1), (count,), points.dtype)
    return emulator.sample(points, normals, uniforms, level)
