"""A deck with `{{ name }}` where the inputs go. Nothing in it is evaluated."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from jesloo._support.checks import suggestion
from jesloo._support.errors import InputError
from jesloo.space.inputs import Given
from jesloo.study.files.decoding import UNICODE, decoded, encoding_of
from jesloo.study.running.decks.formats import Format

MOST_BYTES = 10**8
# A field; the way to write two braces themselves; or a field that lacks its second closing brace.
FIELD = re.compile(
    r"""\{\{(?:(?P<inside>[^{}\r\n]*)\}\}"""
    r"""|(?P<braces> *(?:"\{\{"|'\{\{') *\}\})"""
    r"""|(?P<open> *[^\W\d][^{}\r\n]*\}(?![^\r\n]*\})))"""
)
# What a solver takes for a part of the same number.
SIGN, EXPONENT = re.compile(r"(?<![^\s,;=(])[-+]\Z"), re.compile(r"[eEdD][-+]?\d+")


class Field(NamedTuple):
    """One place for a value."""

    name: str
    format: Format
    line: int
    sign: str = ""
    """The deck's own, just before it."""
    exponent: str = ""
    """The deck's own, just after it."""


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
        self._codec, encoding = ("utf-8", "surrogateescape"), encoding_of(raw)
        self._is_unicode = encoding in UNICODE
        if wide := re.match("utf-(16|32)", encoding):  # With its byte order, a mark stays text.
            is_big = raw.startswith("\ufeff".encode(f"{wide[0]}-be")) or encoding.endswith("be")
            self._codec = (f"{wide[0]}-{'be' if is_big else 'le'}", "surrogatepass")
        self.text = raw.decode(*self._codec)

    def names(self) -> list[str]:
        """What its fields are called, for a deck whose inputs are not yet known."""
        insides = (found["inside"] for found in FIELD.finditer(self.text) if found["inside"])
        return list(dict.fromkeys(_spelt(inside.partition(":")[0], ()) for inside in insides))

    def fields(self, names: Iterable[str]) -> list[Field]:
        """The template's fields. It raises if one is not among the `names`."""
        return [part for part in self._parts(names) if isinstance(part, Field)]

    def written(self, field: Field, value: Given) -> str:
        """A field's text, with any sign before it. Two minus signs make a plus."""
        sign, taken = field.sign, len(field.sign + field.exponent)
        if sign and not isinstance(value, str):
            sign, value = "+" if (sign == "-") == (value < 0) else "-", abs(value)
        try:
            if not (self._is_unicode or str(value).isascii()):
                raise InputError(f"{value} needs a deck that is saved as UTF-8")
            return sign + field.format.written(value, taken, bool(field.exponent))
        except InputError as error:
            raise InputError(f"{self.name}, line {field.line}: for {field.name}, {error}") from None

    def given(self, field: Field, value: Given) -> float:
        """The number that a solver gets for a value."""
        text = re.sub(r"\s", "", self.written(field, value)).replace("D", "E")
        return -float(text) if field.sign == "-" else float(text)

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
                field = None if found["braces"] else _field(found, known, line)
            except InputError as error:
                raise InputError(f"{self.name}, line {line}: {error}") from None
            sign = SIGN.search(self.text, max(found.start() - 1, 0), found.start())
            if field and (exponent := EXPONENT.match(self.text, end)):
                field = field._replace(exponent=exponent[0])
            if field and sign:
                field, parts[-1] = field._replace(sign=sign[0]), before[:-1]
            parts.append(field or "{{")
        return [*parts, self.text[end:]]


def _field(found: re.Match[str], known: Mapping[str, str], line: int) -> Field:
    shown = _spelt(found[0], known)
    if found["open"]:
        raise InputError(f"{shown} has no second closing brace; add it")
    inside = found["inside"].strip()
    for name, text in ((inside, ""), inside.rpartition(":")[::2]):
        if (spelling := _spelt(name, known)) in known:
            return Field(known[spelling], Format.of(text.strip()), line)
    name = _spelt(inside.partition(":")[0], known)
    is_property = any(each.startswith(f"{name.partition('.')[0]}.") for each in known)
    if not is_property and re.search(r"[*/()|+\[\"']|\w\.\w| - ", name):
        raise InputError(
            f"{shown} is not an input's name, and a template computes nothing. To keep two braces"
            ' as they are, write {{ "{{" }}'
        )
    raise InputError(f"{shown} is not an input; {suggestion(name, known.values())}")


def _spelt(text: str, names: Iterable[str]) -> str:
    """Some of a deck's text, which may still hold a code page's bytes."""
    if re.search("[\udc80-\udcff]", text):
        text = decoded(text.encode(errors="surrogateescape"), names)
    return unicodedata.normalize("NFC", text.strip())
