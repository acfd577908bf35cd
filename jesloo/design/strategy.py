"""What a strategy is."""

from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar, runtime_checkable

from jaxtyping import Array, Float

from jesloo.design.constraints import MARGIN, Constraints
from jesloo.design.search import Search
from jesloo.gp.data import Design
from jesloo.gp.model import Model
from jesloo.outputs.channels import Channels
from jesloo.outputs.fitting import Fits, Fitted

Memory = TypeVar("Memory")
"""A pytree of warm starts, which one fit passes to the next and the journal keeps."""
Assessment = TypeVar("Assessment")
"""A pytree of whatever the picks of one batch share."""
Row = TypeVar("Row")
"""A pytree of what a criterion needs to know of one level."""

Score = Callable[[Float[Array, "m d"]], Float[Array, " m"]]


class Criterion(NamedTuple, Generic[Row]):
    """What one pick maximises."""

    levels: Row
    """Every level's row, stacked."""
    score: Callable[[Row, Float[Array, "m d"]], Float[Array, " m"]]
    """From a level's row and some points, the log of their worth per unit cost."""
    needs_partner: Callable[[Array, Float[Array, " d"]], Array | bool]
    """From a level's index and a point, whether to run the level below there too."""
    prefers_repeat: Callable[[Array, Array, Array, Score], Float[Array, " n"]]
    """With noise: above zero for each point that should be run again in place of the best new one.

    It is given the level's index, the new point, the level's points, and a function that scores
    points as the pick does.
    """
    parts: Callable[[Row, Float[Array, "m d"]], dict[str, Array]] | None = None
    """Like `score`, but as named terms that add up to it, for a user who asks why."""
    margin: float = MARGIN
    """How far points keep to the safe side of a region where runs fail."""


@runtime_checkable
class Strategy(Protocol[Memory, Fitted, Assessment]):
    """A hashable value whose methods are pure functions."""

    name: ClassVar[str]
    pooled: ClassVar[bool]
    """Whether its emulator pools all runs: then partners are both reused and optional."""
    kernel: ClassVar[str]
    """The kernel, unless the user names one."""
    initial_design: ClassVar[str]
    """How upper levels start, unless the user says."""
    search: ClassVar[Search]

    def init(self, model: Model, dimension: int, channels: int) -> Memory:
        """The memory, of warm starts, before the first fit."""

    def fit(self, model: Model, channels: Channels, memory: Memory) -> tuple[Fits[Fitted], Memory]:
        """Each channel's emulator of the finished runs, and the next memory."""

    def assess(self, model: Model, fits: Fits[Fitted], memory: Memory) -> tuple[Assessment, Memory]:
        """The rest of the work done once for each set of results, and the next memory."""

    def criterion(
        self,
        assessment: Assessment,
        design: Design,
        costs: Array,
        shift: Array,
        constraints: Constraints,
        /,
    ) -> Criterion[Any]:
        """The criterion, given the pending runs, each level's cost and a random point.

        The pick itself rounds points, avoids failures and follows varying costs, so
        a strategy may ignore `constraints`.
        """


AnyStrategy = Strategy[Any, Any, Any]
"""For code that holds a strategy chosen at run time, and only hands its values back to it."""
