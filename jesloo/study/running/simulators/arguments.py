"""A command's arguments, with `{name}` where the inputs go."""

import re
import shlex
from collections.abc import Mapping

import numpy as np

from jesloo._support.checks import suggestion
from jesloo._support.errors import InputError
from jesloo.space.inputs import Given
from jesloo.study.running.simulators.simulator import Job

BUILT_IN = ("id", "level", "seed")
OPTION = re.compile(r"\A-?[\w.-]+=")  # What may stand before a path, as in `--mesh=fine.msh`.


def values_of(job: Job) -> dict[str, Given]:
    """What an argument or a template may name."""
    return {"id": job.id, "level": job.level, "seed": job.seed or 0, **job.inputs, **job.choices}


class Arguments:
    """The program is the first."""

    def __init__(self, argv: object) -> None:
        if not isinstance(argv, list | tuple) or not argv:
            raise InputError(f'command is {argv!r}; give a list, such as ["./solver", "{{x}}"]')
        self.texts = [str(argument) for argument in argv]

    def check(self, known: list[str]) -> None:
        owners = {name[: name.find(".") + 1] for name in known}
        for argument in self.texts:
            for name in re.findall(r"(?<![{$])\{(\w+|\w+\.\w+)\}", argument):
                if name not in known and (
                    "." not in name or f"{name.partition('.')[0]}." in owners
                ):
                    raise InputError(
                        f"the command has {{{name}}}, which is not an input;"
                        f" {suggestion(name, known)} Or double the braces to pass them on"
                    )

    def check_text(self, values: Mapping[str, Given]) -> None:
        """Inside a longer argument, which a shell may read, a choice's text must be one word."""
        for argument in self.texts:
            for found in _field(list(values)).finditer(argument):
                value = values.get(found[2])
                if isinstance(value, str) and found[0] != argument and shlex.quote(value) != value:
                    raise InputError(
                        f"the command has {found[0]} inside a longer argument, where a shell would"
                        f" not take {value!r} for one word; give it an argument of its own"
                    )

    def uses(self, name: str) -> bool:
        return any(found[2] for text in self.texts for found in _field([name]).finditer(text))

    def filled(self, values: Mapping[str, Given]) -> list[str]:
        field = _field(list(values))

        def fill(argument: str) -> str:
            filled = field.sub(lambda found: found[1] or str(values[found[2]]), argument)
            is_number = field.fullmatch(argument) and isinstance(values.get(argument[1:-1]), float)
            if is_number and filled[0] == "-" and "e" in filled:  # -1e-05 may pass for an option.
                return np.format_float_positional(float(filled), trim="0")
            return filled

        return list(map(fill, self.texts))

    def paths(self, values: Mapping[str, Given]) -> dict[str, str]:
        """What each argument after the program would name as a path, by the argument's own text.

        One that is only a value names none, nor does one that differs with the run's id or seed.
        """
        field, own = _field(list(values)), _field(["id", "seed"])
        pairs = zip(self.texts[1:], self.filled(values)[1:], strict=True)
        return {
            text: OPTION.sub("", filled)
            for text, filled in pairs
            if not field.fullmatch(OPTION.sub("", text))
            if not any(found[2] for found in own.finditer(text))
        }


def _field(names: list[str]) -> re.Pattern[str]:
    """A field's pattern. Group 1 is what doubled braces pass on, and group 2 a name to fill in."""
    either = "|".join(map(re.escape, names))
    return re.compile(rf"\{{(\{{(?:\w+|{either})\}})\}}|\{{({either})\}}")
