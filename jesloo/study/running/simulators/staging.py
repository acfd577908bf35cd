"""Private copies of the files that a command names, since any of them may be one that it writes.

The copies stand in a mirror of their folders, where everything else is a link to the real thing. So
a deck still finds what it includes by a relative path.
"""

import filecmp
import os
import shutil
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path

from jesloo.study.running.readers.freshness import MIRROR

LARGEST_COPY = 10**9  # Bytes.
MOST_ENTRIES = 1000  # Of a folder that is copied, or mirrored only for the sake of `..`.
LEVELS_ABOVE = 2
# A program looks for its own files beside itself, and is no run's output.
SCRIPTS = {".py", ".sh", ".jl", ".r", ".m", ".pl", ".rb", ".js", ".jar", ".tcl", ".bat", ".ps1"}
PROGRAM_MARKS = (b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa\xed\xfe", b"\xca\xfe\xba\xbe")

Stamp = list[tuple[str, int, int]]


class Staging:
    """The paths of one attempt's command. Call `make` before it runs, and `clear` after."""

    def __init__(
        self, base: Path, folder: Path, files: Iterable[str], results: Iterable[str]
    ) -> None:
        """`files` are as the command has them: absolute, or relative to `base`.

        Old `results` are left behind, or a solver might add to them.
        """
        self._base, self._folder = Path(os.path.realpath(base)), folder
        self._results = {self._base / name for name in results}
        self._copied: dict[str, Path] = {}
        self._shared: dict[Path, Stamp] = {}
        for name in files:
            joined = self._base / name
            path = Path(os.path.realpath(joined.parent)) / joined.name
            if _is_program(path) or joined.name == ".." or folder.is_relative_to(path.resolve()):
                continue
            stamp = _stamp(path)
            small = len(stamp) <= MOST_ENTRIES and sum(size for _, size, _ in stamp) <= LARGEST_COPY
            if small and not os.path.isabs(name) and path.stat().st_mode & 0o222:
                self._copied[name] = path
            else:
                self._shared[path] = stamp
        self._root = _root(self._base, self._copied.values())
        self._copies: dict[Path, Path] = {}  # Each copied file's original.

    def place(self, name: str) -> str:
        """The absolute path to give the program for one of the files."""
        if name not in self._copied:
            return os.path.join(self._base, name)
        return str(self._mirrored(self._copied[name])) + "/" * name.endswith("/")

    def make(self) -> None:
        """Fill the mirror. A named file's namesakes with other suffixes are copied too."""
        named = set(self._copied.values())
        stems = {path.with_suffix("") for path in named}
        above = {parent for path in named for parent in path.parents}
        mirrored = {at for at in above if at.is_relative_to(self._root)}
        mirrored = {at for at in mirrored if not any(at.is_relative_to(path) for path in named)}
        for folder in sorted(mirrored):
            self._mirrored(folder).mkdir(parents=True, exist_ok=True)
            for entry in set(folder.iterdir()) - mirrored - (self._results - named):
                derived = entry.with_suffix("") in stems and entry.is_file()
                if entry in named or (derived and entry.stat().st_size <= LARGEST_COPY):
                    self._copy(entry)
                else:
                    with suppress(OSError):  # Windows may allow no links.
                        self._mirrored(entry).symlink_to(entry)

    def clear(self) -> str:
        """Remove the mirror, but for what the run wrote. Gives a warning if it wrote elsewhere."""
        for copy, original in self._copies.items():
            with suppress(OSError):
                if filecmp.cmp(copy, original, shallow=False):
                    copy.unlink()
        unlink_mirror(self._base, self._folder)
        for path, stamp in self._shared.items():
            if _stamp(path) != stamp:
                return (
                    f"{path} changed during a run, and all runs share it. If the solver writes its"
                    " result there, runs side by side will read each other's; use a relative name"
                )
        return ""

    def _mirrored(self, path: Path) -> Path:
        return _mirrored(self._folder, path)

    def _copy(self, path: Path) -> None:
        def copy(original: str | Path, target: str | Path) -> None:
            if Path(original) not in self._results:
                shutil.copy2(original, target)
                self._copies[Path(target)] = Path(original)

        if path.is_dir():
            target = self._mirrored(path)
            shutil.copytree(path, target, copy_function=copy, ignore_dangling_symlinks=True)
        else:
            copy(path, self._mirrored(path))


def unlink_mirror(base: Path, folder: Path) -> None:
    """Take the links out of a mirror. What it has under `base` moves to the attempt's folder."""
    top = _mirrored(folder, Path(os.path.realpath(base)))
    for parent, folders, files in os.walk(folder / MIRROR, topdown=False):
        for name in folders + files:
            entry = Path(parent, name)
            with suppress(OSError):
                if entry.is_symlink():
                    entry.unlink()
                elif name in files and entry.is_relative_to(top):
                    target = folder / entry.relative_to(top)
                    if not target.exists():
                        target.parent.mkdir(parents=True, exist_ok=True)
                        entry.rename(target)
        with suppress(OSError):
            os.rmdir(parent)


def _mirrored(folder: Path, path: Path) -> Path:
    return folder.joinpath(MIRROR, *path.parts[1:])


def _root(base: Path, paths: Iterable[Path]) -> Path:
    """Where the links begin: a little above all the files, for includes that start with `..`."""
    root = Path(os.path.commonpath([base, *(path.parent for path in paths)]))
    with suppress(OSError):
        for _ in range(LEVELS_ABOVE):
            with os.scandir(root.parent) as entries:
                if any(True for _ in islice(entries, MOST_ENTRIES, None)):
                    break
            root = root.parent
    return root


def _is_program(path: Path) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return path.suffix.lower() in SCRIPTS or file.read(4).startswith(PROGRAM_MARKS)
    return False


def _stamp(path: Path) -> Stamp:
    """The name, size and time of a file, or of those in a folder, up to one more than the limit."""
    stamp = []
    for file in islice(path.rglob("*"), MOST_ENTRIES + 1) if path.is_dir() else [path]:
        with suppress(OSError):
            status = file.stat()
            stamp.append((str(file), status.st_size, status.st_mtime_ns))
    return sorted(stamp)
