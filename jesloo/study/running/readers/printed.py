"""What is read for an output that has no rule: the end of what the program printed."""

import os
from contextlib import suppress
from pathlib import Path

from jesloo._support.errors import InputError
from jesloo.space.outputs import UNNAMED, Outputs, is_one_number, names_of
from jesloo.study.files.decoding import decoded
from jesloo.study.files.numerals import plain_number
from jesloo.study.running.readers.json_key import last_json
from jesloo.study.running.readers.label import Label
from jesloo.study.running.readers.numbers import LONGEST_QUOTE
from jesloo.study.running.readers.rule import Found

TAIL_BYTES = 2**16
INSIDE_A_LETTER = bytes(range(0x80, 0xC0))  # In UTF-8.
BYTES_PER_VALUE = 64  # Enough for all of a number's digits, on an indented line of its own.


def printed(outputs: Outputs, wanted: Outputs, path: Path) -> Found:
    """A number on the last line; or JSON at the end; or each of the `wanted` as `name = value`.

    Each of those has a place of its own, so it is a `Found` inside the whole.
    """
    if not (line := last_line(path)):
        raise InputError("it printed nothing")
    number = plain_number(line)
    if number is not None and is_one_number(outputs):
        return Found(number, "last line", line)
    if outputs == UNNAMED:
        raise InputError(f"its last line, {line!r}, is not a number; if it has one, give a label")
    size = sum(output.size for output in outputs)
    if (found := last_json(tail(path, BYTES_PER_VALUE * size))) is not None:
        return Found(found, "JSON at the end")
    named = {}
    for output in wanted:
        with suppress(InputError):
            named[output.name] = Label(f"{output.name} =", whole_only=True).read(path, output)
    if named:
        return Found(named, "")
    if number is not None and wanted == outputs:
        return Found(number, "last line", line)
    what = "a number" if is_one_number(outputs) else f"the end of JSON with {names_of(wanted)}"
    raise InputError(f"its last line, {line!r}, is not {what}; give a label, or another rule")


def last_line(path: Path) -> str:
    """Cut to a length that a message can quote."""
    lines = tail(path).splitlines()
    return lines[-1].strip()[:LONGEST_QUOTE] if lines else ""


def tail(path: Path, more: int = 0) -> str:
    """The end of a log; nothing if there is none."""
    with suppress(FileNotFoundError), path.open("rb") as file:
        start = file.seek(max(os.fstat(file.fileno()).st_size - TAIL_BYTES - more, 0))
        return decoded(file.read().lstrip(INSIDE_A_LETTER if start else b"")).strip()
    return ""
