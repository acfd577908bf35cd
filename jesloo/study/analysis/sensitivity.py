"""Sobol indices and main effects of the top level, with the emulator's uncertainty."""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from jesloo._support.arrays import Floats
from jesloo._support.errors import InputError
from jesloo.space.inputs import InputDescription
from jesloo.study.analysis.paths import (
    SAMPLES,
    SEQUENCES,
    expansion,
    mean_at,
    paths,
    sobol_sequences,
    with_interval,
    with_sampling_error,
)
from jesloo.study.analysis.validation import CONSTANT
from jesloo.study.planning.fitter import Fitter

# Each Sobol sequence has a power of two of rows, within these limits, for about so many points in
# all.
ROWS = (64, 1024)
POINTS = 45_000
# Samples are expensive, so they are drawn on one sequence, or this many rows. How far each moves
# the indices there is then added to the estimate from all the rows.
SAMPLED_ROWS = 256
# A main effect is drawn at this many values, as an average over this many of the other inputs.
KNOTS = 21
BACKGROUND = 64
EFFECT_TAIL = 0.005  # An uncertain input's main effect is drawn up to this share from each end.


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """How the top level depends on inputs that are independent, and follow their distributions.

    Each array has a row for each input. A fixed input's indices are zero, and its curve is flat.
    For an output that is an array, the indices are shares of the sum of its elements' variances
    (Lamboni, Monod and Makowski, 2011), and the effects are those on the mean of its elements.

    Attributes:
        inputs: As `Study.inputs`.
        first: The share of the output's variance that each input explains alone.
        total: The share that it has any part in.
        first_interval: `(d, 2)`: 95% intervals, from the emulator's uncertainty and the integrals'.
        total_interval: Likewise.
        grid: `(d, k)` values of each input.
        effect: `(d, k)`: the output there, averaged over the other inputs.
        effect_interval: `(d, k, 2)`: its 95% intervals.
        first_by_element: `(d, *shape)`: each element's own index; zero where it is constant.
        total_by_element: Likewise.
    """

    inputs: dict[str, InputDescription]
    first: NDArray[np.float64]
    total: NDArray[np.float64]
    first_interval: NDArray[np.float64]
    total_interval: NDArray[np.float64]
    grid: NDArray[np.float64]
    effect: NDArray[np.float64]
    effect_interval: NDArray[np.float64]
    first_by_element: NDArray[np.float64]
    total_by_element: NDArray[np.float64]


def sensitivity_of(fitter: Fitter, output: int, seed: int) -> Sensitivity:
    """The estimates are those of the emulator's mean, and the intervals those of its samples."""
    if fitter.ledger.region:
        raise InputError("Sobol indices need independent inputs, and a feasible region ties them")
    space, rng = fitter.ledger.space, np.random.default_rng(seed)
    count, dimension = len(space.names), space.dimension
    channels, modes, rest = expansion(fitter, output)
    points = POINTS / len(channels)  # An array's modes share them.
    rows = 2 ** int(np.log2(np.clip(points / SEQUENCES / (dimension + 2), *ROWS)))
    a, b = np.hsplit(sobol_sequences(2 * dimension, rows, rng).reshape(SEQUENCES * rows, -1), 2)
    crossed = np.where(np.eye(dimension, dtype=bool)[None], b[:, None], a[:, None])
    groups = space.at_shares(np.concatenate([a[:, None], b[:, None], crossed], axis=1))
    means = [mean_at(fitter, emulator, groups) for emulator in channels]
    apart = _shares(np.sum([_variances(mean.reshape(SEQUENCES, rows, -1)) for mean in means], 0))
    sampled = groups[: max(rows, SAMPLED_ROWS)]
    drawn = _shares(np.sum([_variances(paths(fitter, each, sampled, rng)) for each in channels], 0))
    estimate = _shares(np.sum([_variances(mean[None]) for mean in means], axis=0))
    found = with_sampling_error(estimate + drawn - drawn[:1], apart, rng)
    indices = np.zeros((2, count, 3))
    indices[:, space.columns] = np.clip(with_interval(found), 0, 1)

    knots, background = np.linspace(0, 1, KNOTS), a[:BACKGROUND]
    along = np.eye(dimension, dtype=bool)[:, None, None, :]
    lines = np.where(along, knots[None, None, :, None], background[None, :, None, :])
    lines = space.at_shares(lines, EFFECT_TAIL)
    curves = np.zeros((1 + SAMPLES, dimension, KNOTS))
    for emulator, loading in zip(channels, modes.mean(axis=1), strict=True):
        along_lines = paths(fitter, emulator, lines.reshape(-1, KNOTS, dimension), rng)
        curves += loading * along_lines.reshape(-1, dimension, BACKGROUND, KNOTS).mean(axis=2)
    # So few points misplace each curve as a whole, and the indices' many points put it right.
    overall = rest.mean() + modes.mean(axis=1) @ [mean[:, :2].mean() for mean in means]
    curves += overall - scipy.integrate.simpson(curves[0], x=knots)[None, :, None]
    effects = np.full((count, KNOTS, 3), overall)
    effects[space.columns] = with_interval(curves)
    by_element = np.zeros((2, count, modes.shape[1]))
    by_element[:, space.columns] = np.clip(_by_element(np.array(means), modes), 0, 1)
    by_element = by_element.reshape(2, count, *fitter.ledger.outputs[output].shape)
    return Sensitivity(
        inputs=space.description(),
        first=indices[0, :, 0],
        total=indices[1, :, 0],
        first_interval=indices[0, :, 1:],
        total_interval=indices[1, :, 1:],
        grid=space.from_unit(space.at_shares(np.tile(knots[:, None], dimension), EFFECT_TAIL)).T,
        effect=effects[..., 0],
        effect_interval=effects[..., 1:],
        first_by_element=by_element[0],
        total_by_element=by_element[1],
    )


def _variances(values: Floats) -> Floats:
    """`(s, 3, d)`: the first-order and total variances, and the whole.

    The estimators are those of Saltelli et al. (2010) and Jansen (1999).
    `values` are `(s, rows, d + 2)`: at `A`, at `B`, and at `A` with each input from `B`.
    """
    values = _centred(values)
    change = values[..., 2:] - values[..., :1]
    first, total = np.mean(values[..., 1:2] * change, 1), np.mean(change**2, 1) / 2
    whole = np.mean(values[..., :2] ** 2, axis=(1, 2))[:, None]
    return np.stack(np.broadcast_arrays(first, total, whole), axis=1)


def _shares(variances: Floats) -> Floats:
    """The `(s, 2, d)` Sobol indices."""
    return variances[:, :2] / np.where(variances[:, 2:] > 0, variances[:, 2:], np.inf)


def _by_element(values: Floats, modes: Floats) -> Floats:
    """`(2, d, size)` indices, from `values` with a row for each mode.

    Each variance is a quadratic form in an element's loadings, so no array need be predicted.
    """
    values = _centred(values)
    change, ends = values[..., 2:] - values[..., :1], values[..., :2].reshape(len(values), -1)
    first = np.einsum("kr,lrd->dkl", values[..., 1], change) / values.shape[1]
    total = np.einsum("krd,lrd->dkl", change, change) / (2 * values.shape[1])
    whole, *parts = (
        np.sum(form @ modes * modes, axis=0)
        for form in (ends @ ends.T / ends.shape[1], *first, *total)
    )
    varies = whole > CONSTANT**2 * whole.max()
    return np.reshape(parts, (2, len(first), -1)) / np.where(varies, whole, np.inf)


def _centred(values: Floats) -> Floats:
    values = values - values[:, :1, :1]  # A constant gives exact zeros.
    return values - values[..., :2].mean(axis=(1, 2), keepdims=True)
