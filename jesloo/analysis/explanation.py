"""Why a step chose its point."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike, NDArray

from jesloo.compute import in_chunks
from jesloo.design import step
from jesloo.design.batch import open_batch
from jesloo.design.settings import Settings
from jesloo.errors import InputError
from jesloo.goals.inputs import InputDescription
from jesloo.planning.fitter import Fitter
from jesloo.planning.limits import Limits
from jesloo.planning.request import request_of
from jesloo.records.runs import Run
from jesloo.records.store import Store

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

    inputs: dict[str, InputDescription] = field(repr=False)
    run: Run
    earlier: list[Run] = field(repr=False)
    best: NDArray[np.float64]
    scores: NDArray[np.float64]
    parts: Parts
    _at: Callable[[ArrayLike], Parts] = field(repr=False)

    def at(self, points: ArrayLike) -> Parts:
        """The same terms at `(m, d)` points, each as `(levels, m)`."""
        return self._at(points)


def explanation_of(store: Store, settings: Settings, number: int) -> Explanation:
    """Replay the journal up to a step, and pick again."""
    ledger, space = store.ledger, store.space
    earlier, ask = next(
        (earlier, event)
        for earlier, event in store.past()
        if event["event"] == "ask" and event["step"] == number
    )
    if earlier.ledger.levels_without_results():
        raise InputError(f"step {number} only filled a gap, before every level had a result")
    fitter = Fitter(earlier, settings)
    with fitter.computing():
        design, batch = fitter.design(), open_batch("free", 1, ledger.levels)
        request = request_of(earlier, settings, design, fitter.focus(design), batch, Limits())
        arguments = (settings.strategy, fitter.assessed(design).assessment, design, request)
        best = space.from_unit(np.array(step.pick(*arguments).points))

    def at(points: ArrayLike) -> Parts:
        unit = space.to_unit(space.table("points", points, as_runs=False))
        names: list[str] = []

        def terms(chunk: Array) -> list[Array]:
            found = step.criterion_terms(*arguments, chunk)
            names[:] = found
            return list(found.values())

        with fitter.computing():
            values = in_chunks(terms, unit)
        return dict(zip(names, values, strict=True))

    parts = {name: np.diagonal(values) for name, values in at(best).items()}
    return Explanation(
        inputs=space.description(),
        run=ledger.run(ask["runs"][-1]["id"]),
        earlier=earlier.ledger.runs,
        best=best,
        scores=np.sum(list(parts.values()), axis=0),
        parts=parts,
        _at=at,
    )
