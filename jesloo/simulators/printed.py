"""Read a run's result from the end of what its program printed."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path

from jesloo.files.numerals import plain_number
from jesloo.outputs.declared import UNNAMED, Outputs, is_one_number, names_of
from jesloo.records.returned import Returned, checked

TAIL_BYTES = 2**16
BYTES_PER_VALUE = 64  # Enough for all of a number's digits, on an indented line of its own.
LONGEST_QUOTE = 200
MOST_TRIES = 1000
JSON_START = re.compile(r"^[ \t]*(?=[\[{])", re.MULTILINE)
# How C and NumPy print what is not finite, where it stands for a value. JSON has no words for it.
NOT_FINITE = re.compile(r'("(?:[^"\\\n]|\\.)*")|[-+]?\b(?:nan|inf)\b', re.IGNORECASE)


def printed(outputs: Outputs, path: Path) -> Returned:
    """A number on the last line; or else JSON, which may take several lines."""
    if not (line := last_line(path)):
        return Returned(reason="it printed nothing")
    if (number := plain_number(line)) is not None:
        return checked(outputs, number)
    size = sum(output.size for output in outputs)
    if (
        outputs != UNNAMED
        and (found := _last_json(_tail(path, BYTES_PER_VALUE * size))) is not None
    ):
        return checked(outputs, found)
    wanted = "a number" if is_one_number(outputs) else f"the end of JSON with {names_of(outputs)}"
    return Returned(reason=f"its last line, {line!r}, is not {wanted}")


def last_line(path: Path) -> str:
    """Cut to a length that a message can quote."""
    lines = _tail(path).splitlines()
    return lines[-1].strip()[:LONGEST_QUOTE] if lines else ""


def _tail(path: Path, more: int = 0) -> str:
    with suppress(FileNotFoundError), path.open("rb") as file:
        file.seek(max(os.fstat(file.fileno()).st_size - TAIL_BYTES - more, 0))
        return file.read().decode("utf-8-sig", errors="replace").strip()
    return ""


def _last_json(text: str) -> object:
    """The object or list that starts a line and ends the text, or None."""
    if not text.endswith(("}", "]")):
        return None
    text = NOT_FINITE.sub(lambda found: found[1] or "NaN", text)
    opening = "{" if text.endswith("}") else "["
    starts = [found.end() for found in JSON_START.finditer(text) if text[found.end()] == opening]
    # The least indented lines first, as a large array's rows start with a bracket too.
    starts.sort(key=lambda start: (start - text.rfind("\n", 0, start), -start))
    for start in starts[:MOST_TRIES]:
        with suppress(ValueError, RecursionError):
            return json.loads(text[start:])
    return None
