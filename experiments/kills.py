"""Kill studies at random moments, and count the runs that are lost, repeated or wrong.

A parallel study of shell solvers on two levels is started, killed and started again until it is
complete, and then the next one begins. Some are killed while they run, and some while they fit.
Other processes are killed while they change many runs at once. POSIX only.
"""

import argparse
import json
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
from harness import print_table, set_up_jax, unit_inputs

import jesloo

# It notes its start, works for up to 0.09 s, and answers with its input.
SOLVER = 'echo "$1" >>../../../starts; sleep "0.0$(($1 % 10))"; echo "$2"'
# Most kills come within the first time of a solver's start, in seconds. The rest come within the
# second of the driver's own, while it opens the study, collects outcomes and chooses points.
WHILE_RUNNING, WHILE_STARTING, STARTING_SHARE = 0.6, 1.0, 0.2
WAYS = {
    "SIGKILL to the driver": (signal.SIGKILL, False),
    "SIGKILL to every process": (signal.SIGKILL, True),
    "SIGTERM to every process": (signal.SIGTERM, True),
    "Ctrl-C": (signal.SIGINT, False),
}
STEPS = 12  # Of a study that is killed while it fits.
WHILE_FITTING, WHILE_CHANGING = 3.0, 1.0
ROWS = 2000  # Of a large `add`.
FORK = multiprocessing.get_context("fork")  # So that a kill need not wait for JAX to be imported.
busy = FORK.RawValue("b")  # Whether the process is inside the call that the kill is meant for.


def watched(function):
    def call(*arguments, **keywords):
        busy.value = True
        result = function(*arguments, **keywords)
        busy.value = False
        return result

    return call


def start(target, folder: Path, *arguments) -> multiprocessing.Process:
    def work() -> None:
        os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
        signal.signal(signal.SIGINT, signal.default_int_handler)
        set_up_jax()
        target(folder, *arguments)

    busy.value = False
    (process := FORK.Process(target=work)).start()
    return process


def drive(folder: Path, steps: int) -> None:
    initial = [8, 4] if steps else [40, 10]
    study = jesloo.Study(unit_inputs(2), [1, 8], initial=initial, path=folder / "study")
    solver = jesloo.Command(["sh", "-c", SOLVER, "sh", "{id}", "{x1}"])
    with ThreadPoolExecutor(4) as pool:
        study.run([solver, solver], steps=0, executor=pool)
        watched(study.run)([solver, solver], steps=steps, executor=pool)


def kill(driver: multiprocessing.Process, folder: Path, way: str, rng: random.Random) -> None:
    number, everything = WAYS[way]
    with suppress(psutil.Error):
        victims = [psutil.Process(driver.pid)]
        victims += victims[0].children(recursive=True) if everything else []
        rng.shuffle(victims)
        for victim in victims:
            with suppress(psutil.Error):
                victim.send_signal(number)
    driver.join(5)
    # Python drops an exception that it raises while collecting garbage. A user would press again.
    if driver.exitcode is None and "Exception ignored" in (log := folder / "log").read_text():
        log.write_text("")
        kill(driver, folder, way, rng)
    driver.join(120)
    if driver.exitcode is None:
        sys.exit(f"A driver hung after {way}:\n{(folder / 'log').read_text()[-2000:]}")


def wait_for_a_moment(driver: multiprocessing.Process, folder: Path, rng: random.Random) -> None:
    if rng.random() < STARTING_SHARE:
        driver.join(rng.uniform(0, WHILE_STARTING))
        return
    before = starts(folder)
    while driver.exitcode is None and starts(folder) == before:
        driver.join(0.01)
    driver.join(rng.uniform(0, WHILE_RUNNING))


def written(folder: Path) -> set[int]:
    """The runs whose good end is on disk, in their own folders."""
    ids = set()
    for path in folder.glob("study/runs/*/jesloo-[eo]*.json"):
        with suppress(ValueError):
            record = json.loads(path.read_text())
            if record.get("outputs") or (record.get("status") == 0 and not record["stopped"]):
                ids.add(int(path.parent.name.partition(".")[0]))
    return ids


def starts(folder: Path) -> Counter:
    return Counter(map(int, (folder / "starts").read_text().split()))


def one_study(
    folder: Path, kills: Counter, most: int, rng: random.Random, steps: int = 0
) -> Counter:
    tally, starts_when_written = Counter(), {}
    (folder / "starts").touch()
    while True:
        driver = start(drive, folder, steps)
        if kills.total() >= most:
            driver.join()
        elif steps:
            driver.join(rng.uniform(0, WHILE_FITTING))
        else:
            wait_for_a_moment(driver, folder, rng)
        if driver.exitcode is None:
            tally["Kills that fell among the steps, which are mostly fitting"] += bool(
                steps and busy.value
            )
            kill(driver, folder, way := rng.choice(list(WAYS)), rng)
            kills[way] += driver.exitcode != 0
        elif driver.exitcode:
            sys.exit(f"A driver failed by itself:\n{(folder / 'log').read_text()[-2000:]}")
        ended = written(folder) - starts_when_written.keys()
        counts = starts(folder)
        starts_when_written |= {run_id: counts[run_id] for run_id in ended}
        if driver.exitcode == 0:
            break
        with suppress(jesloo.InputError):  # Killed before its first line.
            pending = {run.id for run in jesloo.Study.open(folder / "study").pending}
            tally["Written but not yet in the journal at a kill"] += len(ended & pending)

    runs, counts = jesloo.Study.open(folder / "study").runs, starts(folder)
    tally["Runs"] += len(runs)
    tally["Started again, as they had not ended"] += counts.total() - len(counts)
    tally["Lost, failed or wrong"] += sum(run.y != run.x[0] for run in runs)
    tally["Made again after their end was written"] += sum(
        counts[run_id] > count for run_id, count in starts_when_written.items()
    )
    return tally


def by_label(label: str) -> list[jesloo.Command]:
    script = 'echo "same = $1"; echo "negative = -$1"'
    return [jesloo.Command(["sh", "-c", script, "sh", "{x1}"], outputs={"y": {"label": label}})]


def reread(study: jesloo.Study, turn: int) -> None:
    if not study.runs or study.pending:
        study.run(by_label("same"), steps=0)
    watched(study.reread)(by_label(["negative", "same"][turn % 2]))


def wrong_after_rereads(study: jesloo.Study, turns: int) -> int:
    """The runs that another rule gave than most, and those that going back does not restore."""
    signs = Counter(run.y / run.x[0] for run in study.runs if run.status != "pending")
    study.reread(by_label("same"))
    ended = [run for run in study.runs if run.status != "pending"]
    return signs.total() - max(signs[1], signs[-1]) + sum(run.y != run.x[0] for run in ended)


def add(study: jesloo.Study, turn: int) -> None:
    x = np.random.default_rng(turn).random((ROWS, 2))
    watched(study.add)(1, x, x[:, 0])


def wrong_after_adds(study: jesloo.Study, turns: int) -> int:
    """The rows of an add that was kept in part, or of one that had returned and was not kept."""
    runs = study.runs
    lost = max(turns * ROWS - len(runs), len(runs) % ROWS)
    return lost + sum(run.y != run.x[0] for run in runs)


def amend(study: jesloo.Study, turn: int) -> None:
    if not study.runs:
        x = np.random.default_rng(0).random((ROWS // 10, 2))
        study.add(1, x, x[:, 0])
    gained = {"x3": {"low": 0, "high": turn + 1, "was": 0.5}}
    outputs = {"y": {"weight": turn + 1}}
    watched(study.amend)(inputs=unit_inputs(2) | gained, costs=[turn + 1], outputs=outputs)


def wrong_after_amendments(study: jesloo.Study, turns: int) -> int:
    """An amendment that was kept in part, or had returned and was not kept; and wrong runs."""
    stage = study.inputs.get("x3", {"high": 0})["high"]
    is_wrong = stage not in (turns, turns + 1) or study.outputs["y"]["weight"] != max(stage, 1)
    finished = [run for run in study.runs if run.status == "finished"]
    wrong = sum(run.y != run.x[0] or run.inputs.get("x3", 0.5) != 0.5 for run in finished)
    return is_wrong + wrong + ROWS // 10 - len(finished)


# What changes many runs at once, and what counts the wrong runs after so many turns have returned.
CHANGES = {
    "a reread": (reread, wrong_after_rereads),
    "a large add": (add, wrong_after_adds),
    "an amendment": (amend, wrong_after_amendments),
}


def one_change(folder: Path, kills: Counter, most: int, rng: random.Random, name: str) -> Counter:
    (change, count_wrong), turns = CHANGES[name], FORK.RawValue("i")

    def keep_changing(folder: Path) -> None:
        study = jesloo.Study(unit_inputs(2), [1], initial=[40], path=folder / "study")
        while True:
            change(study, turns.value)
            turns.value += 1

    def audit(folder: Path) -> None:
        turns.value = count_wrong(jesloo.Study.open(folder / "study"), turns.value)

    process = start(keep_changing, folder)
    while process.exitcode is None and not busy.value:
        process.join(0.01)
    process.join(rng.uniform(0, WHILE_CHANGING))
    has_failed, was_busy = process.exitcode is not None, busy.value
    kill(process, folder, way := rng.choice(list(WAYS)), rng)
    kills[way] += 1
    (auditor := start(audit, folder)).join()
    if has_failed or auditor.exitcode:
        sys.exit(f"{name} failed by itself:\n{(folder / 'log').read_text()[-2000:]}")
    return Counter({f"Kills that fell in {name}": was_busy, "Lost, failed or wrong": turns.value})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, kills, tally, began = random.Random(options.seed), Counter(), Counter(), time.monotonic()
    others = [partial(one_study, steps=STEPS), *(partial(one_change, name=at) for at in CHANGES)]
    # Each of the others gets a tenth of the kills.
    for left, trial in reversed(list(enumerate([*others, one_study]))):
        most = options.kills - left * (options.kills // 10)
        while kills.total() < most:
            with tempfile.TemporaryDirectory() as folder:
                tally.update(trial(Path(folder), kills, most, rng))
            print(f"{kills.total()} kills, {time.monotonic() - began:.0f} s", file=sys.stderr)
    print_table(["What", "Count"], [[name, str(n)] for name, n in [*kills.items(), *tally.items()]])
    if tally["Lost, failed or wrong"] or tally["Made again after their end was written"]:
        sys.exit("Some runs were lost or repeated")


if __name__ == "__main__":
    main()
