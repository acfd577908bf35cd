"""A program written against a release keeps working."""

import ast
import importlib.util
import json
from pathlib import Path

import interface
import pytest

from jesloo.cli.config import Config, Level
from jesloo.design.strategies import parse_strategy
from jesloo.executors.config import ExecutorConfig
from jesloo.problems.catalogue import PROBLEMS
from jesloo.sweeps.grid import OwnProblem, Sweep

RELEASE = Path(__file__).parents[1] / "data" / "release_0.1.0"
RELEASED = json.loads((RELEASE / "interface.json").read_text())
TABLES = {
    "study": Config,
    "level": Level,
    "executor": ExecutorConfig,
    "sweep": Sweep,
    "problem": OwnProblem,
}


def breaks(released, now):
    """The arguments for which a call that was valid would now fail, or mean something else."""
    changed = [name for name in released if not released[name].items() <= now.get(name, {}).items()]
    by_position = [name for name in released if released[name]["kind"] != "KEYWORD_ONLY"]
    moved = [name for name, there in zip(by_position, now, strict=False) if name != there]
    required = [name for name in now if name not in released and "default" not in now[name]]
    return changed + moved + required


@pytest.mark.parametrize(
    ("later", "broken"),
    [
        (lambda a, b=1, d=3, *, c=2, e=4: 0, []),
        (lambda a, b=1: 0, ["c"]),
        (lambda a, b=0, *, c=2: 0, ["b"]),
        (lambda a, *, b=1, c=2: 0, ["b"]),
        (lambda a, d=3, b=1, *, c=2: 0, ["b"]),
        (lambda a, b=1, *, c=2, e: 0, ["e"]),
    ],
)
def test_a_break_is_told_from_an_addition(later, broken):
    released = interface.arguments(lambda a, b=1, *, c=2: 0)
    assert breaks(released, interface.arguments(later)) == broken


def test_every_name_is_still_exported():
    assert set(RELEASED["exported"]) <= set(interface.exported())


@pytest.mark.parametrize("name", RELEASED["calls"])
def test_every_function_and_class_takes_the_same_arguments(name):
    assert breaks(RELEASED["calls"][name], interface.arguments(interface.resolve(name))) == []


@pytest.mark.parametrize("name", RELEASED["members"])
def test_every_class_has_the_same_attributes_and_methods(name):
    now = interface.members(interface.resolve(name))
    for member, released in RELEASED["members"][name].items():
        assert (now[member] is None) == (released is None), member
        assert breaks(released or {}, now[member] or {}) == [], member


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_every_command_takes_the_same_arguments_and_flags(name):
    released, now = RELEASED["commands"][name], interface.commands()[name]
    assert now["arguments"] == released["arguments"]
    assert {flag: now["flags"].get(flag) for flag in released["flags"]} == released["flags"]
    added = now["flags"].keys() - released["flags"].keys()
    assert [flag for flag in added if now["flags"][flag]["required"]] == []


@pytest.mark.parametrize("table", RELEASED["config"])
def test_every_config_key_is_known_and_no_other_is_required(table):
    released, now = RELEASED["config"][table], interface.keys(TABLES[table])
    assert released.keys() <= now.keys()
    assert [key for key in now if now[key] and not released.get(key)] == []


def test_every_strategy_option_and_problem_that_a_config_names_is_known():
    for name, options in RELEASED["strategies"].items():
        given = {option: getattr(parse_strategy(name), option) for option in options}
        assert parse_strategy({"name": name, **given}).name == name
    assert set(RELEASED["sweep_problems"]) <= set(PROBLEMS)


@pytest.mark.parametrize("path", RELEASED["examples"])
def test_every_example_in_the_manual_is_where_it_was(path):
    module, _, name = path.rpartition(".")
    if module.endswith("battery"):  # Importing it needs PyBaMM.
        source = ast.parse(Path(importlib.util.find_spec(module).origin).read_text())
        assert name in [node.name for node in source.body if isinstance(node, ast.FunctionDef)]
    else:
        assert callable(interface.resolve(path))
