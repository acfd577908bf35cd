"""An emulator's predictions beside runs that it did not see."""

from dataclasses import dataclass

import jax
import numpy as np
from numpy.typing import NDArray

from jesloo.analysis.prediction import noise_variance, predict
from jesloo.errors import InputError
from jesloo.planning.fitter import Fitter

DEVIATIONS_95 = 1.959964


@dataclass(frozen=True, eq=False)
class Validation:
    """Outputs beside their predictions.

    Attributes:
        x: The `(n, d)` points.
        y: The simulator's outputs. In leave-one-out, the mean of a point's replicates.
        mean: The predictions.
        sd: The deviation expected of `mean - y`, the simulator's noise included.
    """

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    mean: NDArray[np.float64]
    sd: NDArray[np.float64]

    @property
    def error(self) -> NDArray[np.float64]:
        """`mean - y`."""
        return self.mean - self.y

    @property
    def standardised(self) -> NDArray[np.float64]:
        """`error / sd`: standard normal, if the intervals are honest."""
        return self.error / self.sd

    @property
    def nrmse(self) -> float:
        """The root mean squared error over the range of `y`; NaN if that is constant."""
        extent = np.ptp(self.y)
        return float(np.sqrt(np.mean((self.error / extent) ** 2))) if extent > 0 else np.nan

    @property
    def coverage(self) -> float:
        """The share of the outputs inside their 95% intervals."""
        return float(np.mean(np.abs(self.error) <= DEVIATIONS_95 * self.sd))


def against_runs(
    fitter: Fitter, points: NDArray[np.float64], y: NDArray[np.float64], level: int
) -> Validation:
    """That of a level, by its index, on those of some held-out runs that finished."""
    finished = np.isfinite(y)
    if not finished.any():
        raise InputError("y has no finite output to test against")
    points = points[finished]
    mean, variance = predict(fitter, points, level)
    sd = np.sqrt(variance + noise_variance(fitter, points, level))
    return Validation(x=points, y=y[finished], mean=mean, sd=sd)


def leave_one_out(fitter: Fitter, level: int | None) -> Validation:
    """That of one level's own GP, by its index; or for None, that of the top-level prediction."""
    emulator, row = fitter.emulator(), -1 if level is None else level
    with fitter.computing():
        residuals = jax.device_get(emulator.residuals())
        loo = np.array(residuals.loo)[:, row]
        error, variance = np.array(emulator.leave_point_out()) if row < 0 else loo
    kept = np.asarray(residuals.mask[row])
    if kept.sum() < 2:
        raise InputError(
            f"level {row % len(residuals.y) + 1} has one finished point, and leave-one-out"
            " needs two; run, tell or add another"
        )
    x, y = np.asarray(residuals.x[row])[kept], np.asarray(residuals.y[row])[kept]
    return Validation(
        x=fitter.space.from_sites(x), y=y, mean=y + error[kept], sd=np.sqrt(variance[kept])
    )
