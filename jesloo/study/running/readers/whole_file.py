"""A file that holds only the output."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jesloo._support.errors import InputError
from jesloo.space.outputs import MOST_VALUES, Output
from jesloo.study.files.decoding import text_of
from jesloo.study.running.readers.numbers import numbers_in, shaped
from jesloo.study.running.readers.rule import Found


@dataclass(frozen=True)
class WholeFile:
    """NumPy's `.npy`, or text with nothing but numbers and comments."""

    def read(self, path: Path, output: Output) -> Found:
        return Found((_array if path.suffix.lower() == ".npy" else _text)(path, output), "whole")


def _array(path: Path, output: Output) -> object:
    try:
        values = np.lib.format.open_memmap(path, mode="r")  # It never unpickles.
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} is not a whole .npy file of numbers: {error}") from None
    if values.size > MOST_VALUES:
        raise InputError(f"{path} has shape {values.shape}, and not {output.shape}")
    return shaped(np.array(values), output)


def _text(path: Path, output: Output) -> object:
    lines = text_of(path).split("\n")
    try:
        values = numbers_in("\n".join(line for line in lines if not line.startswith("#")), output)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if values is None:
        raise InputError(f"{path} has more than numbers; give a label, pattern, key or column")
    if not values.size:
        raise InputError(f"{path} is empty")
    return values
