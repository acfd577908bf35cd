"""Whether a template's fields can hold every value that a study will give them."""

from collections.abc import Iterator, Mapping

import numpy as np

from jesloo._support.errors import InputError
from jesloo.gp.sequence import kronecker
from jesloo.space.inputs import Input
from jesloo.space.space import Space
from jesloo.study.running.decks.template import Template

TRIALS = 64
# A format's rounding, as a share of an input's range: what is pointed out, and what is refused.
COARSE, USELESS = 1e-3, 0.25


def coarse_fields(template: Template, space: Space, largest: Mapping[str, int]) -> Iterator[str]:
    """A warning for each field that rounds an input coarsely.

    It raises for one that a value would overrun, or that loses most of it. `largest` has the values
    of the fields that are not inputs.
    """
    points = [*space.corners(), *space.from_unit(kronecker(TRIALS, space.dimension))]
    trials = [{**largest, **space.named(point)} for point in points]
    inputs = {entry.name: entry for entry in space.inputs}
    for field in template.fields(trials[0]):
        exact = [trial[field.name] for trial in trials]
        rounded = [float(template.written(field, x).replace("D", "E")) for x in exact]
        if (
            field.name not in inputs
            or (share := _rounding(inputs[field.name], exact, rounded)) <= COARSE
        ):
            continue
        place = f"{template.name}, line {field.line}"
        if share > USELESS:
            worst = max(exact, key=lambda x: abs(x - rounded[exact.index(x)]) / (abs(x) or 1))
            raise InputError(
                f"{place} would write {field.name} = {worst:.6g} as"
                f" {template.written(field, worst).strip()}; give it more digits, or the format e"
            )
        yield (
            f"{place} rounds {field.name} by up to {share:.1%} of its range, which the emulator"
            " will take for noise. Give it more digits."
        )


def _rounding(entry: Input, exact: list[float], rounded: list[float]) -> float:
    """The greatest, as a share of the input's range on its own scale, or of a fixed one's value."""
    if entry.is_fixed:
        return abs(rounded[0] - exact[0]) / (abs(exact[0]) or 1)
    with np.errstate(divide="ignore"):
        return float(
            np.max(np.abs(entry.encode(np.array(rounded)) - entry.encode(np.array(exact))))
        )
