"""The held-out runs of `jesloo run`: studies of the top level alone, in the study's folder.

They belong to one era. An amendment of the space or of the top level begins the next.
"""

from pathlib import Path

from jesloo.study.records.journal import Journal
from jesloo.study.records.results import Result
from jesloo.study.records.returned import Returned
from jesloo.study.records.store import HELD_OUT, HELD_OUT_SEED, Store


def held_out_folder(folder: Path, count: int, era: int) -> Path:
    """Where so many runs go."""
    return folder / HELD_OUT.format(count=f"{count}-{era}" if era else count)


def held_out_stores(store: Store, era: int | None = None) -> list[Store]:
    """Those of an era, by default the present one."""
    seed = HELD_OUT_SEED + (store.current().era if era is None else era)
    paths = sorted(store.folder.glob(HELD_OUT.format(count="*"))) if store.folder else []
    found = (Store.open(path) for path in paths if Journal(path).file.is_file())
    return [each for each in found if each.ledger.description["seed"] == seed]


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
            maybe_known=True,
        )
        for era, level in enumerate(ledger.top_levels)
        for each in held_out_stores(store, era)
        for run in each.ledger.runs
        if run.status == "finished"
    ]
