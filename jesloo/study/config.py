"""A study's config: its keys, and the study and simulators that they describe."""

import dataclasses
import importlib
import sys
from pathlib import Path
from typing import Any

from pydantic import Field

from jesloo.checks import suggestion, whole
from jesloo.design.strategies import DEFAULT_STRATEGY, STRATEGIES, as_strategy
from jesloo.design.strategy import Strategy
from jesloo.errors import InputError
from jesloo.study.simulators import Simulator
from jesloo.study.study import Study
from jesloo.study.toml import Table


class Level(Table):
    """One `[[levels]]` table."""

    cost: float
    function: str
    initial: int | None = None
    kernel: str | None = None
    mean: str = "constant"
    rho: Any = None


class Config(Table):
    """A whole config. `Study` checks the values; `docs/config.md` gives their meaning."""

    inputs: dict[str, Any]
    levels: list[Level] = Field(min_length=1)
    seed: int = 0
    budget: float | None = None
    steps: int | None = None
    accuracy: float | None = None
    strategy: Any = DEFAULT_STRATEGY
    batch_size: int = 1
    batch: Any = "free"
    initial_design: str | None = None
    explore_every: int | None = None
    validation: int = 0

    def study(self, seed: int | None = None) -> Study:
        """A new study, with the config's seed unless another is given."""
        if self.levels[0].rho is not None:
            raise InputError(
                "levels[1].rho is set, but level 1 has no level below; move it to the next level"
            )
        if whole("validation", self.validation, 0) == 1:
            raise InputError("validation is 1, but an error over a range needs 2 runs or more")
        return Study(
            self.inputs,
            [level.cost for level in self.levels],
            initial=[level.initial for level in self.levels],
            strategy=parse_strategy(self.strategy),
            rho=["estimate" if level.rho is None else level.rho for level in self.levels[1:]],
            kernel=[level.kernel for level in self.levels],
            mean=[level.mean for level in self.levels],
            initial_design=self.initial_design,
            explore_every=self.explore_every,
            seed=self.seed if seed is None else seed,
        )

    def limits(self) -> dict[str, Any]:
        """The keyword arguments of `Study.run`."""
        return self.model_dump(include={"budget", "steps", "accuracy", "batch_size", "batch"})

    def simulators(self, folder: Path) -> list[Simulator]:
        """Each level's function, looked for first in `folder`."""
        return [
            import_object(f"levels[{number}].function", level.function, folder)
            for number, level in enumerate(self.levels, start=1)
        ]


def parse_strategy(entry: Any) -> Strategy:
    """A strategy from its name, or from a table of its `name` and options."""
    if not isinstance(entry, dict):
        return as_strategy(entry)
    options = dict(entry)
    name = as_strategy(options.pop("name", DEFAULT_STRATEGY)).name
    kind: Any = STRATEGIES[name]
    known = ["name", *(field.name for field in dataclasses.fields(kind))]
    for key in options:
        if key not in known:
            raise InputError(f"strategy.{key} is not a known key; {suggestion(key, known)}")
    return kind(**options)


def import_object(place: str, reference: str, folder: Path) -> Any:
    """What `"module:name"` refers to. `place` is the key that holds the reference."""
    module_name, _, name = reference.partition(":")
    module_name = module_name.strip().removesuffix(".py")
    mistake = f"{place} is {reference!r}"
    if not all(part.isidentifier() for part in [*module_name.split("."), name.strip()]):
        raise InputError(f'{mistake}; write it as "module:name", such as "model:coarse"')
    # It stays on the path, so that the module can import its neighbours when it is called.
    if str(folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder.resolve()))
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and error.name == module_name:
            file = module_name.replace(".", "/")
            mend = f"put {file}.py beside the config, or install it"
            raise InputError(f"{mistake}, but there is no such module; {mend}") from None
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{mistake}, but importing it raised {cause}") from None
    if not hasattr(module, name.strip()):
        known = [key for key, value in vars(module).items() if callable(value) and key[0] != "_"]
        raise InputError(f"{mistake}, but {module_name} has no {name}; {suggestion(name, known)}")
    return getattr(module, name.strip())
