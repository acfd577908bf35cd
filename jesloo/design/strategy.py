"""What a strategy is."""

from collections.abc import Callable
from typing import Any, ClassVar, Protocol, runtime_checkable

from jax.typing import DTypeLike
from jaxtyping import Array, Float

from jesloo.gp.data import Design
from jesloo.gp.model import Model
from jesloo.gp.multilevel import Emulator

Criterion = Callable[[Float[Array, "m d"]], Float[Array, " m"]]


@runtime_checkable
class Strategy(Protocol):
    """A hashable value whose methods are pure functions."""

    name: ClassVar[str]

    def init(self, levels: int, dimension: int, dtype: DTypeLike) -> Any:
        """The memory that `assess` starts from."""

    def assess(self, model: Model, emulator: Emulator, memory: Any) -> tuple[Any, Any]:
        """The work done once for each set of results, with a row per level, and the next memory."""

    def criterion(self, assessment: Any, level: Design) -> Criterion:
        """The log worth of a point on one level, whose pending points are in `level`."""
