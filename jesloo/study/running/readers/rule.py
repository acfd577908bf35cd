"""What a way to read an output is."""

from pathlib import Path
from typing import NamedTuple, Protocol

from jesloo._support.arrays import Floats
from jesloo._support.errors import InputError
from jesloo.space.outputs import Output

ANY_LENGTH = (-1,)
"""The shape of values that are to be reduced to one, or taken onto a grid."""


class Found(NamedTuple):
    """A value as it was read. Its shape is checked later, as a function's would be."""

    value: object
    place: str
    """Where it stood in its file, for a person to check."""
    line: str = ""
    """The text there."""
    positions: Floats | None = None
    """For a curve, where each value is."""


class Rule(Protocol):
    """Selects an output from what a file has been split into."""

    def read(self, path: Path, output: Output) -> Found:
        """The output's value. It raises `InputError` if the file has none, or has two readings."""


class RunFailed(InputError):
    """The solver has said that it failed, so nothing else that it wrote counts."""
