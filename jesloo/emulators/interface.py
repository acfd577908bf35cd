"""What every emulator offers."""

from typing import Protocol

from jaxtyping import Array, Float

from jesloo.emulators.residuals import Residuals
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

    def predict(self, points: Float[Array, "m d"], level: int = -1) -> tuple[Array, Array]:
        """The mean and variance of a level, by its index."""

    def joint(self, points: Float[Array, "m d"], level: int = -1) -> tuple[Array, Array]:
        """The mean and covariance of a level."""

    def quantiles(
        self, points: Float[Array, "m d"], probabilities: Float[Array, " q"], level: int = -1
    ) -> Array:
        """A level's quantiles, with a row for each probability."""

    def log_sides(
        self, points: Float[Array, "m d"], value: Array, caution: float = 1.0
    ) -> Float[Array, "2 m"]:
        """The logs of the chances that the top level is below a value, and above it.

        `caution` is a factor on the deviations.
        """

    def sample(
        self,
        points: Float[Array, "m d"],
        normals: Float[Array, "count m"],
        uniforms: Float[Array, " count"],
        level: int = -1,
    ) -> Array:
        """A joint draw of a level for each row of `normals` and each entry of `uniforms`."""

    def residuals(self) -> Residuals:
        """Each level's LOO errors."""

    def leave_point_out(self) -> LeaveOneOut:
        """The top level's errors, with every level's run at each of its points left out."""
