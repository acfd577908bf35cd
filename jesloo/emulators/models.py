"""What a model is: a value that takes a table of runs to an emulator."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
from jaxtyping import Array

from jesloo._support.arrays import in_precision
from jesloo._support.errors import InputError
from jesloo.emulators.assumptions import Assumptions, assume
from jesloo.emulators.hierarchy import first_of
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.runs import Runs


class Model(eqx.Module):
    """`Cokriging`, `Differences`, or one of your own from `emulators.model`. It is a pytree."""

    name: ClassVar[str]
    default_kernel: ClassVar[str] = "auto"
    needs_partners: ClassVar[bool] = False
    """Whether each run above level 1 must come with one of the level below."""
    rescales: ClassVar[bool] = True
    """Whether it may be given outputs on another scale than their own."""
    first_capacity: ClassVar[int] = 128
    """Where a study starts. Each takes seconds to compile, and a smaller one saves little."""
    most_points: ClassVar[int | None] = 4096
    """Past so many, a study leaves some out. One matrix of them all then takes under 3 GB."""

    assumptions: Assumptions | None = eqx.field(default=None, kw_only=True, repr=False)

    def fit(self, key: Array, runs: Runs, previous: UnitEmulator | None = None) -> UnitEmulator:
        """The emulator of the finished runs. It goes on from a `previous` one, if given."""
        if not isinstance(runs, Runs):
            raise InputError(f"runs is {runs!r:.80}; make them with emulators.Runs.of(xs, ys)")
        model = self.assuming(runs.levels) if self.assumptions is None else self
        return _refit(model, key, runs, model.start(runs) if previous is None else previous.memory)

    def assuming(self, levels: int, **options: Any) -> Self:
        """The model for so many levels, with any of the keyword options of `emulators.fit`."""
        return replace(self, assumptions=assume(levels, default=self.default_kernel, **options))

    @abstractmethod
    def refit(self, key: Array, runs: Runs, memory: Any) -> UnitEmulator:
        """`fit`, from the `memory` of the last emulator, or from the `start`."""

    def start(self, runs: Runs) -> object:
        """A memory before any fit. If it is not None, its shapes never change, and it is stored."""
        return None

    def check(self, dimension: int, needs: Sequence[str] = ()) -> None:
        """Raise unless it works in so many inputs, and its emulators have these methods."""
        self.assumed.check_kernels(dimension)

    def points_needed(self, runs: Runs, more: Array | int = 0) -> Array:
        """The capacity for `more` points, each with any partner. In NumPy or JAX."""
        return runs.is_first.sum(axis=-1) + min(runs.levels, 2) * more

    def capacity_needed(self, runs: Runs, more: Array | int = 0) -> Array:
        """The same, or more if replicates would fill the table first."""
        made = runs.taken.sum(axis=-1) + min(runs.levels, 2) * more
        each = self.rows_for(runs.levels, runs.noisy)
        return self.points_needed(runs, more).clip(-(-made // each))

    def rows_for(self, levels: int, noisy: bool) -> int:
        """How many times its capacity the table's length is. With noise, replicates need room."""
        return 2 * levels if noisy else 1

    def resized(self, runs: Runs, capacity: int) -> Runs:
        return runs.resized(capacity * self.rows_for(runs.levels, runs.noisy), capacity)

    @property
    def assumed(self) -> Assumptions:
        assert self.assumptions is not None, "assuming comes first"
        return self.assumptions

    def for_runs(self, runs: Runs) -> Assumptions:
        """The assumptions in the runs' precision. A told standard error brings noise to them."""
        given = in_precision(self.assumed, runs.x.dtype)
        if len(given.rho) != runs.levels:
            raise InputError(f"the model has {len(given.rho)} levels, and the runs {runs.levels}")
        is_told = runs.noisy and given.noise is None
        return replace(given, noise=0 * given.transform) if is_told else given

    def from_the_first(self, runs: Runs) -> Assumptions:
        """The same, where the cheapest level with results owes nothing to those below."""
        return self.for_runs(runs).starting_at(first_of(runs.on_each_level(runs.mask).any(axis=1)))


@jax.jit
def _refit(model: Model, key: Array, runs: Runs, memory: object) -> UnitEmulator:
    return model.refit(key, runs, memory)
