"""Where a study stands. It needs no fit, so it is instant."""

from collections import Counter
from typing import NamedTuple

from jesloo.space.outputs import UNNAMED, Output
from jesloo.space.space import Space
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store


class LevelSummary(NamedTuple):
    """One level's terms, and how many of its runs have each status."""

    cost: float
    cost_varies: bool
    noise: str
    finished: int
    pending: int
    failed: int
    spent: float


class OutputSummary(NamedTuple):
    """An output, and how many of each level's runs have given it."""

    output: Output
    results: list[int]


class Summary(NamedTuple):
    """A study's terms and its runs."""

    space: Space
    has_region: bool
    runs: list[Run]
    levels: list[LevelSummary]
    outputs: list[OutputSummary]
    """Empty for a study that does not name its one output."""
    strategy: str
    spent: float
    budget: float | None
    steps: int
    without_results: list[int]
    """The levels, from 1, that still need a finished point before there is an emulator."""


def summary_of(store: Store) -> Summary:
    """The study's summary as of now."""
    ledger, strategy = store.current(), store.ledger.description["strategy"]
    counts, spending = Counter((run.level, run.status) for run in ledger.runs), ledger.spending()
    levels = [
        LevelSummary(
            cost=level["cost"],
            cost_varies=level["cost_varies"],
            noise=level["noise"],
            finished=counts[number, "finished"],
            pending=counts[number, "pending"],
            failed=counts[number, "failed"],
            spent=float(spending[number - 1]),
        )
        for number, level in enumerate(store.ledger.description["levels"], start=1)
    ]
    given = Counter((name, run.level) for run in ledger.runs for name in run.outputs)
    outputs = [
        OutputSummary(output, [given[output.name, at + 1] for at in range(ledger.levels)])
        for output in store.outputs
    ]
    return Summary(
        space=store.space,
        has_region=ledger.region is not None,
        runs=list(ledger.runs),
        levels=levels,
        outputs=[] if store.outputs == UNNAMED else outputs,
        strategy=strategy if isinstance(strategy, str) else str(strategy["name"]),
        spent=float(ledger.spent),
        budget=ledger.budget,
        steps=ledger.steps,
        without_results=[level + 1 for level in ledger.levels_without_results()],
    )
