"""Read ended runs' folders again, after a rule for their results has been corrected.

The journal knows which rule gave each value. A stored value stands, unless its rule has changed
and the new one reads a value in its place.
"""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jesloo._support.errors import InputError
from jesloo.study.records.events import Rules
from jesloo.study.records.held_out import origins, with_held_out
from jesloo.study.records.results import Result
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store
from jesloo.study.running.jobs import job_of
from jesloo.study.running.readers.sources import rules_of, sources_of
from jesloo.study.running.simulators import folders
from jesloo.study.running.simulators.simulator import Job, Outcome, Solver

logger = logging.getLogger("jesloo")

MOST_IDS_SHOWN = 10


class _Again(NamedTuple):
    """What a run's folder gives now."""

    run: Run
    rules: Rules
    """The rules that gave its stored values."""
    outdated: set[str]
    """The stored outputs whose rule has changed."""
    outcome: Outcome | None
    """None if the solver's files are gone, or it did not end well."""
    fresh: set[str]
    """The outputs that were read anew."""

    @property
    def changed(self) -> set[str]:
        """The outputs that were read anew, and have another value for it."""
        stored, new = self.run.outputs, self.outcome.returned.outputs if self.outcome else {}
        return {at for at in self.fresh if not np.array_equal(stored.get(at, np.nan), new[at])}

    def result(self) -> Result | None:
        """The run's new result, with the rules that gave it; None if nothing was read anew."""
        if self.outcome is None or not self.fresh:
            return None
        stored, returned = self.run.outputs, self.outcome.returned
        new = {name: returned.outputs[name] for name in self.fresh}
        outputs, now = {**stored, **new}, self.outcome.rules or {}
        rules = {name: rule for name, rule in self.rules.items() if name in stored}
        rules |= {name: now[name] for name in now if name in new or name not in stored}
        is_whole = all(name in outputs for name, rule in now.items() if rule is not None)
        returned = returned._replace(outputs=outputs, reason="" if is_whole else returned.reason)
        return Result("", returned, seconds=self.outcome.seconds, rules=rules)


def reread(store: Store, solvers: Sequence[Solver], asked: bool) -> list[int]:
    """Read the study's runs and its held-out ones again. Gives the ids of its own that changed.

    Unless it was `asked` for, it reads only where the rules have changed, and raises nothing.
    """
    news: list[tuple[Store, _Again]] = []
    for level, solver in enumerate(solvers, start=1):
        for own, at in with_held_out(store, level):
            readings = _level(own, at, solver, asked)
            if mistake := _rule_that_reads_nothing(readings, _proven(own, at, solver)):
                message = f"on level {level}, {mistake}. The level's runs keep their values"
                if asked:
                    raise InputError(message)
                logger.warning("%s%s.", message[0].upper(), message[1:])
                break
            news += [(own, again) for again in readings]
            _count_unread(f"On level {level}" if own is store else f"In {own.folder}", readings)
    for own in dict.fromkeys(own for own, _ in news):
        results = ((again.run, again.result()) for each, again in news if each is own)
        own.replace([(run, result) for run, result in results if result])
    changed = sorted(again.run.id for own, again in news if own is store and again.changed)
    if changed and not asked:
        logger.warning("The rules for results have changed, and so have %d runs'.", len(changed))
    if held_out := sum(bool(again.changed) for own, again in news if own is not store):
        logger.warning("The results of %d held-out runs have changed.", held_out)
    return changed


def _level(store: Store, level: int, solver: Solver, asked: bool) -> list[_Again]:
    if solver.sources is None or store.folder is None:
        return []
    ledger, adopted, readings = store.current(), origins(store, level), []
    now = rules_of(solver.sources, ledger.outputs)
    for run in ledger.runs:
        if run.level != level or run.status == "pending":
            continue
        if run.id in ledger.added and run.id not in adopted:
            continue
        home, origin = adopted.get(run.id, (store, run))
        rules = ledger.rules.get(run.id) or home.ledger.rules.get(origin.id, {})
        changed = {name for name in rules if rules[name] != now[name]}
        new = changed | (ledger.gained - rules.keys())
        lacking = {name for name in now if name not in run.outputs and (asked or name in new)}
        if lacking | changed:
            job = job_of(home, origin)._replace(outputs=ledger.outputs)
            again = _read(run, job, solver, rules, changed & set(run.outputs), lacking)
            # Without the old rule, another value may only show that the folder is damaged.
            unsure = {name for name in again.changed if isinstance(rules.get(name), str)}
            unsure &= set() if asked else set(run.outputs)
            readings.append(again._replace(fresh=again.fresh - unsure))
    return readings


def _read(
    run: Run, job: Job, solver: Solver, rules: Rules, outdated: set[str], lacking: set[str]
) -> _Again:
    """A run's new reading, from the last attempt that gives anything, or else that ended well."""
    found = _Again(run, rules, outdated, None, set())
    for folder in reversed(folders.used_folders(job)):
        if (outcome := solver.recover(job, folder)) is None or outcome.rules is None:
            continue
        if given := set(outcome.returned.outputs):
            damaged = _damaged(found._replace(outcome=outcome), job, solver, folder)
            return found._replace(outcome=outcome, fresh=given & (outdated - damaged | lacking))
        found = found._replace(outcome=found.outcome or outcome)
    return found


def _damaged(again: _Again, job: Job, solver: Solver, folder: Path) -> set[str]:
    """The outputs whose old rule no longer reads the stored value, as in a half-copied folder."""
    old = {name: rule for name in again.outdated if isinstance(rule := again.rules[name], dict)}
    sources = {name: each for name, each in (solver.sources or {}).items() if name not in old}
    outcome = (
        solver.reading_by(sources | dict(sources_of(old))).recover(job, folder) if old else None
    )
    then, now = outcome.returned.outputs if outcome else {}, solver.sources or {}

    def is_damaged(name: str) -> bool:
        if name in then:
            return not np.array_equal(then[name], again.run.outputs[name])
        return old[name].get("file") == (source.file if (source := now.get(name)) else None)

    return set(filter(is_damaged, old))


def _proven(store: Store, level: int, solver: Solver) -> set[str]:
    """The outputs of which a level has a value that its present rule gave."""
    ledger = store.ledger
    now = rules_of(solver.sources or {}, ledger.outputs)
    runs = ((ledger.run(run_id), rules) for run_id, rules in ledger.rules.items())
    return {
        name
        for run, rules in runs
        for name in rules.keys() & run.outputs.keys()
        if run.level == level and rules[name] == now[name]
    }


def _rule_that_reads_nothing(readings: list[_Again], proven: set[str]) -> str:
    """A complaint if a rule reads nothing: it is mistyped, or for another version of the solver."""
    for name in sorted({name for again in readings for name in again.outdated} - proven):
        tried = [(at.run, at.outcome) for at in readings if at.outcome and name in at.outdated]
        if tried and not any(name in outcome.returned.outputs for _, outcome in tried):
            return (
                f"the new rule for {name} reads nothing in any of {len(tried)} runs' folders; in"
                f" run {tried[0][0].id}, {tried[0][1].reason or 'it is set to false'}"
            )
    return ""


def _count_unread(place: str, readings: list[_Again]) -> None:
    if unread := [str(again.run.id) for again in readings if again.outdated - again.fresh]:
        logger.warning(
            "%s, %d finished runs were not read again, as their files are gone, have changed or"
            " lack the value. They keep what the old rule gave: %s%s. The study will not go on"
            " until you keep or withdraw them.",
            place,
            len(unread),
            ", ".join(unread[:MOST_IDS_SHOWN]),
            " and more" * (len(unread) > MOST_IDS_SHOWN),
        )
