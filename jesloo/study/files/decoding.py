"""A user's file as text, whatever its encoding."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from jesloo._support.errors import InputError
from jesloo.study.files.writing import text_in

MOST_BYTES = 10**9
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
# Only names can depend on the code page, so the right one is that which spells them.
CODE_PAGES = (
    *(f"cp{number}" for number in (1252, 1250, 1251, 1253, 1254, 1257, 850, 437, 866, 932, 936)),
    *("cp949", "cp950", "mac_roman", "latin-1"),
)
MOST_LINES_TRIED = 1000  # Of those that are not ASCII, to choose a code page.
COLOURS = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
BEYOND_ASCII = re.compile(r"(?<![a-z])[a-z]*[^\x00-\x7f](?:[a-z]|[^\x00-\x7f])*")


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
    """A file's text, in the encoding that best spells the `sought` names."""
    return decoded(bytes_of(path), sought)


def decoded(raw: bytes, sought: Iterable[str]) -> str:
    """Text with plain line ends and no colours. A stray byte spoils only its own word."""
    text = raw.decode(wide_encoding(raw) or _code_page(raw, sought), "replace")
    text = text.removeprefix("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    return COLOURS.sub("", text).rstrip("\x1a")


def wide_encoding(raw: bytes) -> str | None:
    """UTF-16 or UTF-32 with its byte order, if the bytes are in one."""
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:64]
    odd, even = start[1::2].count(0), start[::2].count(0)
    if abs(odd - even) > 1:  # A program in C or Fortran may pad plain text with zero bytes.
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(raw: bytes, sought: Iterable[str]) -> str:
    if raw.isascii():
        return "utf-8"
    words = {word for name in sought for word in BEYOND_ASCII.findall(folded(name).casefold())}
    lines = dict.fromkeys(line for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:MOST_LINES_TRIED])

    def merit(encoding: str) -> tuple[int, bool]:
        text = folded(sample.decode(encoding, "replace")).casefold()
        return sum(word in text for word in words), "\ufffd" not in text

    return max(("utf-8", *CODE_PAGES), key=merit)
