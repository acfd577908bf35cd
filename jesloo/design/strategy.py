"""What a strategy is."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Array, Float

from jesloo.design.constraints import MARGIN, Constraints
from jesloo.design.search import Search
from jesloo.emulators.residuals import Residuals
from jesloo.gp.data import Design
from jesloo.gp.model import Model
from jesloo.gp.noise import Noise
from jesloo.gp.process import LeaveOneOut


class UnitEmulator(Protocol):
    """A fitted emulator on the unit cube. It is a pytree."""

    @property
    def rho(self) -> Float[Array, " levels"]:
        """The factor on the level below; zero on the first level."""

    @property
    def rho_variance(self) -> Float[Array, " levels"]:
        """The variance of that estimate; zero if it was given."""

    @property
    def noise(self) -> Noise | None:
        """Each level's noise, if any level has some."""

    def predict(self, points: Any, level: int = -1) -> tuple[Array, Array]:
        """The mean and variance of a level, by its index."""

    def joint(self, points: Any, level: int = -1) -> tuple[Array, Array]:
        """The mean and covariance of a level."""

    def quantiles(self, points: Any, probabilities: Any, level: int = -1) -> Array:
        """A level's quantiles, with a row for each probability."""

    def sample(self, points: Any, normals: Any, uniforms: Any, level: int = -1) -> Array:
        """A joint draw of a level for each row of `normals` and each entry of `uniforms`."""

    def residuals(self) -> Residuals:
        """Each level's LOO errors."""

    def leave_point_out(self) -> LeaveOneOut:
        """The top level's errors, with every level's run at each of its points left out."""


class Criterion(NamedTuple):
    """What one pick maximises."""

    levels: Any
    """A pytree with a row for each level."""
    score: Callable[[Any, Float[Array, "m d"]], Float[Array, " m"]]
    """From a level's row and some points, the log of their worth per unit cost."""
    needs_partner: Callable[[Array, Float[Array, " d"]], Any]
    """From a level's index and a point, whether to run the level below there too."""
    prefers_repeat: Callable[[Array, Array, Array, Callable], Float[Array, " n"]]
    """With noise: above zero for each point that should be run again in place of the best new one.

    It is given the level's index, the new point, the level's points, and a function that scores
    points as the pick does.
    """
    parts: Callable[[Any, Float[Array, "m d"]], dict[str, Array]] | None = None
    """Like `score`, but as named terms that add up to it, for a user who asks why."""
    margin: float = MARGIN
    """How far points keep to the safe side of a region where runs fail."""


@runtime_checkable
class Strategy(Protocol):
    """A hashable value whose methods are pure functions."""

    name: ClassVar[str]
    pooled: ClassVar[bool]
    """Whether its emulator pools all runs: then partners are both reused and optional."""
    kernel: ClassVar[str]
    """The kernel, unless the user names one."""
    initial_design: ClassVar[str]
    """How upper levels start, unless the user says."""
    search: ClassVar[Search]

    def init(self, model: Model, dimension: int) -> Any:
        """The memory, of warm starts, before the first fit."""

    def fit(self, model: Model, design: Design, memory: Any) -> tuple[UnitEmulator, Any]:
        """The emulator of the finished runs, and the next memory."""

    def assess(self, model: Model, emulator: Any, memory: Any) -> tuple[Any, Any]:
        """The rest of the work done once for each set of results, and the next memory."""

    def criterion(
        self,
        assessment: Any,
        design: Design,
        costs: Array,
        shift: Array,
        constraints: Constraints,
        /,
    ) -> Criterion:
        """The criterion, given the pending runs, each level's cost and a random point.

        The pick itself rounds points, avoids failures and follows varying costs, so
        a strategy may ignore `constraints`.
        """
