"""A deck with `{{ name }}` where the inputs go. Nothing in it is evaluated."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from jesloo._support.checks import suggestion
from jesloo._support.errors import InputError
from jesloo.space.inputs import Given
from jesloo.study.files.decoding import CODE_PAGES, wide_encoding
from jesloo.study.running.decks.formats import Format

MOST_BYTES = 10**8
# A field; the way to write two braces themselves; or a field that lacks its second closing brace.
FIELD = re.compile(
    r"""\{\{(?:(?P<inside>[^{}\r\n]*)\}\}"""
    r"""|(?P<braces> *(?:"\{\{"|'\{\{') *\}\})"""
    r"""|(?P<open> *[^\W\d][^{}\r\n]*\}(?![^\r\n]*\})))"""
)


class Field(NamedTuple):
    """One place for a value."""

    name: str
    format: Format
    line: int


class Template:
    """A template, read once so that every run of one sitting gets the same deck."""

    def __init__(self, path: Path, name: str) -> None:
        """`name` is the user's, for messages."""
        self.name = name
        try:
            if (status := path.stat()).st_size > MOST_BYTES:
                raise InputError(
                    f"{name} is over the limit of {MOST_BYTES // 10**6} MB for a template; move"
                    " what never changes to a file that it includes"
                )
            raw = path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read the template {name}: {error.strerror}") from None
        self.mode = status.st_mode & 0o777 | 0o600
        # Any bytes survive the round trip, and code pages write braces and digits as ASCII does.
        self._codec = ("utf-8", "surrogateescape")
        self.text = raw.decode(*self._codec)
        if (wide := wide_encoding(raw)) is not None and not len(raw) % len(" ".encode(wide)):
            self._codec = (wide, "surrogatepass")
            self.text = raw.decode(*self._codec)

    def names(self) -> list[str]:
        """What its fields are called, for a deck whose inputs are not yet known."""
        insides = (found["inside"] for found in FIELD.finditer(self.text) if found["inside"])
        spelt = (_spellings(inside.partition(":")[0].strip())[0] for inside in insides)
        return list(dict.fromkeys(spelt))

    def fields(self, names: Iterable[str]) -> list[Field]:
        """The template's fields. It raises if one is not among the `names`."""
        return [part for part in self._parts(names) if isinstance(part, Field)]

    def written(self, field: Field, value: Given) -> str:
        try:
            return field.format.written(value)
        except InputError as error:
            raise InputError(f"{self.name}, line {field.line}: for {field.name}, {error}") from None

    def filled(self, values: Mapping[str, Given]) -> bytes:
        """Every byte outside the fields is as it was."""
        return "".join(
            self.written(part, values[part.name]) if isinstance(part, Field) else part
            for part in self._parts(values)
        ).encode(*self._codec)

    def _parts(self, names: Iterable[str]) -> list[str | Field]:
        known = {unicodedata.normalize("NFC", name): name for name in names}
        parts: list[str | Field] = []
        end, line = 0, 1
        for found in FIELD.finditer(self.text):
            parts.append(before := self.text[end : found.start()])
            end, line = found.end(), line + len(re.findall("\r\n?|\n", before))
            try:
                parts.append("{{" if found["braces"] else _field(found, known, line))
            except InputError as error:
                raise InputError(f"{self.name}, line {line}: {error}") from None
        return [*parts, self.text[end:]]


def _field(found: re.Match[str], known: Mapping[str, str], line: int) -> Field:
    shown = _spellings(found[0])[0]
    if found["open"]:
        raise InputError(f"{shown} has no second closing brace; add it")
    inside = found["inside"].strip()
    for name, text in ((inside, ""), inside.rpartition(":")[::2]):
        for spelling in _spellings(name.strip()):
            if spelling in known:
                return Field(known[spelling], Format.of(text.strip()), line)
    name = _spellings(inside.partition(":")[0].strip())[0]
    is_property = any(each.startswith(f"{name.partition('.')[0]}.") for each in known)
    if not is_property and re.search(r"[*/()|+\[\"']|\w\.\w| - ", name):
        raise InputError(
            f"{shown} is not an input's name, and a template computes nothing. To keep two braces"
            ' as they are, write {{ "{{" }}'
        )
    raise InputError(f"{shown} is not an input; {suggestion(name, known.values())}")


def _spellings(text: str) -> list[str]:
    """What some of a deck's text may be: itself if it is UTF-8, or else one for each code page."""
    if not re.search("[\udc80-\udcff]", text):
        return [unicodedata.normalize("NFC", text)]
    raw = text.encode(errors="surrogateescape")
    return [raw.decode(page, errors="replace") for page in CODE_PAGES]
