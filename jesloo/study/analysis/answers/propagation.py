"""The distribution of the top level's output, as the inputs vary."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jesloo._support.arrays import Floats
from jesloo._support.checks import numbers
from jesloo._support.errors import InputError
from jesloo.space.distributions import FURTHEST_SCORE
from jesloo.space.domain import normal_scores, systematic, unit_on_host
from jesloo.study.analysis.paths import (
    SEQUENCES,
    Expansion,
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
BEYOND = 4

Statistic = Callable[[Floats, Floats], Floats]
"""A function of values and their points' weights, which reduces the points' axis, the last."""
Value = float | Floats


@dataclass(frozen=True, eq=False)
class _Sampled:
    coefficients: Floats
    """`(modes, 1 + samples, points)`."""
    weights: Floats
    is_far: NDArray[np.bool_]
    """The points where the inputs' tails are cut. The rest may add `BEYOND` times their part."""
    elements: Expansion
    seed: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.elements.output.shape

    def summary(self, statistic: Statistic) -> tuple[Value, tuple[Value, Value]]:
        """A statistic's estimate for each element, and its 95% interval."""
        rng, blocks = np.random.default_rng(self.seed), []
        for block in self.elements.blocks(self.coefficients[0].size):
            values = block.at(self.coefficients).swapaxes(0, 1)
            stretches = zip(
                np.split(values[0], SEQUENCES, -1), np.split(self.weights, SEQUENCES), strict=True
            )
            apart = np.array([statistic(*at) for at in stretches])
            whole = statistic(values, self.weights)
            blocks.append(with_interval(with_sampling_error(whole, apart, rng)))
            if self.is_far.any():
                unseen = np.abs(whole[0] - statistic(values[0], self.weights * ~self.is_far))
                blocks[-1] += np.outer(unseen, [0, -BEYOND, BEYOND])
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
            value, ends = self._sampled.summary(partial(_quantile, share))
            return [value, *self._sampled.elements.output.clipped(np.array(ends))]

        found = np.moveaxis(np.array(list(map(one, shares.ravel()))), 1, 0)
        return [part.reshape((*shares.shape, *self._sampled.shape))[()] for part in found]

    def in_words(self) -> str:
        """A number's spread, as the report gives it."""
        offset = abs(float(self.mean)) / (float(self.sd) or np.inf)
        digits = 3 + int(min(np.log10(offset + 1), 12))  # Enough to show the spread about the mean.
        low, high = np.asarray(self.quantile([0.05, 0.95]))
        unit = f" {self._sampled.elements.output.unit}".rstrip()
        mean, sd = (
            f"{value:.{count}g}{unit} ({ends[0]:.{count}g} to {ends[1]:.{count}g})"
            for value, ends, count in (
                (self.mean, self.mean_interval, digits),
                (self.sd, self.sd_interval, 3),
            )
        )
        return (
            f"Its mean is {mean}, and its standard deviation {sd}, with 95% intervals. Nine times"
            f" in ten it lies between {low:.{digits}g} and {high:.{digits}g}{unit}."
        )


def propagation_of(fitter: Fitter, output: int, seed: int) -> Propagation:
    """The estimates are those of the emulator's mean, and the intervals those of its samples."""
    rng, shape = np.random.default_rng(seed), fitter.ledger.outputs[output].shape
    channels, elements = expansion(fitter, output)
    points, weights, is_far = _points(fitter.store, ARRAY_ROWS if shape else ROWS, rng)
    coefficients = np.array(
        [paths(fitter, each, points[:, None], rng)[..., 0] for each in channels]
    )
    sampled = _Sampled(
        coefficients=coefficients, weights=weights, is_far=is_far, elements=elements, seed=seed
    )
    mean, (lowest, highest) = sampled.summary(_mean)
    sd, (least, most) = sampled.summary(_deviation)
    if shape:  # The samples lack what the modes leave out.
        missed = np.sqrt(elements.missed)
        missed *= elements.scale.slope(elements.scale.modelled(np.ravel(mean)))
        missed = missed.reshape(shape)
        lowest, highest, most = lowest - missed, highest + missed, most + missed
    lowest, highest = elements.output.clipped(np.array([lowest, highest]))
    return Propagation(
        output=fitter.ledger.outputs[output].name,
        mean=mean,
        mean_interval=(lowest, highest),
        sd=sd,
        sd_interval=(np.maximum(least, 0), most),
        _sampled=sampled,
    )


def _mean(y: Floats, weights: Floats) -> Floats:
    return y[..., 0] + (y - y[..., :1]) @ weights / weights.sum()  # Exact for a constant.


def _deviation(y: Floats, weights: Floats) -> Floats:
    return np.sqrt(_mean((y - _mean(y, weights)[..., None]) ** 2, weights))


def _quantile(share: float, y: Floats, weights: Floats) -> Floats:
    if not np.ptp(weights):
        return np.asarray(np.quantile(y, share, axis=-1))
    order = np.argsort(y, axis=-1)
    place = np.sum(np.cumsum(weights[order], axis=-1) < share * weights.sum(), -1, keepdims=True)
    rows = np.take_along_axis(order, np.minimum(place, len(weights) - 1), -1)
    return np.take_along_axis(y, rows, -1)[..., 0]


def _points(
    store: Store, rows: int, rng: np.random.Generator
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Independent stretches of points, end to end; their weights; and which are past the cuts.

    They reach further into the inputs' tails than the inputs do, as a tail may hold most of the
    variance. In a region, they are from the pool.
    """
    space, domain = store.space, store.domain
    if store.region is not None:
        stretches = np.split(np.asarray(domain.pool), SEQUENCES)
        scores = np.vstack([each[systematic(np.ones(len(each)), rows)] for each in stretches])
    else:
        shares = sobol_sequences(space.dimension, rows, rng).reshape(-1, space.dimension)
        if not space.has_distributions:
            return shares, np.ones(len(shares)), np.zeros(len(shares), bool)
        scores = np.asarray(domain.spread) * normal_scores(shares)
    is_far = np.any(np.abs(scores) >= FURTHEST_SCORE, axis=1)
    return unit_on_host(domain, scores), np.exp(domain.log_weight(scores)), is_far
