"""The distribution of the top level's output, as the inputs vary."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from jesloo._support.arrays import Floats
from jesloo._support.checks import numbers
from jesloo._support.compiling.programs import compiled
from jesloo._support.errors import InputError
from jesloo.emulators.outputs.array_emulator import ArrayEmulator
from jesloo.space.domain import systematic, unit_on_host
from jesloo.study.analysis.paths import (
    SEQUENCES,
    expansion,
    paths,
    sobol_sequences,
    with_interval,
    with_sampling_error,
)
from jesloo.study.planning.fitter import Fitter
from jesloo.study.records.store import Store

ROWS = 2048  # Of each sequence. An array has fewer, since each of its modes is sampled.
ARRAY_ROWS = 256
BLOCK_VALUES = 2**23

Statistic = Callable[[Floats], Floats]
"""A function that reduces the last axis, which runs over the points."""
Value = float | Floats


@dataclass(frozen=True, eq=False)
class _Sampled:
    coefficients: Floats
    """`(modes, 1 + samples, points)`."""
    modes: Floats
    rest: Floats
    shape: tuple[int, ...]
    seed: int

    def summary(self, statistic: Statistic) -> tuple[Value, tuple[Value, Value]]:
        """A statistic's estimate for each element, and its 95% interval."""
        rng, step = np.random.default_rng(self.seed), BLOCK_VALUES // self.coefficients[0].size
        blocks = []
        for start in range(0, len(self.rest), step):
            modes, rest = self.modes[:, start : start + step], self.rest[start : start + step]
            values = np.einsum("ksm,kj->sjm", self.coefficients, modes, optimize=True)
            values += rest[None, :, None]
            apart = statistic(values[0].reshape(len(rest), SEQUENCES, -1)).T
            blocks.append(with_interval(with_sampling_error(statistic(values), apart, rng)))
        value, low, high = (part.reshape(self.shape)[()] for part in np.concatenate(blocks).T)
        return value, (low, high)


@dataclass(frozen=True, eq=False)
class Propagation:
    """The output's distribution, over the inputs' and within any feasible region.

    Each interval is of 95%, from the emulator's uncertainty and the sampling error together. For an
    array, each figure has its shape. With noise, all are of the mean response.

    Attributes:
        output: The output's name.
        mean: The output's mean.
        mean_interval: Its ends.
        sd: The output's standard deviation.
        sd_interval: Its ends.
    """

    output: str
    mean: Value
    mean_interval: tuple[Value, Value]
    sd: Value
    sd_interval: tuple[Value, Value]
    _sampled: _Sampled = field(repr=False)

    def quantile(self, q: ArrayLike) -> Value:
        """The output below which lies the share `q`. For a far tail, use `Study.probability`."""
        return self._quantiles(q)[0]

    def quantile_interval(self, q: ArrayLike) -> tuple[Value, Value]:
        """The ends of its interval."""
        _, low, high = self._quantiles(q)
        return low, high

    def _quantiles(self, q: ArrayLike) -> list[Value]:
        shares = numbers("q", q)
        if not shares.size or not np.all((shares > 0) & (shares < 1)):
            raise InputError(f"q is {q!r}; use a share between 0 and 1, such as 0.95")

        def one(share: float) -> list[Value]:
            value, ends = self._sampled.summary(lambda y: np.quantile(y, share, axis=-1))
            return [value, *ends]

        found = np.moveaxis(np.array(list(map(one, shares.ravel()))), 1, 0)
        return [part.reshape((*shares.shape, *self._sampled.shape))[()] for part in found]

    def in_words(self) -> str:
        """A number's spread, as the report gives it."""
        offset = abs(float(self.mean)) / (float(self.sd) or np.inf)
        digits = 3 + int(min(np.log10(offset + 1), 12))  # Enough to show the spread about the mean.
        low, high = np.asarray(self.quantile([0.05, 0.95]))
        mean, sd = (
            f"{value:.{count}g} ({ends[0]:.{count}g} to {ends[1]:.{count}g})"
            for value, ends, count in (
                (self.mean, self.mean_interval, digits),
                (self.sd, self.sd_interval, 3),
            )
        )
        return (
            f"Its mean is {mean}, and its standard deviation {sd}, with 95% intervals. Nine times"
            f" in ten it lies between {low:.{digits}g} and {high:.{digits}g}."
        )


def propagation_of(fitter: Fitter, output: int, seed: int) -> Propagation:
    """The estimates are those of the emulator's mean, and the intervals those of its samples."""
    rng, shape = np.random.default_rng(seed), fitter.ledger.outputs[output].shape
    channels, modes, rest = expansion(fitter, output)
    points = _points(fitter.store, ARRAY_ROWS if shape else ROWS, rng)[:, None]
    coefficients = np.array([paths(fitter, each, points, rng)[..., 0] for each in channels])
    sampled = _Sampled(coefficients=coefficients, modes=modes, rest=rest, shape=shape, seed=seed)
    mean, (lowest, highest) = sampled.summary(lambda y: y.mean(axis=-1))
    sd, (least, most) = sampled.summary(lambda y: y.std(axis=-1))
    if isinstance(emulator := fitter.emulator(output), ArrayEmulator):
        with fitter.computing():  # The samples lack what the modes leave out.
            missed = np.sqrt(np.asarray(compiled(emulator.truncation)().variance)).reshape(shape)
        lowest, highest, most = lowest - missed, highest + missed, most + missed
    return Propagation(
        output=fitter.ledger.outputs[output].name,
        mean=mean,
        mean_interval=(lowest, highest),
        sd=sd,
        sd_interval=(np.maximum(least, 0), most),
        _sampled=sampled,
    )


def _points(store: Store, rows: int, rng: np.random.Generator) -> Floats:
    """Independent stretches of points, end to end. In a region, they are from the pool."""
    space, domain = store.space, store.domain
    if store.region is None:
        shares = sobol_sequences(space.dimension, rows, rng)
        return space.at_shares(shares.reshape(-1, space.dimension))
    stretches = np.split(np.asarray(domain.pool), SEQUENCES)
    chosen = [each[systematic(np.exp(domain.log_weight(each)), rows)] for each in stretches]
    return unit_on_host(domain, np.vstack(chosen))
