"""The answer to a `Threshold`, and its picture."""

from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jesloo._support.arrays import on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import CHUNK, in_chunks
from jesloo.design.goals.threshold import Threshold, number_index
from jesloo.emulators.interface import UnitEmulator
from jesloo.space.domain import typical_points
from jesloo.space.outputs import output_index
from jesloo.study.analysis.answers.probability import SIDES, Probability, probability_of
from jesloo.study.analysis.prediction import predict
from jesloo.study.analysis.slices import centre_of, grid_through, strongest_axes
from jesloo.study.planning.fitter import Fitter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TAIL = 1e-9  # The map reaches this far into each tail, since a rare event lies there.


def answer(fitter: Fitter, goal: Threshold, seed: int) -> Probability:
    """The probability of the goal's side, or of the rarer one."""
    output = number_index(fitter.ledger.outputs, goal.output)
    side = goal.side or _rarer_side(fitter, output, goal.value)
    return probability_of(fitter, output, side, goal.value, seed)


def picture(fitter: Fitter, answer: Probability) -> "Figure":
    """A map through the event's most central point, or with none, through the space's centre."""
    from jesloo.study.analysis.pictures.event import EventMap, event  # Loads Matplotlib.

    space, output = fitter.ledger.space, output_index(fitter.ledger.outputs, answer.output)
    through = centre_of(space, fitter.store.is_feasible)
    if len(answer.points):
        unit = space.to_unit(answer.points)
        through = unit[np.argmin(np.sum((unit - unit.mean(axis=0)) ** 2, axis=1))]
    axes = strongest_axes(lambda x: predict(fitter, output, x, -1)[0], space, through, 2)
    points = grid_through(space, axes, through, TAIL)
    emulator = cast(UnitEmulator, fitter.emulator(output))
    value = on_host(np.float64(answer.threshold))
    with fitter.computing():
        chances = in_chunks(lambda unit: _chances(emulator, value, unit), points, space.to_unit)
    chance = np.where(fitter.store.is_feasible(points), chances[SIDES.index(answer.side)], np.nan)
    words = f"{answer.side} {answer.threshold:g}"
    found = EventMap(answer.output, words, answer.points, axes, points, chance)
    return event(space, fitter.ledger.runs, found)


def _rarer_side(fitter: Fitter, output: int, value: float) -> str:
    emulator = fitter.emulator(output)
    with fitter.computing():
        points = on_host(typical_points(fitter.store.domain, CHUNK))
        mean = np.asarray(compiled(emulator.predict)(points, None)[0])
    return "below" if np.median(mean) >= value else "above"


@compiled
def _chances(emulator: UnitEmulator, value: Array, points: Array) -> Array:
    return jnp.minimum(jnp.exp(emulator.log_sides(points, value)), 1)
