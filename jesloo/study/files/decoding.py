"""A user's file as text, whatever its encoding."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import chardet

from jesloo._support.errors import InputError
from jesloo.study.files.writing import text_in

MOST_BYTES = 10**9
UNICODE = (
    *("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be"),
)
COLOURS = re.compile(r"\x1b\[[\d;]*[A-Za-z]")


def folded(name: str) -> str:
    """A column's name without the differences that saving and typing bring, but for its case."""
    return text_in(" ".join(unicodedata.normalize("NFKC", name).split()))


def bytes_of(path: Path) -> bytes:
    """A file's content. `-` is standard input."""
    try:
        if str(path) == "-":
            raw = sys.stdin.buffer.read(MOST_BYTES + 1)
        else:
            raw = b"" if (large := path.stat().st_size > MOST_BYTES) else path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > MOST_BYTES or (str(path) != "-" and large):
        raise InputError(f"{path} is over the limit of {MOST_BYTES // 10**6:,} MB; split it")
    return raw


def text_of(path: Path, *sought: str) -> str:
    """A file's text, in which the `sought` names will be looked for."""
    return decoded(bytes_of(path), sought)


def decoded(raw: bytes, sought: Iterable[str] = ()) -> str:
    """Text with plain line ends and no colours."""
    text = raw.decode(encoding_of(raw, sought), "replace")
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return COLOURS.sub("", text).rstrip("\x1a")


def encoding_of(raw: bytes, sought: Iterable[str] = ()) -> str:
    """The first of chardet's candidates that spells the most of the `sought` names.

    A table has too few letters to show its code page, and only names can depend on that.
    """
    typed = re.findall(r"[^\W\d]+|\S", " ".join(name for name in sought if not name.isascii()))
    cases = (str, str.lower, str.upper, str.title)
    words = {case(word) for word in typed if not word.isascii() for case in cases}
    candidates = chardet.detect_all(
        raw,
        ignore_threshold=True,
        max_bytes=MOST_BYTES,
        compat_names=False,
        include_encodings=None if words else [*UNICODE, "cp1252"],
    )
    return max(
        (candidate["encoding"] or "utf-8" for candidate in candidates),
        key=lambda name: sum(word.encode(name, "xmlcharrefreplace") in raw for word in words),
    )
