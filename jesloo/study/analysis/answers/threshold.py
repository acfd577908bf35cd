"""The probability that the output is on one side of a value: a `Threshold`'s answer and picture."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtr

from jesloo._support.arrays import Floats, on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import CHUNK, in_chunks
from jesloo._support.errors import InputError
from jesloo.design.goals.threshold import WIDE, Side, Threshold, number_index
from jesloo.emulators.cokriging.units import PLATEAU
from jesloo.emulators.interface import UnitEmulator
from jesloo.space.distributions import FURTHEST_SCORE
from jesloo.space.domain import systematic, typical_points
from jesloo.space.labels import quantity
from jesloo.space.outputs import output_index
from jesloo.study.analysis.answers.importance import ROUGH, population_of, weighted_around
from jesloo.study.analysis.paths import with_interval, with_sampling_error
from jesloo.study.analysis.prediction import predict
from jesloo.study.analysis.slices import centre_of, grid_through, strongest_axes
from jesloo.study.planning.fitter import Fitter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIDES = ("below", "above")
ROWS = 2**14
EDGE_POINTS = 1024  # The emulator is sampled jointly at this many points near the edge.
SAMPLES = 1000
SHOWN = 600
FEWEST_ON_A_PLATEAU = 3
RIPPLE = 0.005  # A threshold within this share of the range from a plateau is on it.
TAIL = 1e-9  # The map reaches this far into each tail, since a rare event lies there.
CONFIRMING_RUNS = 3


@dataclass(frozen=True, eq=False)
class Probability:
    """The chance of an event, over the inputs' distributions and within any feasible region.

    With noise, the event is of the mean response.

    Attributes:
        output: The output's name.
        side: `"below"` or `"above"`.
        threshold: The value that it is on that side of.
        value: The probability, as the emulator's best guess at each point has it.
        interval: Its 95% interval, from the emulator's uncertainty and the sampling error together.
        sampling_error: The standard error of the sampling alone.
        points: `(m, d)` typical inputs at which the event happens; none if none was found.
    """

    output: str
    side: str
    threshold: float
    value: float
    interval: tuple[float, float]
    sampling_error: float
    points: Floats = field(repr=False)
    _unit: str = field(default="", repr=False)

    @property
    def _event(self) -> str:
        return f"{self.side} {quantity(self.threshold, self._unit, 6)}"

    @property
    def precision(self) -> float:
        """Half of the interval's width, over the value: what `accuracy` stops on."""
        low, high = self.interval
        return (high - low) / 2 / self.value if self.value else np.inf

    @property
    def is_rough(self) -> bool:
        """Whether more runs are advised."""
        return self.precision > ROUGH

    def question(self) -> str:
        """What was asked, in words."""
        return f"How likely is {self.output} to be {self._event}?"

    def in_words(self) -> str:
        """The answer, as the report and the command line give it."""
        (low, high), event = self.interval, f"{self.output} is {self._event}"
        if not self.value:
            return (
                f"No input was found at which {event}. The probability is under {high:.2g}, unless"
                " it happens through a feature that every run has missed."
            )
        text = (
            f"The probability that {event} is {self.value:.3g}, with a 95% interval of {low:.3g} to"
            f" {high:.3g}."
        )
        return text + " More runs would narrow that." * self.is_rough


def probability_of(
    fitter: Fitter, output: int, side: str, threshold: float, seed: int
) -> Probability:
    """The probability of one side of a threshold, unless that lies on a plateau."""
    _check_no_plateau(fitter, output, threshold)
    return _integrated(fitter, output, side, threshold, seed)


def _integrated(fitter: Fitter, output: int, side: str, threshold: float, seed: int) -> Probability:
    """The estimate is that of the emulator's median, and the interval that of its samples.

    The rarer side is the one that is integrated, so that the two add up to 1.
    """
    rarer, value = _rarer_side(fitter, output, threshold), np.float64(threshold)
    rng, index = np.random.default_rng(seed), SIDES.index(rarer)
    interest = Side(value=on_host(value), side=on_host(np.int32(index)), outputs=(output,))
    unit, weights = weighted_around(fitter.store, population_of(fitter, interest, seed), ROWS, rng)
    emulator = cast(UnitEmulator, fitter.emulator(output))
    with fitter.computing():
        log_odds, log_wrong_side = in_chunks(partial(_judged, emulator, on_host(value)), unit)
    happens = (log_odds > 0) == (index == 0)
    apart = np.mean(weights * happens.reshape(weights.shape), axis=1)
    masses = weights.ravel() / weights.size
    estimates = np.full(1 + SAMPLES, apart.mean())
    if (at_risk := masses * np.exp(log_wrong_side)).any():
        chosen = systematic(at_risk, EDGE_POINTS, rng.random())
        normals, uniforms = rng.standard_normal((SAMPLES, EDGE_POINTS)), rng.random(SAMPLES)
        with fitter.computing():
            draws = map(on_host, (unit[chosen], normals, uniforms))
            drawn = np.asarray(compiled(emulator.sample)(*draws))
        changes = ((drawn < threshold) == (index == 0)).astype(float) - happens[chosen]
        estimates[1:] += changes @ (masses[chosen] / at_risk[chosen]) * at_risk.sum() / EDGE_POINTS
    estimate, low, high = with_interval(with_sampling_error(estimates, apart, rng))
    unseen = (
        2 * fitter.ledger.space.dimension * ndtr(-FURTHEST_SCORE)
    )  # Beyond where the tails are cut.
    estimate, low, high = np.clip([estimate, low - unseen, high + unseen], 0, 1).tolist()
    if side != rarer:
        estimate, low, high, happens = 1 - estimate, 1 - high, 1 - low, ~happens
    shown = systematic(masses * happens, SHOWN) if estimate else np.array([], int)
    return Probability(
        output=fitter.ledger.outputs[output].name,
        side=side,
        threshold=threshold,
        value=estimate,
        interval=(low, high),
        sampling_error=float(apart.std(ddof=1) / np.sqrt(len(apart))),
        points=fitter.ledger.space.from_unit(unit[shown]),
        _unit=fitter.ledger.outputs[output].unit,
    )


def _check_no_plateau(fitter: Fitter, output: int, threshold: float) -> None:
    """An emulator ripples about a plateau, so it cannot say which side of that value it is on."""
    ledger, name = fitter.ledger, fitter.ledger.outputs[output].name
    y = np.array(
        [
            run.outputs[name]
            for run in ledger.runs
            if run.level == ledger.levels and name in run.outputs
        ]
    )
    if ledger.noisy[-1] or not len(y) or not np.ptp(y):
        return
    values, counts = np.unique(y, return_counts=True)
    is_flat = counts >= max(FEWEST_ON_A_PLATEAU, PLATEAU * len(y))
    if (found := is_flat & (np.abs(values - threshold) <= RIPPLE * np.ptp(y))).any():
        raise InputError(
            f"the threshold {threshold:g} lies on a plateau: {counts[found][0]} of {len(y)}"
            f" top-level runs gave {name} = {values[found][0]:g}, and the emulator cannot tell the"
            " sides of that apart; move the threshold away from it, or emulate the output before it"
            " is clipped"
        )


@compiled
def _judged(emulator: UnitEmulator, value: Array, points: Array) -> tuple[Array, Array]:
    """The log odds of being below, and the log of a generous chance of being on the other side."""
    below, above = emulator.log_cdf_and_sf(points, value)
    return below - above, jnp.min(emulator.log_cdf_and_sf(points, value, WIDE), axis=0)


def answer(fitter: Fitter, goal: Threshold, seed: int) -> Probability:
    """The probability of the goal's side, or of the rarer one."""
    output = number_index(fitter.ledger.outputs, goal.output)
    side = goal.side or _rarer_side(fitter, output, goal.value)
    return probability_of(fitter, output, side, goal.value, seed)


def is_precise(fitter: Fitter, answer: Probability, accuracy: float) -> bool:
    """Whether the answer is precise enough, even with its interval widened to hold an earlier one.

    That is the interval without the last few top-level runs that steps chose. An emulator of few
    runs can be sure and wrong, and only new runs at the threshold show that.
    """
    ledger, output = fitter.ledger, output_index(fitter.ledger.outputs, answer.output)
    chosen = [
        run.id
        for run in ledger.runs
        if run.step and run.level == ledger.levels and answer.output in run.outputs
    ]
    if answer.precision > accuracy or len(chosen) < CONFIRMING_RUNS:
        return False
    earlier = fitter.frozen()
    earlier.store.withdraw(chosen[-CONFIRMING_RUNS:])
    if not earlier.ledger.has_given(ledger.levels - 1, answer.output):
        return False
    before = _integrated(earlier, output, answer.side, answer.threshold, seed=0)
    ends = (*answer.interval, *before.interval)
    return replace(answer, interval=(min(ends), max(ends))).precision <= accuracy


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
    found = EventMap(answer.output, answer._event, answer.points, axes, points, chance)
    return event(space, fitter.ledger.runs, found)


def _rarer_side(fitter: Fitter, output: int, value: float) -> str:
    emulator = fitter.emulator(output)
    with fitter.computing():
        points = on_host(typical_points(fitter.store.domain, CHUNK))
        mean = np.asarray(compiled(emulator.predict)(points, None)[0])
    return "below" if np.median(mean) >= value else "above"


@compiled
def _chances(emulator: UnitEmulator, value: Array, points: Array) -> Array:
    return jnp.minimum(jnp.exp(emulator.log_cdf_and_sf(points, value)), 1)
