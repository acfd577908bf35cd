"""Digests of what a solver is made of."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

DIGEST_LENGTH = 16
BY_PRODUCTS = {"__pycache__", ".git"}  # These folders change, though no solver does.

Stamp = list[tuple[str, int, int]]


def digest_of(*parts: object) -> str:
    """A short mark of some plain values."""
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:DIGEST_LENGTH]


def stamp_of(path: Path) -> Stamp:
    """The name, size and time of a file, or of each in a folder. Any write changes it."""
    files, stamp = [str(path)] * os.path.isfile(path), []
    for parent, folders, names in os.walk(path, followlinks=True):
        folders[:] = set(folders) - BY_PRODUCTS
        files += [os.path.join(parent, name) for name in names]
    for file in sorted(filter(os.path.isfile, files)):
        with suppress(FileNotFoundError):
            status = os.stat(file)
            stamp.append((os.path.relpath(file, path), status.st_size, status.st_mtime_ns))
    return stamp


class Contents:
    """Reads a file again only once its stamp has changed, here or on a worker."""

    def __init__(self) -> None:
        self._known: dict[Path, tuple[Stamp, str]] = {}

    def digest(self, path: Path) -> str:
        """That of a file's content, or of a folder's. Neither its place nor its time counts."""
        stamp = stamp_of(path)
        if path not in self._known or self._known[path][0] != stamp:
            each = [(name, _of_file(path / name)) for name, _, _ in stamp]
            self._known[path] = (stamp, digest_of(each))
        return self._known[path][1]


def _of_file(path: Path) -> str:
    with suppress(PermissionError), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
    return ""  # A program may be run, and yet not be read.
