"""All that a study of an earlier format needs. Its journal is migrated as it is read."""

import filecmp
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

from jesloo.design.esloo import ESLOO
from jesloo.design.scoring import Strategy
from jesloo.space.outputs import UNNAMED, description_of
from jesloo.study.records.description import Description
from jesloo.study.records.events import CALL, Event, Parts
from jesloo.study.records.naming import options_of

FORMAT = 4
UNKNOWN = "unknown"  # A solver's digest, or a rule, that its format did not keep.


def migrated(event: Event, format: int, outputs: Sequence[str]) -> Event:
    """An event of a journal in some `format`, as it would be written now."""
    if event["event"] == "study" or event["event"] == "amend":
        return cast(Event, {**event, "settings": _completed(event["settings"])})
    if event["event"] == "fit" and format == 1:  # The emulator's four have no axis for channels.
        memory = [*([leaf] for leaf in event["memory"][:4]), *event["memory"][4:]]
        return cast(Event, event | {"memory": memory})
    if format == FORMAT or "seconds" not in event:  # Only a solver's results are timed.
        return event
    rules: dict[int, Any] = {1: {"rules": {"y": {}}}, 2: {"rules": dict.fromkeys(outputs, UNKNOWN)}}
    return cast(Event, {"solver": UNKNOWN, **rules.get(format, {}), **event})


def parts_of(digest: str) -> Parts:
    """What is known of a solver from before format 4, whose digest was of its call alone."""
    return {} if digest == UNKNOWN else {CALL: digest}


def migrated_record(record: dict[str, Any]) -> dict[str, Any]:
    """An outcome or an exit in a run's folder."""
    earlier = {"read_by": dict.fromkeys(record.get("outputs", ()), UNKNOWN)}
    return earlier | record | {"solver": record.get("solver") or UNKNOWN}


def is_a_new_default(stored: Description, place: str, old: object, new: object) -> bool:
    """Whether a difference is not the user's: before format 3, more axes took the log."""
    inputs = stored["inputs"].items()
    axes = [f"inputs.{name}.scale" for name, entry in inputs if "distribution" in entry]
    return "own_code" not in stored and place in axes and (old, new) == ("log", "linear")


def gather_results(base: Path, folder: Path) -> None:
    """Before format 4, a run wrote in a mirror of `base`. Move what it wrote to its own folder."""
    mirror = folder.joinpath("jesloo-inputs", *base.resolve().parts[1:])
    for parent, _, names in os.walk(mirror):
        for file in (Path(parent, name) for name in names):
            original, target = (at / file.relative_to(mirror) for at in (base, folder))
            is_a_copy = original.is_file() and filecmp.cmp(file, original, shallow=False)
            if not (is_a_copy or file.is_symlink() or target.exists()):
                target.parent.mkdir(parents=True, exist_ok=True)
                file.rename(target)


def _completed(stored: Description) -> Description:
    """Format 1 has the one output `y`, and the `transform` that its other arguments imply.

    An option that `ESLOO` did not yet have takes its default. Before format 4, the strategy
    implied the model.
    """
    strategy, upper = stored["strategy"], stored["levels"][1:]
    options = strategy if isinstance(strategy, dict) else {}
    published = options.get("name") == ESLOO.name
    usual = ESLOO.model if str(options.get("name")).startswith(ESLOO.name) else Strategy.model
    given = any(level["rho"] != "estimate" for level in upper)
    implied = "none" if published or given else "auto"
    if isinstance(strategy, dict) and published:
        strategy = options_of(ESLOO()) | strategy
    model, outputs = str(options.get("model", usual)), description_of(UNNAMED)
    defaults: Any = {"model": model, "transform": implied, "outputs": outputs}
    return cast(Description, defaults | stored | {"strategy": strategy})
