"""What a study's templates make of its points. The journal has what the solver was given."""

from collections.abc import Sequence

import numpy as np

from jesloo._support.arrays import Floats
from jesloo._support.errors import InputError
from jesloo.space.inputs import Given, Input
from jesloo.space.space import Space
from jesloo.study.running.decks.template import Field, Template

# The most that a format may round: an input that varies, as a share of its range; and a value that
# cannot be moved to suit it, as a share of its size.
COARSEST, NEGLIGIBLE = 1e-2, 1e-3
INWARDS = (0, *np.geomspace(1e-12, 2 * COARSEST, 24))  # Of a range.


class Fields:
    """The fields of every level's templates, checked against the values that they will be given."""

    def __init__(self, space: Space, templates: Sequence[Template], others: dict[str, int]) -> None:
        """`others` has the largest value of each field that is not an input's."""
        self._space = space
        self._rounding: dict[int, list[tuple[Template, Field]]] = {}
        trials = [{**others, **space.fields(point)} for point in space.trials()]
        for template in templates:
            for field in template.fields(trials[0]):
                values = [trial[field.name] for trial in trials]
                column = space.names.index(field.name) if field.name in space.names else -1
                if column in space.columns and not space.inputs[column].choices:
                    _check_input(template, field, space.inputs[column], values)
                    self._rounding.setdefault(column, []).append((template, field))
                else:
                    _check_constants(template, field, values)

    def written(self, x: Floats) -> Floats:
        """The nearest point within the bounds that every template writes as it is."""
        x = x.copy()
        for column in self._rounding:
            entry = self._space.inputs[column]
            if entry.contains(x[column]):
                middle = (entry.low + entry.high) / 2
                moved = (x[column] + share * (middle - x[column]) for share in INWARDS)
                tried = (self._settled(column, float(value)) for value in moved)
                x[column] = next((at for at in tried if entry.low <= at <= entry.high), x[column])
        return x

    def check(self, x: Floats, whose: str, fix: str, slack: float = NEGLIGIBLE) -> None:
        """Raise if a template would move a point that is fixed already. NaN is any value."""
        for column, fields in self._rounding.items():
            entry, value = self._space.inputs[column], float(x[column])
            for template, field in fields if not np.isnan(value) else ():
                if _moved(entry, value, template.given(field, entry.given(value))) > slack:
                    raise InputError(
                        f"for {whose}, {_too_coarse(template, field, value)}, or {fix}"
                    )

    def _settled(self, column: int, value: float) -> float:
        """Twice round, as a finer format may come before a coarser one."""
        for template, field in self._rounding[column] * 2:
            entry = self._space.inputs[column]
            value = template.given(
                field, entry.given(round(value) if entry.size < np.inf else value)
            )
        return value


def _check_input(template: Template, field: Field, entry: Input, values: list[Given]) -> None:
    moves = [_moved(entry, float(value), template.given(field, value)) for value in values]
    if max(moves) > COARSEST:
        raise InputError(_too_coarse(template, field, values[np.argmax(moves)]))


def _check_constants(template: Template, field: Field, values: list[Given]) -> None:
    """Each must keep its size, and two that differ must still differ."""
    texts = {value: template.written(field, value) for value in values}
    for value, text in texts.items():
        if not isinstance(value, str) and (
            abs(template.given(field, value) - value) > NEGLIGIBLE * abs(value)
            or list(texts.values()).count(text) > 1
        ):
            raise InputError(_too_coarse(template, field, value))


def _moved(entry: Input, exact: float, rounded: float) -> float:
    """As a share of the input's range, on its own scale."""
    with np.errstate(divide="ignore"):
        return float(np.ptp(entry.encode(np.array([exact, rounded]))))


def _too_coarse(template: Template, field: Field, value: Given) -> str:
    return (
        f"{template.name}, line {field.line} would write {field.name} = {value:.6g} as"
        f" {template.written(field, value).strip()}; give it more digits"
    )
