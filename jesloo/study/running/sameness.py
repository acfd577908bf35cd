"""A level is one solver. Runs that another made, or another rule read, await the user's word."""

import logging
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jesloo._support.checks import whole
from jesloo._support.errors import InputError
from jesloo.space.labels import listed
from jesloo.study.records.events import CALL, Parts, SolverEvent
from jesloo.study.records.held_out import with_held_out
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store
from jesloo.study.running.readers.sources import rules_of
from jesloo.study.running.rereading import reread
from jesloo.study.running.simulators.function import Function
from jesloo.study.running.simulators.simulator import Solver

logger = logging.getLogger("jesloo")


class Change(NamedTuple):
    """What has changed since some of a level's runs finished."""

    level: int
    what: list[str]
    runs: int

    def in_words(self) -> str:
        have = "has" if len(self.what) == 1 else "have"
        runs = "a run was" if self.runs == 1 else f"{self.runs} runs were"
        return f"on level {self.level}, {listed(self.what)} {have} changed since {runs} made"


def changes_of(store: Store, solvers: Sequence[Solver]) -> list[Change]:
    """The levels that would mix two solvers. Their held-out runs count too."""
    changes = []
    for level, solver in enumerate(solvers, start=1):
        found = [
            what
            for own, at in with_held_out(store, level)
            for run in own.current().runs
            if run.level == at and run.outputs and (what := _differences(own, run, solver))
        ]
        if found:
            changes.append(Change(level, sorted(set().union(*found)), len(found)))
    return changes


def what_to_do(store: Store, changes: Sequence[Change]) -> str:
    levels = [at.level for at in changes] if store.parent is None else [store.parent.levels]
    keep, withdraw = (" ".join(f"--{word} {at}" for at in levels) for word in ("keep", "withdraw"))
    return (
        f"{'; '.join(change.in_words() for change in changes)}. If that is a mistake, undo it. If"
        f" the old runs still count, say so with jesloo amend CONFIG {keep}; to make them anew, use"
        f" {withdraw}. In Python, use study.amend(simulators=..., keep={levels}), or withdraw"
    )


def check_sameness(store: Store, solvers: Sequence[Solver], may_spend: bool = True) -> None:
    """Raise if a level would mix two solvers. Otherwise the journal learns what each now is.

    A script may go on to question a finished study, whatever its functions have become.
    """
    if changes := changes_of(store, solvers):
        if may_spend or not all(isinstance(solver, Function) for solver in solvers):
            raise InputError(what_to_do(store, changes))
        logger.warning("Nothing is left to run, but %s.", changes[0].in_words())
        return
    for level, solver in enumerate(solvers, start=1):
        for own, at in with_held_out(store, level):
            digests = {own.ledger.solvers.get(run.id) for run in own.ledger.runs if run.level == at}
            alike = [
                d for d in filter(None, digests) if not _unlike(own.parts(at, d), solver.parts)
            ]
            _identify(own, at, solver, alike)


def decision_of(levels: int, keep: Sequence[int], withdraw: Sequence[int]) -> dict[int, bool]:
    """For each level that a user has named, whether its earlier runs are kept."""
    decision: dict[int, bool] = {}
    for name, given in (("keep", keep), ("withdraw", withdraw)):
        for level in np.ravel(np.array(given, object)):
            if decision.setdefault(whole(name, level, 1, levels), name == "keep") != (
                name == "keep"
            ):
                raise InputError(f"level {level} is both kept and withdrawn; choose one")
    return decision


def decide(store: Store, solvers: Sequence[Solver], decision: Mapping[int, bool]) -> None:
    """Let the earlier runs of some levels count as their present solver's; and withdraw others'."""
    with store.driving():
        reread(store, solvers, asked=False)  # What a new rule can read needs no decision.
        for level, is_kept in decision.items():
            for own, at in with_held_out(store, level):
                _decide(own, at, solvers[level - 1], is_kept)


def _decide(store: Store, level: int, solver: Solver, is_kept: bool) -> None:
    ledger = store.current()
    runs = [run for run in ledger.runs if run.level == level and ledger.has_result(run)]
    if is_kept:
        earlier = [digest for at, digest in ledger.parts if at == level]  # Some may still be out.
        made = filter(None, (ledger.solvers.get(run.id) for run in runs))
        _identify(store, level, solver, [*earlier, *made], is_kept=True)
    else:
        store.withdraw(run.id for run in runs if _differences(store, run, solver))


def _identify(
    store: Store, level: int, solver: Solver, digests: list[str], is_kept: bool = False
) -> None:
    """Store that runs with these digests are the solver's, unless that is known."""
    known = store.ledger.parts
    news = sorted(at for at in {solver.digest, *digests} if known.get((level, at)) != solver.parts)
    event = SolverEvent(event="solver", level=level, parts=solver.parts, digests=news)
    if is_kept:
        event["kept"] = {} if solver.sources is None else rules_of(solver.sources, store.outputs)
    if news or is_kept:
        with store.writing() as events:
            events.append(event)


def _differences(store: Store, run: Run, solver: Solver) -> set[str]:
    """What the solver has otherwise than what made a run. A told result has no solver."""
    if (digest := store.ledger.solvers.get(run.id)) is None:
        return set()
    found = _unlike(store.parts(run.level, digest), solver.parts)
    if solver.sources is not None:
        then, now = store.ledger.rules.get(run.id, {}), rules_of(solver.sources, store.outputs)
        read = then.keys() & run.outputs.keys()
        found |= {f"the rule for {name}" for name in read if now[name] not in (None, then[name])}
    return found


def _unlike(then: Parts, now: Parts) -> set[str]:
    """The parts that differ. One of the two may know more, as of a program that it has found."""
    if then.items() <= now.items() or now.items() <= then.items():
        return set()
    names = {name for name in then.keys() & now.keys() if then[name] != now[name]}
    return names - {CALL} or {CALL}  # The call has the templates' text in it.
