"""Why a step chose its point."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jesloo.checks import whole
from jesloo.compute import in_chunks
from jesloo.design import step
from jesloo.design.batch import open_batch
from jesloo.errors import InputError
from jesloo.planning.fitter import Fitter
from jesloo.planning.limits import Limits
from jesloo.planning.planner import Planner
from jesloo.records.runs import Run

Parts = dict[str, NDArray[np.float64]]


@dataclass(frozen=True, eq=False)
class Explanation:
    """One step's criterion, as it stood at that step. All scores and parts are natural logs.

    The step takes the best level that the budget and the batch left open, unless it explored at
    random. With noise it may repeat a point that is nearly as good as the best.

    Attributes:
        inputs: As `Study.inputs`.
        run: The run that the step chose.
        earlier: The runs that had been asked for by then.
        best: `(levels, d)`: each level's best point.
        scores: `(levels,)`: the criterion per unit cost there.
        parts: The named terms that add up to `scores`.
    """

    inputs: dict[str, dict[str, Any]] = field(repr=False)
    run: Run
    earlier: list[Run] = field(repr=False)
    best: NDArray[np.float64]
    scores: NDArray[np.float64]
    parts: Parts
    _at: Callable[[ArrayLike], Parts] = field(repr=False)

    def at(self, points: ArrayLike) -> Parts:
        """The same terms at `(m, d)` points, each as `(levels, m)`."""
        return self._at(points)


def explanation_of(fitter: Fitter, number: int | None) -> Explanation:
    """Replay the journal up to a step, the last by default, and pick again."""
    ledger, strategy = fitter.store.current(), fitter.settings.strategy
    if not ledger.steps:
        raise InputError("no step has been taken yet: the initial design needs no criterion")
    number = ledger.steps if number is None else whole("step", number, 1, ledger.steps)
    store, ask = next(pair for pair in fitter.store.past() if pair[1].get("step") == number)
    if not all(map(store.ledger.has_results, range(ledger.levels))):
        raise InputError(f"step {number} only filled a gap, before every level had a result")
    then, space = Fitter(store, fitter.settings), ledger.space
    with then.computing():
        design, batch = then.design(), open_batch("free", 1, ledger.levels)
        request = Planner(then).request(design, batch, Limits())
        arguments = (strategy, then.assessed(design).assessment, design, request)
        best = space.from_unit(np.array(step.pick(*arguments).points))

    def at(points: ArrayLike) -> Parts:
        unit = space.to_unit(space.table("points", points, within_bounds=False))
        with then.computing():
            return dict(in_chunks(partial(step.criterion_terms, *arguments), unit))

    parts = {name: np.diagonal(values) for name, values in at(best).items()}
    scores, run = np.sum(list(parts.values()), axis=0), ledger.run(ask["runs"][-1]["id"])
    return Explanation(space.description(), run, store.ledger.runs, best, scores, parts, at)
