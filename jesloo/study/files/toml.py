"""Read a TOML file into a pydantic model, with messages that name the key and the fix."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, ValidationError

from jesloo._support.checks import suggestion
from jesloo._support.errors import InputError
from jesloo.study.files.decoding import UNICODE, decoded, encoding_of

MOST_BYTES = 10**6
FIXES = {
    "int_type": "use a whole number",
    "float_type": "use a number, without quotes",
    "string_type": "use text in quotes",
    "list_type": "use a list, or tables with double brackets",
    "dict_type": "use a table",
    "model_type": "use a table",
    "too_short": "give at least one",
}


class Schema(BaseModel):
    """A TOML table. It refuses unknown keys, and numbers written as text."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)


T = TypeVar("T", bound=Schema)


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Put a file's or a key's name in front of any mistake found inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__


def read(path: Path, schema: type[T]) -> T:
    """The file's content, checked against `schema`."""
    with naming(path):
        try:
            return schema.model_validate(tomllib.loads(_text(path)))
        except tomllib.TOMLDecodeError as error:
            raise InputError(f"this is not valid TOML: {error}") from None
        except RecursionError:
            raise InputError("its lists or tables are nested too deeply") from None
        except ValidationError as error:
            raise InputError(describe(error, schema)) from None


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}") from None
    if len(raw) > MOST_BYTES:
        raise InputError("it is over the limit of 1 MB; is it the config?")
    if encoding_of(raw) not in UNICODE:  # A config brings its names, so none shows its code page.
        line = next(n for n, each in enumerate(raw.splitlines(), start=1) if not each.isascii())
        raise InputError(f"line {line} is not UTF-8; save the file as UTF-8")
    return decoded(raw)


def describe(errors: ValidationError, schema: type[Schema]) -> str:
    """The first mistake in a table, with its key and its fix."""
    # A misspelt key is also a missing one, and the misspelling says more.
    error = min(errors.errors(), key=lambda found: found["type"] != "extra_forbidden")
    place = "".join(
        f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"]
    ).lstrip(".")
    if error["type"] == "missing":
        return f"{place} is missing; add it"
    if error["type"] != "extra_forbidden":
        return f"{place} is {error['input']!r}; {FIXES.get(error['type'], error['msg'])}"

    *path, key = (part for part in error["loc"] if isinstance(part, str))
    table, inner = schema, _inner_tables(schema)
    for name in path:
        table = _inner_tables(table)[name]
    homes = [name for name, other in reversed(inner.items()) if key in keys_of(other)]
    if len(path) > 1 and key in keys_of(inner[path[0]]):
        fix = f"move it out of {path[-1]}, onto a line of its own"
    elif key in keys_of(schema):
        fix = "move it to the top of the file, above the first table"
    elif homes:
        repeated = get_origin(schema.model_fields[homes[0]].annotation) is list
        fix = f"move it into a {f'[[{homes[0]}]]' if repeated else f'[{homes[0]}]'} table"
    else:
        fix = suggestion(key, keys_of(table))
    return f"{place} is not a known key; {fix}"


def keys_of(schema: type[Schema]) -> list[str]:
    """A table's keys, as they are written in a file."""
    return [field.alias or name for name, field in schema.model_fields.items()]


def _inner_tables(schema: type[Schema]) -> dict[str, type[Schema]]:
    return {
        name: kind
        for name, field in schema.model_fields.items()
        for kind in get_args(field.annotation)
        if isinstance(kind, type) and issubclass(kind, Schema)
    }
