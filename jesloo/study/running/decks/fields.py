"""Whether a template's fields can hold every value that a study will give them."""

from collections.abc import Container, Iterator, Mapping

import numpy as np

from jesloo._support.errors import InputError
from jesloo.space.inputs import Given, Input
from jesloo.space.space import Space
from jesloo.study.running.decks.template import Field, Template

# A format's rounding, as a share of an input's range: what is pointed out, and what is refused.
COARSE, USELESS = 1e-3, 0.25


def coarse_fields(template: Template, space: Space, largest: Mapping[str, int]) -> Iterator[str]:
    """A warning for each field that rounds an input coarsely.

    It raises for one that a value would overrun, or that loses most of it. `largest` has the values
    of the fields that are not inputs.
    """
    trials = [{**largest, **space.fields(point)} for point in space.trials()]
    inputs = {entry.name: entry for entry in space.inputs if not entry.choices}
    for field in template.fields(trials[0]):
        texts = [template.written(field, trial[field.name]) for trial in trials]
        _check_properties(template, field, [trial[field.name] for trial in trials], inputs)
        if field.name not in inputs:
            continue
        exact = [float(trial[field.name]) for trial in trials]
        rounded = [float(text.replace("D", "E")) for text in texts]
        if (share := _rounding(inputs[field.name], exact, rounded)) <= COARSE:
            continue
        place = f"{template.name}, line {field.line}"
        if share > USELESS:
            worst = max(exact, key=lambda x: abs(x - rounded[exact.index(x)]) / (abs(x) or 1))
            raise _too_coarse(template, field, worst)
        yield (
            f"{place} rounds {field.name} by up to {share:.1%} of its range, which the emulator"
            " will take for noise. Give it more digits."
        )


def _check_properties(
    template: Template, field: Field, values: list[Given], inputs: Container[str]
) -> None:
    """Raise if a format loses most of a choice's property."""
    for value in set(values) if field.name not in inputs else ():
        written = template.written(field, value).strip().replace("D", "E")
        if not isinstance(value, str) and abs(float(written) - value) > USELESS * abs(value):
            raise _too_coarse(template, field, value)


def _too_coarse(template: Template, field: Field, value: float) -> InputError:
    return InputError(
        f"{template.name}, line {field.line} would write {field.name} = {value:.6g} as"
        f" {template.written(field, value).strip()}; give it more digits, or the format e"
    )


def _rounding(entry: Input, exact: list[float], rounded: list[float]) -> float:
    """The greatest, as a share of the input's range on its own scale, or of a fixed one's value."""
    if entry.is_fixed:
        return abs(rounded[0] - exact[0]) / (abs(exact[0]) or 1)
    with np.errstate(divide="ignore"):
        return float(
            np.max(np.abs(entry.encode(np.array(rounded)) - entry.encode(np.array(exact))))
        )
