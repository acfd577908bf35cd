"""An `Optimum`'s answer, as a value and in words."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jesloo._support.arrays import Floats
from jesloo.design.goals.optimum import Optimum
from jesloo.space.inputs import Given
from jesloo.space.labels import listed, quantity
from jesloo.space.outputs import Output
from jesloo.space.space import Space
from jesloo.study.records.runs import Run
from jesloo.study.records.values import Value

ROUGH = 0.01  # Of the objective's range.


class Question(NamedTuple):
    """What a `Best` is the answer to."""

    goal: Optimum
    space: Space
    outputs: list[Output]
    """The objective, and then the other limited outputs."""


@dataclass(frozen=True, eq=False)
class Best:
    """The best design that keeps the limits: as the top level has run it, and as it may be.

    Attributes:
        run: The best top-level run that keeps the limits, or None. With noise, the emulator's means
            judge the runs, so that a lucky one does not win.
        x: The emulator's best guess that keeps each limit at the goal's `confidence`; or if no
            design does, the one that comes nearest.
        inputs: The same by the inputs' names.
        outputs: The emulator's mean there, for the objective and each limited output.
        chances: Its chance of keeping each limit.
        is_confident: Whether all of those reach the `confidence`.
        binding: The limited outputs that hold the best guess back.
        improvement: How much better than `run` the optimum might still be, in the objective's unit.
            It holds about nine times in ten, and is infinite without a `run`.
        precision: That, over the objective's range in the space: what `accuracy` stops on.
        by_choice: For each input that is a choice, the same answer with each of its names given.
    """

    run: Run | None
    x: Floats
    inputs: dict[str, Given]
    outputs: dict[str, float]
    chances: dict[str, float]
    is_confident: bool
    binding: list[str]
    improvement: float
    precision: float
    _question: Question = field(repr=False)
    by_choice: dict[str, dict[str, "Best"]] = field(default_factory=dict, repr=False)

    @property
    def is_rough(self) -> bool:
        """Whether more runs are advised."""
        return self.precision > ROUGH

    def question(self) -> str:
        """What was asked, in words."""
        goal, space, outputs = self._question
        text = f"Which design has the {'least' if goal.sense == 'min' else 'greatest'} "
        limits = [_limit(at, *goal.limits[at.name]) for at in outputs if at.name in goal.limits]
        pairs = zip(space.inputs, space.held(goal.given).tolist(), strict=True)
        given = [entry.in_words(value) for entry, value in pairs if entry.name in goal.given]
        text += outputs[0].name + f", with {listed(limits)}" * bool(limits)
        return text + f", given {listed(given)}" * bool(given) + "?"

    def in_words(self) -> str:
        """The answer, as the report and the command line give it. Each line stands alone."""
        lines = [self._run_in_words(), self._guess_in_words()]
        for name, each in self.by_choice.items():
            lines += [best._as_a_choice(name) for best in each.values()]
        return "\n".join(lines)

    def _run_in_words(self) -> str:
        if self.run is None:
            return f"No top-level run {'keeps the limits' if self.chances else 'is such a design'}."
        gain = quantity(self.improvement, self._question.outputs[0].unit, 2)
        return (
            f"The best that the top level has run is run {self.run.id}, at"
            f" {self._design(self.run.x)}. It gave"
            f" {self._values(self.run.outputs)}. The optimum might still be better by up to {gain}."
        )

    def _guess_in_words(self) -> str:
        chances = [f"{_percent(chance)} for {name}" for name, chance in self.chances.items()]
        guess = f"{self._design(self.x)}, with {self._values(self.outputs)}."
        if self.run is not None and self._design(self.run.x) == self._design(self.x):
            guess = "that design."
        guess += f" The chance of keeping each limit is {listed(chances)}." * bool(chances)
        if not self.is_confident:
            return f"No design is known to keep the limits. The nearest is {guess}"
        binds = f" What holds it back is {listed(self.binding) or 'none of the limits'}."
        return f"The emulator's best guess is {guess}{binds * bool(chances)}"

    def _as_a_choice(self, name: str) -> str:
        if not self.is_confident:
            return f"With {self.inputs[name]}, no design is known to keep the limits."
        objective, design = self._question.outputs[0], self._design(self.x, name)
        value = quantity(self.outputs[objective.name], objective.unit)
        return f"With {self.inputs[name]}, the best guess is {value}{design and f', at {design}'}."

    def _design(self, x: Floats, *apart_from: str) -> str:
        """The inputs that are free to choose."""
        goal, space, _ = self._question
        pairs = zip(space.varying, x[space.columns].tolist(), strict=True)
        held = (*goal.given, *apart_from)
        return ", ".join(entry.in_words(value) for entry, value in pairs if entry.name not in held)

    def _values(self, values: Mapping[str, Value]) -> str:
        outputs = self._question.outputs
        return ", ".join(
            f"{at.name} = {quantity(float(values[at.name]), at.unit)}" for at in outputs
        )


def _limit(output: Output, low: float | None, high: float | None) -> str:
    if low is not None and high is not None:
        return f"{output.name} from {low:g} to {quantity(high, output.unit, 6)}"
    side, value = ("least", low) if high is None else ("most", high)
    return f"{output.name} at {side} {quantity(value or 0, output.unit, 6)}"


def _percent(chance: float) -> str:
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"
