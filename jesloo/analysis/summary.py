"""Where a study stands. It needs no fit, so it is instant."""

from collections import Counter
from typing import NamedTuple

from jesloo.records.runs import Run
from jesloo.records.space import Space
from jesloo.records.store import Store


class LevelSummary(NamedTuple):
    """One level's terms, and how many of its runs have each status."""

    cost: float
    cost_varies: bool
    noise: str
    finished: int
    pending: int
    failed: int
    spent: float


class Summary(NamedTuple):
    """A study's terms and its runs."""

    space: Space
    runs: list[Run]
    levels: list[LevelSummary]
    strategy: str
    spent: float
    budget: float | None
    steps: int
    without_results: list[int]
    """The levels, from 1, that still need a finished point before there is an emulator."""


def summary_of(store: Store) -> Summary:
    """As of now."""
    ledger, strategy = store.current(), store.description["strategy"]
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
        for number, level in enumerate(store.description["levels"], start=1)
    ]
    return Summary(
        space=store.space,
        runs=list(ledger.runs),
        levels=levels,
        strategy=strategy if isinstance(strategy, str) else str(strategy["name"]),
        spent=float(ledger.spent),
        budget=ledger.budget,
        steps=ledger.steps,
        without_results=[level + 1 for level in ledger.levels_without_results()],
    )
