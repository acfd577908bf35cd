"""The `[goal]` of a study's config or a sweep's, whose observations may be in files."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import create_model

from jesloo._support.errors import InputError
from jesloo.design.goals.goal import Goal
from jesloo.design.goals.kinds import GOALS
from jesloo.space.outputs import Outputs, output_index
from jesloo.study.files.toml import Schema
from jesloo.study.running.readers.sources import READING_KEYS, sources_of

FIELDS: dict[str, Any] = {
    key: (form | None, None) for kind in GOALS.values() for key, form in kind.config_keys.items()
}


class GoalConfig(create_model("GoalKeys", __base__=Schema, **FIELDS)):  # type: ignore[misc]
    """Every kind's keys. With no key at all, it takes away the goal that the study has."""

    def goal(self, base: Path, outputs: Outputs) -> Goal | None:
        """Observations' files are looked for in `base`."""
        given = {key: value for key, value in self if value is not None}
        kinds = [kind for name, kind in GOALS.items() if name in given]
        if len(kinds) > 1:
            raise InputError(f"goal has both {kinds[0].kind} and {kinds[1].kind}; keep one")
        for key in given:
            if not any(key in kind.config_keys for kind in kinds):
                owners = [name for name, kind in GOALS.items() if key in kind.config_keys]
                raise InputError(f"goal.{key} goes with a {' or a '.join(owners)}; add one")
        observed = partial(_read, base=base, outputs=outputs)
        return kinds[0].from_config(given, observed) if kinds else None


def _read(name: str, table: object, base: Path, outputs: Outputs) -> object:
    """An observation whose value is in a file, which is read as a solver's would be."""
    if not isinstance(table, Mapping) or "file" not in table:
        return table
    if "value" in table:
        raise InputError(f"goal.match.{name} has both a value and a file; keep one")
    path = base / str(table["file"])
    rule = {key: table[key] for key in READING_KEYS if key in table} | {"file": path.name}
    source = sources_of({name: rule})[name]
    assert source is not None
    value = source.read(path, outputs[output_index(outputs, name, "an observed name")]).value
    return {key: table[key] for key in table if key not in READING_KEYS} | {"value": value}
