"""The inputs that some observations do not rule out."""

import logging
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array

from jesloo._support.arrays import Floats
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import in_chunks
from jesloo._support.errors import InputError
from jesloo.design.goals.goal import Emulators
from jesloo.design.goals.match import CUT_OFF, Match, Misfit
from jesloo.space.domain import systematic, unit_on_host
from jesloo.study.analysis.answers.importance import (
    ROUGH,
    Weighted,
    emulators_for,
    population_of,
    weighted_around,
)
from jesloo.study.analysis.paths import SEQUENCES
from jesloo.study.planning.fitter import Fitter
from jesloo.study.records.region import UNSURE
from jesloo.study.records.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

logger = logging.getLogger("jesloo")

SHOWN = 1000
ROWS = 2**11
MOST_ROWS = 2**17
SAMPLES_PER_POINT = 16  # So that few of the points that are asked for come twice.


@dataclass(frozen=True, eq=False)
class Matching:
    """What the observations leave, over the inputs' distributions and within any feasible region.

    Attributes:
        share: Of the inputs, that is not ruled out. It is 0 if nothing matches.
        precision: Of that, what is kept only by the emulator's uncertainty, and more runs may rule
            out. `accuracy` stops on it.
        points: `(m, d)` inputs from what is not ruled out; none if nothing matches.
        nearest: The least implausible point that was found.
        misfits: Each observed output's implausibility there. If one is above 3, nothing matches.
    """

    share: float
    precision: float
    points: Floats = field(repr=False)
    nearest: Floats
    misfits: dict[str, float]

    def complaint(self) -> str:
        """What to say if nothing matches."""
        worst = max(self.misfits, key=self.misfits.__getitem__)
        return (
            f"Nothing matches: the least implausible input that was found is"
            f" {self.misfits[worst]:,.1f} standard deviations from the observations, and {worst}"
            " fits worst. Check their values and units, and whether the ranges are wide enough and"
            " the discrepancy large enough."
        )

    @property
    def is_rough(self) -> bool:
        """Whether more runs are advised."""
        return self.precision > ROUGH

    def question(self) -> str:
        """What was asked, in words."""
        return "Which inputs match the observations?"

    def in_words(self) -> str:
        """The answer, as the report and the command line give it."""
        if not self.share:
            return self.complaint()
        share = f"{100 * self.share:.2g}%" if self.share < 0.995 else "all"
        return (
            f"The observations leave {share} of the inputs' space. Of that, {self.precision:.0%} is"
            " kept only by the emulator's uncertainty."
        ) + " More runs may rule that part out." * self.is_rough


def misfit_of(store: Store) -> Misfit:
    if not isinstance(goal := store.goal, Match):
        raise InputError(
            'this study has no observations; set its goal, as to jesloo.Match({"y": (0.42, 0.01)})'
        )
    return goal.aim(store.outputs)


def implausibility_at(
    fitter: Fitter, misfit: Misfit, unit: Floats, is_sure: bool = False
) -> Floats:
    """The implausibility at points of the unit cube."""
    function = partial(_implausibility, misfit, emulators_for(fitter, misfit), is_sure=is_sure)
    with fitter.computing():
        return in_chunks(function, unit, values=max(value.size for value in misfit.values))


def matching_of(fitter: Fitter, count: int, seed: int) -> Matching:
    """What the study's observations leave, with `count` points of it."""
    misfit, rng = misfit_of(fitter.store), np.random.default_rng(seed)
    population = population_of(fitter, misfit, seed)
    needed = np.clip(SAMPLES_PER_POINT * count / SEQUENCES, ROWS, MOST_ROWS)
    rows = 2 ** int(np.ceil(np.log2(needed)))
    unit, masses = _with_population(
        fitter.store, weighted_around(fitter.store, population, rows, rng), population
    )
    scores = np.where(masses > 0, implausibility_at(fitter, misfit, unit), np.inf)
    kept, nearest = masses * (scores <= CUT_OFF), unit[np.argmin(scores)]
    chosen, precision = np.array([], int), 0.0
    if kept.any():
        chosen = rng.permutation(systematic(kept, count, rng.random()))
        tested = unit[systematic(kept, ROWS)]
        precision = float(np.mean(implausibility_at(fitter, misfit, tested, True) > CUT_OFF))
    misfits = {
        fitter.ledger.outputs[at].name: float(implausibility_at(fitter, alone, nearest[None])[0])
        for at, alone in zip(misfit.outputs, misfit.apart(), strict=True)
    }
    return Matching(
        share=min(float(kept.sum()), 1),
        precision=precision,
        points=fitter.ledger.space.from_unit(unit[chosen]),
        nearest=fitter.ledger.space.from_unit(nearest),
        misfits=misfits,
    )


def plausible_points(fitter: Fitter, count: int, seed: int) -> Floats:
    """`count` inputs that are not ruled out, and are known to be feasible; or none."""
    found, region = matching_of(fitter, count, seed), fitter.store.region
    if not found.share:
        logger.warning("%s", found.complaint())
    if not found.share or region is None or region.function is not None:
        return found.points
    known = region.runnable(region.space.to_unit(found.points))
    known = known[implausibility_at(fitter, misfit_of(fitter.store), known) <= CUT_OFF]
    if not len(known):
        raise InputError(UNSURE)
    return region.space.from_unit(np.resize(known, (count, known.shape[1])))


def answer(fitter: Fitter, goal: Match, seed: int) -> Matching:
    """The answer to the study's `Match`."""
    return matching_of(fitter, SHOWN, seed)


def is_precise(fitter: Fitter, found: Matching, accuracy: float) -> bool:
    """Whether the answer is precise enough. Its own precision settles that."""
    return found.precision <= accuracy


def picture(fitter: Fitter, found: Matching) -> "Figure":
    """What is not ruled out; or if that is nothing, each output's misfit."""
    from jesloo.study.analysis.pictures import plausible  # Loads Matplotlib.

    if not found.share:
        return plausible.misfits(found.misfits)
    return plausible.plausible(fitter.ledger.space, found.points, found.nearest)


def _with_population(store: Store, sample: Weighted, population: Floats) -> tuple[Floats, Floats]:
    """The points and their masses. The population's are so small as to count only alone."""
    own = store.space.runnable(unit_on_host(store.domain, population))
    least = np.full(len(own), np.finfo(float).eps ** 2)
    masses = sample.weights.ravel() / sample.weights.size
    return np.vstack([sample.unit, own]), np.concatenate([masses, least])


@compiled
def _implausibility(misfit: Misfit, emulators: Emulators, points: Array, is_sure: bool) -> Array:
    return misfit.implausibility(emulators, points, is_sure)
