"""The held-out runs that a config's `validation` asks for, and the tests on them."""

from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import numpy as np

from jesloo.cli.config import Config
from jesloo.cli.console import console, progress_bar
from jesloo.study import Study
from jesloo.study.analysis.validation import Validation
from jesloo.study.records.held_out import held_out_folder, held_out_stores
from jesloo.study.records.store import HELD_OUT_SEED
from jesloo.study.running.jobs import job_of
from jesloo.study.running.simulators.folders import used_folders
from jesloo.study.running.simulators.simulator import Solver


def validate(
    study: Study,
    config: Config,
    simulator: Solver,
    executor: Executor | None,
    base: Path,
) -> list[Validation]:
    """Make the held-out runs. There is no verdict if fewer than two of them finish.

    They are the initial design of a study of their own, so they are as safe as any other run, and
    the same for every seed. Those that exist count, whatever number was asked for then.
    """
    if not (count := config.validation):
        return []
    era, limits = study._store.ledger.era, config.limits()
    studies = held_out_studies(config, study)
    last = studies.pop() if studies else None
    if (count := count - sum(bool(run.outputs) for each in studies for run in each.runs)) < 1:
        return stored_validations(study)
    described = partial(
        Study,
        study.inputs,
        [1],
        outputs=study.outputs,
        feasible=config.feasible_function(base),
        initial=[count],
        noise=config.noises()[-1:],
        seed=HELD_OUT_SEED + era,
        correlations=config.correlations,
    )
    if last is not None:
        last._store.amend(described()._store, None)
        unstarted = [run.id for run in last.pending if not used_folders(job_of(last._store, run))]
        surplus = max(last._store.ledger.count_inside(0) - count, 0)
        last._store.cancel(unstarted[::-1][:surplus])
    held_out = described(
        path=last.path if last else held_out_folder(study.path or Path(), count, era)
    )
    with progress_bar() as bar:
        task = bar.add_task("Validating", total=count, completed=int(held_out.spent), detail="")
        held_out.run(
            [simulator],
            steps=0,
            executor=executor,
            workers=limits["workers"],
            level_workers=limits["level_workers"][-1:],
            callback=lambda run: bar.update(task, advance=1),
        )
    if failed := sum(run.status == "failed" and run.cost > 0 for run in held_out.runs):
        console.print(f"{failed} of the validation runs failed.")
    return stored_validations(study)


def held_out_studies(config: Config, study: Study) -> list[Study]:
    """The present era's, amended to any outputs and names that the study has gained."""
    found = [Study.open(store.folder or "") for store in held_out_stores(study._store)]
    for each in found:
        each.amend(inputs=study.inputs, outputs=study.outputs, noise=config.noises()[-1:])
    return found


def stored_validations(study: Study) -> list[Validation]:
    """Each output's test on the held-out runs that `jesloo run` has made, if two have it."""
    stores, tests = held_out_stores(study._store), []
    for name in emulated(study):
        runs = [run for store in stores for run in store.ledger.runs if name in run.outputs]
        if len(runs) > 1:
            x, y = np.array([run.x for run in runs]), np.array([run.outputs[name] for run in runs])
            tests.append(study.validate(study._store.space.by_name(x), y, output=name))
    return tests


def emulated(study: Study) -> list[str]:
    """The outputs that the top level has given."""
    top = max((run.level for run in study.runs), default=0)
    given = {name for run in study.runs if run.level == top for name in run.outputs}
    return [name for name in study.outputs if name in given]
