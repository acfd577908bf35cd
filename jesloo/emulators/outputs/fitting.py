"""A model of several outputs: its fit to each channel, and how much each one's error counts."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jesloo._support.arrays import in_precision
from jesloo.emulators.assumptions import TRANSFORMS
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.models import Model
from jesloo.emulators.outputs.channels import (
    Bases,
    Channels,
    Column,
    channel,
    chosen,
    over_channels,
)
from jesloo.emulators.runs import Runs
from jesloo.gp.estimation import value_range
from jesloo.gp.linalg import ROUNDINGS
from jesloo.gp.sequence import kronecker

# Each new run turns an array's modes a little, and so moves all of its coefficients. Their
# hyperparameters are searched again once their range has moved by this share.
REFIT_TOLERANCE = 0.15
FITTING = 2**27  # Folded into the key, with the count of results. No pick has this number.
PROBES = 128  # The points at which a channel's range and error are taken.
# An array's modes are fitted until those left hold this share of its variance. That shows its
# error. More are then fitted, until those left would add only this share to the squared error.
FIRST_TAIL = 0.05
NEGLIGIBLE = 0.03


class Fits(NamedTuple):
    """An emulator for each channel."""

    emulators: UnitEmulator
    columns: Column
    bases: Bases
    fitted: Bool[Array, " channels"]
    """The others' emulators mean nothing."""
    log_importance: Float[Array, " channels"]
    """The log of what a unit of its variance counts for, less the greatest."""

    @property
    def steers(self) -> Bool[Array, " channels"]:
        return self.log_importance > -jnp.inf


class _Probe(NamedTuple):
    """A channel's top level over the space."""

    range: Float[Array, "*channels"]
    signal: Float[Array, "*channels"]
    """The variance of the predicted mean."""
    error: Float[Array, "*channels"]
    """The mean of the predicted variance."""

    @property
    def is_sound(self) -> Bool[Array, "*channels"]:
        return jnp.isfinite(self.signal + self.error)


@jax.jit
def fit_channels(
    model: Model, channels: Channels, key: Array, runs: Runs, memory: object
) -> tuple[Fits, object]:
    """Fit each channel that the top level gives, as far as an array's modes are worth it."""
    channels, assumed = in_precision(channels, runs.x.dtype), model.for_runs(runs)
    # The mean of noisy logs is not the log of the mean.
    may_log = (assumed.transform[0] == TRANSFORMS.index("auto")) & (not runs.noisy)
    columns, bases = channels.split(runs, may_log if model.rescales else None)
    # The highest level with results, which is not the last while an initial design is chosen.
    top, count = jnp.max(jnp.where(runs.mask, runs.level, 1)), len(columns.y)
    probes: Any = kronecker(PROBES, runs.x.shape[1]) if channels.probes is None else channels.probes
    is_mode, tail = np.array(channels.modes)[channels.output] > 0, None
    if is_mode.any():
        ones = jnp.ones_like(channels.weight[:1])
        tail = jnp.concatenate([ones if at is None else at.tail.at[0].set(1) for at in bases])

    @jax.jit  # So that it is traced once.
    def fit(key: Array, column: Column, tolerance: Array, memory: object) -> Any:
        given = replace(assumed, refit_tolerance=tolerance + 0 * assumed.rho)
        emulator = replace(model, assumptions=given).refit(key, own := column.of(runs), memory)
        return emulator, _probe(emulator, own, top, probes) if count > 1 else None

    def next_pass(number: Array, state: tuple[Array, Any]) -> tuple[Array, Any]:
        tried, found = state
        wanted = columns.gives[:, top - 1] & ~tried
        if tail is not None and found[1] is not None:
            wanted &= tail > jnp.where(number, _least_tail(channels, found[1]), FIRST_TAIL)
        return tried | wanted, over_channels(fit, wanted, *each, otherwise=found)

    tolerance = jnp.asarray(REFIT_TOLERANCE * is_mode, runs.x.dtype)
    key = jax.random.fold_in(key, FITTING + jnp.sum(runs.mask, dtype=jnp.int32))
    each = (jax.random.split(key, count), columns, tolerance, memory)
    shapes = jax.eval_shape(fit, *channel(each, 0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), shapes)
    state = (jnp.zeros(count, bool), blank)
    if tail is None or count == 1:
        tried, (emulators, found) = next_pass(jnp.int32(0), state)
    else:
        tried, (emulators, found) = jax.lax.fori_loop(0, 2, next_pass, state)
    if found is None:
        return Fits(emulators, columns, bases, tried, jnp.zeros(1, runs.x.dtype)), emulators.memory
    # A channel that was passed over keeps its memory, or borrows one.
    rows = jnp.where(tried, jnp.arange(count), jnp.argmax(tried))
    kept = channel(emulators.memory, rows) if memory is None else memory
    memory = chosen(tried, emulators.memory, kept)
    fitted = tried & found.is_sound  # One channel's failed fit does not stop the others.
    return Fits(emulators, columns, bases, fitted, _log_importance(channels, found, fitted)), memory


def _probe(emulator: UnitEmulator, runs: Runs, top: Array, points: Array) -> _Probe:
    """While the top level's results are all equal, the range is that of every level's."""
    mean, variance = emulator.predict(points)
    y, finished = runs.y, runs.mask
    rounding = ROUNDINGS * jnp.finfo(y.dtype).eps * jnp.nanmax(jnp.abs(y))
    own, everywhere = value_range(y, finished & (runs.level == top)), value_range(y, finished)
    extent = jnp.where(own > rounding, jnp.maximum(own, jnp.ptp(mean)), everywhere)
    return _Probe(jnp.where(extent > rounding, extent, 0), jnp.var(mean), jnp.mean(variance))


def _by_output(channels: Channels, values: Array, kept: Array) -> Float[Array, " channels"]:
    """For each channel, the sum over those of its output that are `kept`."""
    same = channels.output[:, None] == channels.output[None, :]
    return jnp.sum(jnp.where(same & kept[None, :], values[None, :], 0), axis=1)


def _least_tail(channels: Channels, probes: _Probe) -> Array:
    """The share of an array's variance that may be left out, given the error of its modes.

    Their harmonic mean counts, as one poor mode is no excuse in the elements that it leaves alone.
    """
    parts = (jnp.ones_like(probes.error), 1 / probes.error, probes.signal)
    count, precision, signal = (_by_output(channels, part, probes.is_sound) for part in parts)
    error = count**2 / jnp.where(precision > 0, precision, 1)
    return NEGLIGIBLE * error / jnp.maximum(error + signal, jnp.finfo(error.dtype).tiny)


def _log_importance(channels: Channels, probes: _Probe, fitted: Array) -> Array:
    """`weight / (range error)`: the slope of `sum weight error / range` in a squared error.

    An array's squared range and error are the sums of its coefficients'.
    A constant output has no error to remove. If no other is left, they all count alike.
    """
    squared_range = _by_output(channels, probes.range**2, fitted)
    steers = fitted & (channels.weight > 0) & (squared_range > 0)
    squared_error = jnp.maximum(
        _by_output(channels, probes.error, fitted), jnp.finfo(squared_range.dtype).tiny
    )
    logs = jnp.log(channels.weight) - (jnp.log(squared_range) + jnp.log(squared_error)) / 2
    logs = jnp.where(steers, logs, -jnp.inf)
    weighted = fitted & (channels.weight > 0)
    alike = jnp.where(jnp.where(jnp.any(weighted), weighted, fitted), 0, -jnp.inf)
    return jnp.where(jnp.any(steers), logs - jnp.max(logs), alike.astype(logs.dtype))
