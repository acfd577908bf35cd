"""A run's values by name, and how they are written: as JSON, or in binary files beside it."""

import io
import zlib
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Generic, NamedTuple, Never, TypedDict, TypeVar, cast
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from jesloo._support.disk import sync_folder, write_whole
from jesloo._support.errors import InputError, shown
from jesloo.space.outputs import Outputs

# An array with more values than this goes in a binary file, to keep the journal quick to read.
MOST_INLINE = 256
DTYPE = np.dtype("<f8")

Value = float | NDArray[np.float64]
Rejected = Value | str
Kind = TypeVar("Kind", covariant=True)


class Reference(TypedDict):
    """A row of a `.npy` file, with the checksum of its bytes."""

    file: str
    row: int
    crc32: int


Written = Rejected | list[object] | Reference
"""A value as an event holds it. Only a study with no folder keeps arrays as they are."""


class _Stored(NamedTuple):
    path: Path
    row: int
    crc32: int

    def __repr__(self) -> str:
        return f"<array in {self.path.name}>"

    def read(self) -> NDArray[np.float64]:
        try:
            values = np.array(np.load(self.path, mmap_mode="r")[self.row])
        except (OSError, ValueError, IndexError, EOFError) as error:
            cause = "is missing" if isinstance(error, FileNotFoundError) else "cannot be read"
            raise InputError(f"{shown(self.path)} {cause}; restore it from a copy") from None
        if zlib.crc32(values.data) != self.crc32:
            raise InputError(f"{shown(self.path)} is damaged; restore it from a copy")
        return values


class Values(Mapping[str, Kind], Generic[Kind]):
    """A dictionary that cannot be changed. A large array is read each time that it is asked for."""

    def __init__(self, written: Mapping[str, Written], folder: Path | None = None) -> None:
        self._entries = {name: _entry(value, folder) for name, value in written.items()}

    def __getitem__(self, name: str) -> Kind:
        entry = self._entries[name]
        if isinstance(entry, np.ndarray):
            entry.setflags(write=False)
        return cast(Kind, entry.read() if isinstance(entry, _Stored) else entry)

    def __contains__(self, name: object) -> bool:
        return name in self._entries

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        return repr(self._entries)


NOTHING: Values[Never] = Values({})


def joined(
    known: Mapping[str, Kind], more: Mapping[str, Written] | None, folder: Path | None
) -> Mapping[str, Kind]:
    """`known`, with the values of `more` that it lacks. No file is read."""
    if not more:
        return known
    both: Values[Kind] = Values(more, folder)
    both._entries |= known._entries if isinstance(known, Values) else {}
    return both


def in_words(values: Mapping[str, Value], outputs: Outputs, form: Callable[[float], str]) -> str:
    """A run's outputs for a message. An array is only named."""
    units = {output.name: output.unit for output in outputs}
    return ", ".join(
        f"{name} = {form(value)} {units[name]}".rstrip() if isinstance(value, float) else name
        for name, value in values.items()
    )


def written(tables: Sequence[Mapping[str, Written]], folder: Path) -> list[dict[str, Written]]:
    """The same values, fit for JSON. Large arrays are on disk in `folder` before it returns.

    Those of one name and shape share a file, so that many runs wait for the disk only once.
    """
    results = [dict(table) for table in tables]
    groups: dict[tuple[str, tuple[int, ...]], list[int]] = defaultdict(list)
    for index, table in enumerate(tables):
        for name, value in table.items():
            if not isinstance(value, np.ndarray):
                continue
            if value.size <= MOST_INLINE and np.isfinite(value).all():
                results[index][name] = value.tolist()
            else:
                groups[name, value.shape].append(index)
    for (name, _), indices in groups.items():
        rows = [np.ascontiguousarray(tables[index][name], DTYPE) for index in indices]
        file = _write(rows, folder)
        for row, index in enumerate(indices):
            results[index][name] = Reference(file=file, row=row, crc32=zlib.crc32(rows[row].data))
    return results


def _write(rows: list[NDArray[np.float64]], folder: Path) -> str:
    if not folder.is_dir():
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)
    header, path = io.BytesIO(), folder / f"jesloo-{uuid4().hex}.npy"
    layout = {"descr": DTYPE.str, "fortran_order": False, "shape": (len(rows), *rows[0].shape)}
    np.lib.format.write_array_header_1_0(header, layout)
    write_whole(path, chain([header.getvalue()], (row.tobytes() for row in rows)))
    return path.name


def _entry(value: Written, folder: Path | None) -> Rejected | _Stored:
    if isinstance(value, dict):
        if folder is None or Path(value["file"]).name != value["file"]:
            raise ValueError(f"{value['file']!r} is not one of the study's own files")
        return _Stored(folder / value["file"], value["row"], value["crc32"])
    if isinstance(value, list | np.ndarray):
        return np.asarray(value, np.float64)
    return value if isinstance(value, str) else float(value)
