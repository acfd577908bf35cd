"""Tell the files that a run wrote from those that it was given, which may hold old results.

It goes by their content. Their times change when a study is copied.
"""

import hashlib
import json
import os
from collections.abc import Container, Iterator
from pathlib import Path
from typing import NamedTuple

from jesloo._support.errors import InputError

GIVEN = "jesloo-given.json"
MOST_FILES_SHOWN = 12
BLOCK_BYTES = 2**20


class _Given(NamedTuple):
    """A file as the run got it."""

    name: str
    size: int
    digest: str
    is_filled: bool = False
    """Whether it came from a template, and so holds no old result."""

    def starts(self, path: Path) -> bool:
        """Whether a file starts with this content."""
        return path.stat().st_size >= self.size and _digest(path, self.size) == self.digest


def note_given(folder: Path, filled: Container[str]) -> None:
    """Note the files that a run was given. Call it before the solver starts."""
    sizes = {name: (folder / name).stat().st_size for name in _files(folder)}
    given = [
        _Given(at, size, _digest(folder / at, size), at in filled) for at, size in sizes.items()
    ]
    (folder / GIVEN).write_text(json.dumps(given))


def fresh_file(folder: Path, name: str) -> Path:
    """The file, if this run wrote it."""
    path = folder / name
    if not path.is_file():
        written = written_files(folder)[:MOST_FILES_SHOWN]
        raise InputError(f"it wrote no {name}" + (f", only {written}" if written else ""))
    if not path.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{name} is linked from outside its folder, so it may be another run's")
    for given in _given(folder):
        if given.name == name and given.starts(path):
            if given.size == path.stat().st_size:
                raise InputError(f"it did not write {name}, which is as it was given")
            if given.size and not given.is_filled:
                raise InputError(f"it only added to {name}, which came with older content")
    return path


def written_files(folder: Path) -> list[str]:
    """The names of the files that the solver made or whose size it changed, but for its logs."""
    given = {(entry.name, entry.size) for entry in _given(folder)}
    names = (name for name in _files(folder) if not is_reserved(name))
    return sorted(at for at in names if (at, (folder / at).stat().st_size) not in given)


def is_reserved(name: str) -> bool:
    """Whether jesloo itself writes a file of this name in a run's folder."""
    return name in ("stdout.txt", "stderr.txt") or name.startswith("jesloo-")


def _files(folder: Path) -> Iterator[str]:
    for parent, _, names in os.walk(folder):
        paths = (Path(parent, name) for name in names)
        plain = (path for path in paths if path.is_file() and not path.is_symlink())
        yield from (path.relative_to(folder).as_posix() for path in plain)


def _digest(path: Path, size: int) -> str:
    """The digest of a file's first `size` bytes."""
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for start in range(0, size, BLOCK_BYTES):
            digest.update(file.read(min(BLOCK_BYTES, size - start)))
    return digest.hexdigest()


def _given(folder: Path) -> list[_Given]:
    try:
        return [_Given(*entry) for entry in json.loads((folder / GIVEN).read_bytes())]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError):
        raise InputError(f"{GIVEN} is damaged, so an old file may pass for a result") from None
