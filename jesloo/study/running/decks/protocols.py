"""How a program is told its point and gives its result: by printing it, or by Dakota's files."""

import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jesloo._support.errors import InputError
from jesloo.space.inputs import Given
from jesloo.space.outputs import Outputs, unflattened
from jesloo.study.files.columns import response_names
from jesloo.study.files.decoding import text_of
from jesloo.study.running.readers.numbers import NUMBER, first_number, in_plain_notation
from jesloo.study.running.readers.printed import printed
from jesloo.study.running.readers.reading import Answer
from jesloo.study.running.readers.rule import Found, RunFailed

LOG = "stdout.txt"
PARAMETERS, RESULTS = "params.in", "results.out"
TAG_COLUMN = 43  # Where Dakota's own values end, which some drivers rely on.


class Protocol:
    """The plain one: the program gets only its own arguments, and prints its result."""

    arguments: tuple[str, ...] = ()
    """Files in the run's folder, which are added to the command."""
    passes_inputs = False
    answer = Answer(LOG, printed)
    ignored_statuses = range(0)
    """The exit statuses, besides 0, after which its result is read."""

    def check(self, names: list[str], wanted: Outputs) -> None:
        """Raise if it cannot carry these inputs and outputs."""

    def write(self, folder: Path, run: int, inputs: Mapping[str, Given], wanted: Outputs) -> None:
        """Leave what the program expects in its folder."""

    def environment(self, base: Path) -> dict[str, str]:
        """The variables that the program gets besides ours. `base` is the config's folder."""
        return {}


def _results(outputs: Outputs, wanted: Outputs, path: Path) -> Found:
    """Values in order, each with an optional label. If the labels are all ours, they decide."""
    text = text_of(path).strip()
    if text[:4].lower() == "fail":
        raise RunFailed(f"{path} says {text.splitlines()[0][:80]!r}")
    names, values, labels = response_names(wanted), list[float | None](), list[str]()
    # Gradients and Hessians follow in brackets.
    for word in " ".join(map(in_plain_notation, text.partition("[")[0].split())).split():
        if NUMBER.fullmatch(word):
            values.append(first_number(word))
            labels.append("")
        elif not labels or labels[-1] or re.match(r"[-+.]?\d|\*", word):
            raise InputError(f"{path} has {word[:80]!r} where a number should be")
        else:
            labels[-1] = word
    by_label = dict(zip(labels, values, strict=True))
    if all(name in by_label for name in names):
        return Found(unflattened(wanted, np.array([by_label[name] for name in names])), "by label")
    if len(values) != len(names):
        asked = f"{len(names)} were asked for, from {names[0]} to {names[-1]}"
        raise InputError(f"{path} has {len(values)} values, but {asked}")
    for name, label in zip(names, labels, strict=True):
        if label in names and label != name:
            raise InputError(f"{path} has {label} in the place of {name}; label all, or none")
    return Found(unflattened(wanted, np.array(values)), "in order")


class Dakota(Protocol):
    """Dakota's files, asking for values alone and no derivatives."""

    arguments = (PARAMETERS, RESULTS)
    passes_inputs = True
    answer = Answer(RESULTS, _results)
    ignored_statuses = range(1, 255)

    def check(self, names: list[str], wanted: Outputs) -> None:
        for name in (*names, *(output.name for output in wanted)):
            if re.search(r"\s", name):
                raise InputError(f"Dakota's files cannot hold {name!r}; rename it without spaces")

    def write(self, folder: Path, run: int, inputs: Mapping[str, Given], wanted: Outputs) -> None:
        functions = list(enumerate(response_names(wanted), start=1))
        numbered = enumerate(inputs.items(), start=1)
        continuous = [(at, name) for at, (name, value) in numbered if isinstance(value, float)]
        rows: list[tuple[object, str]] = [
            (len(inputs), "variables"),
            *((f"{x:.16e}" if isinstance(x, float) else x, name) for name, x in inputs.items()),
            (len(functions), "functions"),
            *((1, f"ASV_{number}:{name}") for number, name in functions),
            (len(continuous), "derivative_variables"),
            *((at, f"DVV_{number}:{name}") for number, (at, name) in enumerate(continuous, 1)),
            (0, "analysis_components"),
            (run, "eval_id"),
            (0, "metadata"),
        ]
        lines = (f"{value:>{TAG_COLUMN}} {tag}\n" for value, tag in rows)
        (folder / PARAMETERS).write_text("".join(lines), "utf-8")
        (folder / RESULTS).unlink(missing_ok=True)

    def environment(self, base: Path) -> dict[str, str]:
        """Dakota puts the working folder, and the one that it was started in, on the path."""
        path = os.pathsep.join([".", str(base), *os.get_exec_path()])
        return {"DAKOTA_PARAMETERS_FILE": PARAMETERS, "DAKOTA_RESULTS_FILE": RESULTS, "PATH": path}
