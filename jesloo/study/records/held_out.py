"""The held-out runs of `jesloo run`: studies of the top level alone, in the study's folder.

They belong to one era. An amendment of the space or of the top level begins the next.
"""

from pathlib import Path

from jesloo.study.records.journal import Journal
from jesloo.study.records.results import Result
from jesloo.study.records.returned import Returned
from jesloo.study.records.runs import Run
from jesloo.study.records.store import HELD_OUT, HELD_OUT_SEED, Store


def held_out_folder(folder: Path, count: int, era: int) -> Path:
    """Where an era's runs go, if so many are first asked for."""
    return folder / HELD_OUT.format(count=f"{count}-{era}" if era else count)


def held_out_stores(store: Store, era: int | None = None) -> list[Store]:
    """Those of an era, by default the present one."""
    seed = HELD_OUT_SEED + (store.current().era if era is None else era)
    paths = sorted(store.folder.glob(HELD_OUT.format(count="*"))) if store.folder else []
    found = (Store.open(path) for path in paths if Journal(path).file.is_file())
    return [each for each in found if each.ledger.description["seed"] == seed]


def with_held_out(store: Store, level: int) -> list[tuple[Store, int]]:
    """Each store that has runs of one of the study's levels, with its own number for that level."""
    eras = [era for era, top in enumerate(store.current().top_levels) if top == level]
    return [(store, level), *((each, 1) for era in eras for each in held_out_stores(store, era))]


def held_out_results(store: Store) -> list[Result]:
    """Every finished held-out run, as a run of the study on the level that made it."""
    ledger = store.current()
    return [
        Result(
            source=f"held-out run {run.id}",
            returned=Returned(run.outputs),
            level=level,
            x=ledger.space.point(ledger.was | run.inputs),
            errors=run.errors,
            seconds=each.ledger.seconds.get(run.id),
            rules=each.ledger.rules.get(run.id),
            solver=each.ledger.solvers.get(run.id, ""),
            maybe_known=True,
        )
        for level in range(1, ledger.levels + 1)
        for each, _ in with_held_out(store, level)[1:]
        for run in each.ledger.runs
        if run.status == "finished"
    ]


def origins(store: Store, level: int) -> dict[int, tuple[Store, Run]]:
    """The held-out run behind each of a level's runs that was adopted, by the latter's id."""
    ledger = store.current()
    return {
        run.id: (each, origin)
        for each, _ in with_held_out(store, level)[1:]
        for origin in each.ledger.runs
        for key in [ledger.space.key(ledger.space.point(ledger.was | origin.inputs))]
        for run in ledger.at(level - 1, key, "finished")
        if run.id in ledger.added and not run.cost and not ledger.withdrawals[run.id]
    }
