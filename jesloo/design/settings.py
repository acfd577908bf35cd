"""The choices that define the method, shared by studies and compiled campaigns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from jax.typing import DTypeLike

from jesloo.checks import entries, whole
from jesloo.design.esloo import ESLOO
from jesloo.design.strategies import as_strategy
from jesloo.design.strategy import AnyStrategy
from jesloo.design.variance import IntegratedVariance, MaxVariance
from jesloo.errors import InputError
from jesloo.gp.data import MOST_ROWS
from jesloo.gp.model import Kernels, Means, Model, Noises, Rho, make_model
from jesloo.outputs.declared import Outputs, channel_count, outputs_of


@dataclass(frozen=True, eq=False)
class Settings:
    """Checked choices. See `jesloo.Study` for what each means."""

    strategy: AnyStrategy
    initial: tuple[int, ...]
    initial_design: str
    explore_every: int | None
    model: Model
    outputs: Outputs

    def model_in(self, dtype: DTypeLike) -> Model:
        """The model, in the working precision."""
        model = self.model
        return replace(model, rho=model.rho.astype(dtype), bounds=model.bounds.astype(dtype))

    def cold_memory(self, model: Model, dimension: int) -> object:
        """The strategy's memory before its first fit."""
        return self.strategy.init(model, dimension, channel_count(self.outputs))

    def check_can_aim(self) -> None:
        """Raise unless the strategy sums a gain over reference points, which a goal moves."""
        strategy = self.strategy
        if not isinstance(strategy, IntegratedVariance) or isinstance(strategy, MaxVariance):
            raise InputError(
                f'the strategy "{strategy.name}" cannot follow a goal; use the default one. The'
                " questions, such as probability, can be asked of any study"
            )

    def initial_strategy(self) -> ESLOO:
        """The ES-LOO rule that chooses the upper levels' initial points."""
        return self.strategy if isinstance(self.strategy, ESLOO) else ESLOO()


def make_settings(
    levels: int,
    dimension: int,
    *,
    strategy: str | AnyStrategy,
    initial: Sequence[int | None] | None,
    initial_design: str | None,
    explore_every: int | None,
    kernel: Kernels,
    mean: Means,
    rho: Rho,
    noise: Noises = "none",
    transform: str = "auto",
    outputs: object = None,
) -> Settings:
    """Check a user's choices, and fill in the defaults."""
    defaults = [4 * dimension] + [max(4, dimension + 2)] * (levels - 1)
    given = entries("initial", [None] * levels if initial is None else initial, levels)
    sizes = tuple(
        default if size is None else whole(f"initial on level {level}", size, 1, MOST_ROWS)
        for level, (size, default) in enumerate(zip(given, defaults, strict=True), start=1)
    )
    chosen = as_strategy(strategy)
    initial_design = chosen.initial_design if initial_design is None else initial_design
    if initial_design not in ("esloo", "lhs"):
        raise InputError(f'initial_design is {initial_design!r}; use "esloo" or "lhs"')
    if explore_every is not None:
        explore_every = whole("explore_every", explore_every, 1)
    if not chosen.pooled and transform == "log":
        raise InputError(
            f'transform is "log", but "{chosen.name}" models the outputs as they stand; use the'
            " default strategy, or have the simulators return the log"
        )
    declared = outputs_of(outputs)
    if transform == "log" and (arrays := [output.name for output in declared if output.shape]):
        raise InputError(
            f'transform is "log", but {arrays[0]} is an array; use "auto", which chooses a scale'
            " for each output, or have the simulators return the log"
        )
    if not chosen.pooled and transform == "auto":
        transform = "none"
    model = make_model(
        levels,
        kernel=kernel,
        mean=mean,
        rho=rho,
        default_kernel=chosen.kernel,
        noise=noise,
        transform=transform,
    )
    return Settings(
        strategy=chosen,
        initial=sizes,
        initial_design=initial_design,
        explore_every=explore_every,
        model=model,
        outputs=declared,
    )
