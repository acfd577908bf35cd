"""Sobol indices and main effects of the top level, with the emulator's uncertainty."""

from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import NDArray

from jesloo._support.arrays import Floats
from jesloo._support.errors import InputError
from jesloo.gp.linalg import ROUNDINGS
from jesloo.space.domain import systematic
from jesloo.space.inputs import InputDescription
from jesloo.space.outputs import UNNAMED, Output
from jesloo.study.analysis.paths import (
    SEQUENCES,
    Expansion,
    expansion,
    mean_at,
    paths,
    sobol_sequences,
    with_interval,
    with_sampling_error,
)
from jesloo.study.analysis.validation import CONSTANT
from jesloo.study.planning.fitter import Fitter
from jesloo.study.records.ledger import Ledger

# Each Sobol sequence has a power of two of rows, within these limits, for about so many points in
# all.
ROWS = (64, 1024)
POINTS = 45_000
# Samples are expensive, so they are drawn on one sequence, or this many rows. How far each moves
# the indices there is then added to the estimate from all the rows.
SAMPLED_ROWS = 256
SAMPLED_ELEMENTS, AVERAGED_ELEMENTS = 32, 128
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
        grid: `(d, k)` values of each input. A choice's are its positions, each repeated.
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
    _output: Output = field(default=UNNAMED[0], repr=False)


def what_ties_inputs(ledger: Ledger) -> str:
    """What makes the inputs dependent; empty if nothing does."""
    if pairs := ledger.space.correlations:
        return f"the correlation of {pairs[0][0]} and {pairs[0][1]}"
    return "a feasible region" if ledger.region else ""


def sensitivity_of(fitter: Fitter, output: int, seed: int, with_bands: bool = True) -> Sensitivity:
    """The estimates are those of the emulator's mean, and the intervals those of its samples.

    The effects' intervals take most of the time. Unless it is `with_bands`, they have no width.
    """
    if tie := what_ties_inputs(fitter.ledger):
        raise InputError(f"Sobol indices need independent inputs, and {tie} ties them")
    space, rng = fitter.ledger.space, np.random.default_rng(seed)
    count, dimension = len(space.names), space.dimension
    channels, elements = expansion(fitter, output)
    points = POINTS / len(channels)  # An array's modes share them.
    rows = 2 ** int(np.log2(np.clip(points / SEQUENCES / (dimension + 2), *ROWS)))
    a, b = np.hsplit(sobol_sequences(2 * dimension, rows, rng).reshape(SEQUENCES * rows, -1), 2)
    crossed = np.where(np.eye(dimension, dtype=bool)[None], b[:, None], a[:, None])
    groups = space.at_shares(np.concatenate([a[:, None], b[:, None], crossed], axis=1))
    means = np.array([mean_at(fitter, emulator, groups) for emulator in channels])
    if np.ptp(means) <= ROUNDINGS * np.finfo(float).eps * np.abs(means).max():
        means[:] = means.flat[0]
    variances, overall = _by_element(means, elements)
    estimate = _shares(variances.sum(axis=0, keepdims=True))
    # A few elements, each drawn by its share of the variance, show how uncertain the indices are.
    picked, counts = np.unique(systematic(variances[:, 2, 0], SAMPLED_ELEMENTS), return_counts=True)
    weights = counts / np.where(variances[picked, 2, 0] > 0, variances[picked, 2, 0], np.inf)

    def shares(values: Floats) -> Floats:
        each = (
            _variances(elements.of(picked[at : at + 1]).at(values)[0]) for at in range(len(picked))
        )
        return _shares(np.tensordot(weights, np.array(list(each)), 1))

    apart = shares(means.reshape(len(means), SEQUENCES, rows, -1))
    sampled = groups[: max(rows, SAMPLED_ROWS)]
    drawn = shares(np.array([paths(fitter, each, sampled, rng) for each in channels]))
    found = with_sampling_error(estimate + drawn - drawn[:1], apart, rng)
    indices = np.zeros((2, count, 3))
    indices[:, space.columns] = np.clip(with_interval(found), 0, 1)

    knots, background = np.linspace(0, 1, KNOTS), a[:BACKGROUND]
    along = np.eye(dimension, dtype=bool)[:, None, None, :]
    lines = np.where(along, knots[None, None, :, None], background[None, :, None, :])
    lines = space.at_shares(lines, EFFECT_TAIL)
    flat = lines.reshape(-1, KNOTS, dimension)
    along_lines = np.array(
        [
            paths(fitter, each, flat, rng) if with_bands else [mean_at(fitter, each, flat)] * 2
            for each in channels
        ]
    )
    curves = (
        _mean_element(along_lines, elements).reshape(-1, dimension, BACKGROUND, KNOTS).mean(axis=2)
    )
    # So few points misplace each curve as a whole, and the indices' many points put it right.
    grid = space.from_unit(space.at_shares(np.tile(knots[:, None], dimension), EFFECT_TAIL)).T
    averages = scipy.integrate.simpson(curves[0], x=knots)
    for axis in np.flatnonzero(space.choices):
        each_once = np.unique(grid[space.columns[axis]], return_index=True)[1]
        averages[axis] = curves[0, axis, each_once].mean()
    curves += overall - averages[None, :, None]
    effects = np.full((count, KNOTS, 3), overall)
    effects[space.columns] = elements.output.clipped(with_interval(curves))
    by_element = np.zeros((2, count, len(variances)))
    own = variances[:, 2, 0] / np.where(elements.scale.is_log, 1, elements.scale.unit) ** 2
    varies = own > CONSTANT**2 * np.where(elements.scale.is_log, 0, own.max())
    by_element[:, space.columns] = np.clip(np.moveaxis(_shares(variances), 0, -1), 0, 1) * varies
    by_element = by_element.reshape(2, count, *fitter.ledger.outputs[output].shape)
    return Sensitivity(
        inputs=space.description(),
        first=indices[0, :, 0],
        total=indices[1, :, 0],
        first_interval=indices[0, :, 1:],
        total_interval=indices[1, :, 1:],
        grid=grid,
        effect=effects[..., 0],
        effect_interval=effects[..., 1:],
        first_by_element=by_element[0],
        total_by_element=by_element[1],
        _output=fitter.ledger.outputs[output],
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


def _by_element(values: Floats, elements: Expansion) -> tuple[Floats, float]:
    """Each element's `_variances`, and the mean of them all, from a row of values for each mode.

    A linear element's are quadratic forms in its loadings, so no array need be predicted.
    """
    if not elements.is_linear:
        blocks = (block.at(values) for block in elements.blocks(values[0].size))
        found = [(_variances(y), y[..., :2].mean(axis=(1, 2))) for y in blocks]
        variances, means = map(np.concatenate, zip(*found, strict=True))
        return variances, float(means.mean())
    mean, values = elements.at(values[..., :2].mean(axis=(1, 2))).mean(), _centred(values)
    change, ends = values[..., 2:] - values[..., :1], values[..., :2].reshape(len(values), -1)
    first = np.einsum("kr,lrd->dkl", values[..., 1], change) / values.shape[1]
    total = np.einsum("krd,lrd->dkl", change, change) / (2 * values.shape[1])
    forms, modes = (*first, *total, *[ends @ ends.T / ends.shape[1]] * len(first)), elements.modes
    parts = np.array([np.sum(form @ modes * modes, axis=0) for form in forms])
    return (parts * elements.scale.unit**2).T.reshape(-1, 3, len(first)), float(mean)


def _mean_element(values: Floats, elements: Expansion) -> Floats:
    """The mean of the elements, but for a constant. Unless they are linear, it is of only some."""
    if elements.is_linear:
        return np.tensordot(np.mean(elements.modes * elements.scale.unit, axis=1), values, 1)
    size = len(elements.rest)
    some = elements.of(np.unique(systematic(np.ones(size), AVERAGED_ELEMENTS)))
    totals = [block.at(values).sum(axis=0) for block in some.blocks(values[0].size)]
    return np.asarray(np.sum(totals, axis=0) / len(some.rest))


def _centred(values: Floats) -> Floats:
    values = values - values[:, :1, :1]  # A constant gives exact zeros.
    return values - values[..., :2].mean(axis=(1, 2), keepdims=True)
