"""An entry of a JSON file."""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jesloo._support.errors import InputError
from jesloo.space.outputs import Output
from jesloo.study.files.decoding import text_of
from jesloo.study.files.numerals import plain_number
from jesloo.study.running.readers.rule import Found

MOST_TRIES = 1000
MOST_KEYS_SHOWN = 20
JSON_START = re.compile(r"^[ \t]*(?=[\[{])", re.MULTILINE)
# How C and NumPy print what is not finite, where it stands for a value. JSON has no words for it.
NOT_FINITE = re.compile(r'("(?:[^"\\\n]|\\.)*")|[-+]?\b(?:nan|inf)\b', re.IGNORECASE)


@dataclass(frozen=True)
class JsonKey:
    """Dots lead inwards, and a whole number picks from a list, as in `history.-1.lift`."""

    key: str

    def read(self, path: Path, output: Output) -> Found:
        text = text_of(path, self.key)
        try:
            value = _entry(_parsed(text), self.key)
        except InputError as error:
            raise InputError(f"{path} {error}") from None
        if isinstance(value, str) and (number := plain_number(value)) is not None:
            value = number
        return Found(value, f"key {self.key!r}")


def last_json(text: str) -> object:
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


def _parsed(text: str) -> object:
    """A log may come before it, and so may earlier lines of JSON."""
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        if (found := last_json(text.strip())) is None:
            raise InputError(f"is not JSON, or is cut short: {error}") from None
    return found


def _entry(value: object, key: str) -> object:
    if isinstance(value, list):
        index, dot, rest = key.partition(".")
        if not re.fullmatch(r"-?\d+", index) or not -len(value) <= int(index) < len(value):
            raise InputError(f"has a list of {len(value)} where {index!r} is looked for")
        return _entry(value[int(index)], rest) if dot else value[int(index)]
    if not isinstance(value, dict):
        raise InputError(f"has {value!r:.80} where {key!r} is looked for")
    if key in value:
        return value[key]
    # A name may have dots of its own.
    if names := [name for name in value if key.startswith(f"{name}.")]:
        name = max(names, key=len)
        return _entry(value[name], key[len(name) + 1 :])
    raise InputError(f"has no key {key!r}, only {list(value)[:MOST_KEYS_SHOWN]}")
