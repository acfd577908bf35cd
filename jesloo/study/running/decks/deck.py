"""The files that a run's folder starts with."""

import glob
import os
import shutil
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path, PurePath

from jesloo._support.errors import InputError
from jesloo.space.inputs import Given
from jesloo.study.running.decks.template import Template
from jesloo.study.running.readers.freshness import is_reserved
from jesloo.study.running.readers.sources import inner_path

Name = str | os.PathLike[str]
Files = Mapping[str, Name] | Sequence[Name] | None
"""Paths; or for each name in the run's folder, the path that it comes from."""


class Deck:
    """A template may take the place of a file in a copied folder. Nothing else may overlap."""

    def __init__(self, base: Path, templates: Files, copy: Files, link: Files) -> None:
        self._base = base
        self.templates = {
            target: Template(base / source, source)
            for target, source in _places("templates", templates, base).items()
        }
        self.copies, self.links = (
            {target: base / source for target, source in _places(key, files, base).items()}
            for key, files in (("copy", copy), ("link", link))
        )
        for target in self.links.keys() & self.copies.keys():
            raise InputError(f"{target} is in both copy and link; keep one")
        for target in (*self.templates, *self.copies, *self.links):
            if link := self.link_at(str(PurePath(target).parent)):
                raise InputError(
                    f"{target} would be written in {link}, a link that all runs share; copy that"
                )
        for target in self.links.keys() & self.templates.keys():
            raise InputError(f"{target} is in both templates and link; keep one")

    def definition(self) -> list[object]:
        """Each template's text, and where each other file comes from."""
        sources = sorted((self.copies | self.links).items())
        texts = sorted((target, template.text) for target, template in self.templates.items())
        return [*texts, *((target, os.path.relpath(path, self._base)) for target, path in sources)]

    def origin(self, name: str) -> Path | Template | None:
        """What a path in the run's folder comes from, if it is one of the deck's."""
        path = PurePath(os.path.normpath(name))
        if path.as_posix() in self.templates:
            return self.templates[path.as_posix()]
        for target, source in (self.copies | self.links).items():
            if path.is_relative_to(target):
                return source / path.relative_to(target)
        return None

    def has(self, name: str) -> bool:
        """Whether a path in the run's folder is one of the deck's, or a folder that holds one."""
        path, targets = PurePath(os.path.normpath(name)), self.templates | self.copies
        is_above = any(path in PurePath(target).parents[:-1] for target in targets | self.links)
        return is_above or self.origin(name) is not None

    def link_at(self, name: str) -> str:
        """The link that a path is, or lies in; or nothing."""
        return next((link for link in self.links if PurePath(name).is_relative_to(link)), "")

    def check_outside(self, study: Path) -> None:
        """Raise if a study's folder is in one that each of its runs is given."""
        for source in (self.copies | self.links).values():
            if study.resolve().is_relative_to(source.resolve()):
                raise InputError(f"{source} holds the study; copy or link only what is in it")

    def write(self, folder: Path, values: Mapping[str, Given], results: Collection[str]) -> None:
        """Old `results` in a copied folder are left behind, or a solver might add to them."""
        for target, source in self.copies.items():
            _copy(source, _prepared(folder / target), {folder / name for name in results})
        for target, source in self.links.items():
            _prepared(folder / target).symlink_to(source, target_is_directory=source.is_dir())
        for target, template in self.templates.items():
            path = _prepared(folder / target)
            path.unlink(missing_ok=True)
            path.write_bytes(template.filled(values))
            path.chmod(template.mode)


def _places(key: str, files: Files, base: Path) -> dict[str, str]:
    places: dict[str, str] = {}
    for name, source in _pairs(key, files, base):
        target = inner_path(f"a name in {key}", name)
        if is_reserved(target):
            raise InputError(f"{key} has {target}, which is a name that jesloo writes; use another")
        if target in places:
            raise InputError(
                f"{key} has {places[target]} and {source}, which would both be {target}; give a"
                ' table, as in { "a.msh" = "coarse/mesh.msh" }'
            )
        if not (base / source).exists():
            swapped = "; each key is the name in the run's folder" * (base / target).exists()
            raise InputError(f"{key} has {source}, which is not in {base}{swapped}")
        places[target] = source
    return places


def _pairs(key: str, files: Files, base: Path) -> Iterator[tuple[Name, str]]:
    """A path that is listed keeps its last part as its name, as with `cp`, and may have a `*`."""
    if not isinstance(files, Mapping | list | tuple | None):
        raise InputError(f'{key} is {files!r}; give a list, or a table as in {{ "case.in" = "a" }}')
    for given in files.values() if isinstance(files, Mapping) else files or ():
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"{key} has {given!r}; use a path, in quotes")
    if isinstance(files, Mapping):
        yield from ((target, os.fspath(source)) for target, source in files.items())
        return
    for given in map(os.fspath, files or ()):
        matches = [] if (base / given).exists() else sorted(glob.glob(given, root_dir=base))
        yield from ((PurePath(source).name or source, source) for source in matches or [given])


def _prepared(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _copy(source: Path, target: Path, left_out: Collection[Path]) -> None:
    """Links are followed and copies can be written, so that the run owns all of it."""
    if source.is_dir():
        target.mkdir(exist_ok=True)
        for entry in source.iterdir():
            if entry.exists() and target / entry.name not in left_out:
                _copy(entry, target / entry.name, left_out)
    else:
        shutil.copy2(source, target)
        target.chmod(target.stat().st_mode | 0o200)
