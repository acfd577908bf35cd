"""Kill a parallel study at random moments, and count the runs that are lost, repeated or wrong.

Each study is an initial design of shell solvers on two levels, with four workers. It is started,
killed and started again until it is complete, and then the next one begins. POSIX only.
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
from pathlib import Path

import psutil
from harness import print_table, set_up_jax, unit_inputs

import jesloo

# It notes its start, works for up to 0.09 s, and answers with its input.
SOLVER = 'echo "$1" >>"$3"; sleep "0.0$(($1 % 10))"; echo "$2"'
# Most kills come within the first time of a solver's start, in seconds. The rest come within the
# second of the driver's own, while it opens the study, collects outcomes and chooses points.
WHILE_RUNNING, WHILE_STARTING, STARTING_SHARE = 0.6, 1.0, 0.2
WAYS = {
    "SIGKILL to the driver": (signal.SIGKILL, False),
    "SIGKILL to every process": (signal.SIGKILL, True),
    "SIGTERM to every process": (signal.SIGTERM, True),
    "Ctrl-C": (signal.SIGINT, False),
}


def drive(folder: Path) -> None:
    os.dup2(os.open(folder / "log", os.O_WRONLY | os.O_CREAT | os.O_APPEND), 2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    set_up_jax()
    study = jesloo.Study(unit_inputs(2), [1, 8], initial=[40, 10], path=folder / "study")
    solver = jesloo.Command(["sh", "-c", SOLVER, "sh", "{id}", "{x1}", folder / "starts"])
    with ThreadPoolExecutor(4) as pool:
        study.run([solver, solver], steps=0, executor=pool)


def kill(driver: multiprocessing.Process, way: str, rng: random.Random) -> None:
    number, everything = WAYS[way]
    with suppress(psutil.Error):
        victims = [psutil.Process(driver.pid)]
        victims += victims[0].children(recursive=True) if everything else []
        rng.shuffle(victims)
        for victim in victims:
            with suppress(psutil.Error):
                victim.send_signal(number)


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
    for path in folder.glob("study/runs/*/jesloo-*.json"):
        with suppress(ValueError):
            record = json.loads(path.read_text())
            if record.get("outputs") or (record.get("status") == 0 and not record["stopped"]):
                ids.add(int(path.parent.name.partition(".")[0]))
    return ids


def starts(folder: Path) -> Counter:
    return Counter(map(int, (folder / "starts").read_text().split()))


def one_study(folder: Path, kills: Counter, most: int, rng: random.Random) -> Counter:
    """Drivers are forked, so that a kill need not wait for JAX to be imported."""
    tally, starts_when_written = Counter(), {}
    (folder / "starts").touch()
    while True:
        driver = multiprocessing.get_context("fork").Process(target=drive, args=[folder])
        driver.start()
        if kills.total() < most:
            wait_for_a_moment(driver, folder, rng)
        else:
            driver.join()
        if driver.exitcode is None:
            kill(driver, way := rng.choice(list(WAYS)), rng)
            driver.join(60)
            if driver.exitcode is None:
                sys.exit(f"A driver hung after {way}")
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng, kills, tally, began = random.Random(options.seed), Counter(), Counter(), time.monotonic()
    while kills.total() < options.kills:
        with tempfile.TemporaryDirectory() as folder:
            tally.update(one_study(Path(folder), kills, options.kills, rng))
        print(f"{kills.total()} kills, {time.monotonic() - began:.0f} s", file=sys.stderr)
    print_table(["What", "Count"], [[name, str(n)] for name, n in [*kills.items(), *tally.items()]])
    sys.exit(tally["Lost, failed or wrong"] + tally["Made again after their end was written"] > 0)


if __name__ == "__main__":
    main()
