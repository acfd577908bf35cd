"""The public study: a sampler that also answers questions about its emulator."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jesloo.analysis.emulator import Emulator, emulator_of, noise_at, tails
from jesloo.analysis.explanation import Explanation, explanation_of
from jesloo.analysis.history import History, history_of
from jesloo.analysis.levels import LevelWorth, levels_of
from jesloo.analysis.sensitivity import Sensitivity, sensitivity_of
from jesloo.analysis.validation import Validation, leave_one_out
from jesloo.checks import level_index, outputs_at, whole
from jesloo.compute import in_chunks
from jesloo.errors import InputError
from jesloo.planning.fitter import Fitter
from jesloo.records.store import Folder
from jesloo.report.html import summary
from jesloo.study.sampler import Sampler


class Study(Sampler):
    """Chooses where to run a multi-level simulator, and emulates its top level.

    Levels count from 1, the cheapest. A `level` that is left out is the top.
    """

    @property
    def _fitter(self) -> Fitter:
        return self._planner.fitter

    @property
    def rho(self) -> NDArray[np.float64]:
        """For each level above the first, the factor on the level below, given or estimated.

        It relates the levels on the scale that they are modelled on: see `transform`.
        """
        return np.array(self._fitter.emulator().rho)[1:]

    def predict(
        self, points: ArrayLike, level: int | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The mean and variance, each `(m,)`, at `(m, d)` points.

        The variance is that of the mean response. Add `noise_variance` for that of a new run.
        """
        return self._at(points, level, lambda emulator, *where: emulator.predict(*where))

    def interval(
        self, points: ArrayLike, probability: float = 0.95, level: int | None = None
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """The ends, each `(m,)`, of the central interval of the mean response at `(m, d)` points.

        It need not be symmetric about the mean: on the log scale, both ends are positive.
        """
        ends = tails(probability)
        low, high = self._at(points, level, lambda core, unit, at: core.quantiles(unit, ends, at))
        return low, high

    def noise_variance(self, points: ArrayLike, level: int | None = None) -> NDArray[np.float64]:
        """The variance of the simulator's own noise at `(m, d)` points."""
        return self._at(points, level, noise_at)

    def emulator(self, dtype: Any = "float64") -> Emulator:
        """The emulator as a pure function, for use inside JAX programs.

        `"float64"` needs JAX's `jax_enable_x64`. `"float32"` is a fit of its own, which resolves
        about 0.3% of the output's deviation.
        """
        return emulator_of(self._fitter, dtype)

    def estimated_nrmse(self) -> float:
        """An estimate of the top level's root mean squared error over its range."""
        return self._fitter.estimated_nrmse()

    def validate(
        self, x: ArrayLike | None = None, y: ArrayLike | None = None, *, level: int | None = None
    ) -> Validation:
        """Test the emulator on held-out runs, `(n, d)` and `(n,)`; or with none, by leave-one-out.

        Leave-one-out drops each top-level point in turn, on every level. With a `level`, it drops
        each point from that level alone, so that the errors are of what it adds to the one below.
        """
        index = level_index(level, self._store.ledger.levels)
        if x is None and y is None:
            return leave_one_out(self._fitter, None if level is None else index)
        if x is None or y is None:
            raise InputError("held-out runs need both x and y")
        points = self._store.ledger.space.table("x", x, within_bounds=False)
        outputs = outputs_at(points, y)
        finished = np.isfinite(outputs)
        if not finished.any():
            raise InputError("y has no finite output to test against")
        points, outputs = points[finished], outputs[finished]
        mean, variance = self.predict(points, level)
        sd = np.sqrt(variance + self.noise_variance(points, level))
        return Validation(points, outputs, mean, sd)

    def levels(self) -> list[LevelWorth]:
        """Whether each level was worth its cost, the cheapest first."""
        return levels_of(self._fitter)

    def sensitivity(self, *, seed: int = 0) -> Sensitivity:
        """The top level's Sobol indices and main effects. `seed` fixes the integrals' points."""
        return sensitivity_of(self._fitter, whole("seed", seed, 0))

    def history(self) -> History:
        """The estimated error against the spend so far."""
        return history_of(self._fitter)

    def explain(self, step: int | None = None) -> Explanation:
        """Why a step, the last by default, chose its point and level."""
        return explanation_of(self._fitter, step)

    def report(self, path: Folder | None = None, *, held_out: Validation | None = None) -> Path:
        """Write one self-contained HTML page, by default `report.html` in the study's folder.

        `held_out` is a result of `validate(x, y)`, to show beside leave-one-out.
        """
        from jesloo.report.page import write_report  # Loads Matplotlib.

        if path is None and self.path is None:
            raise InputError('this study has no folder; give a path, such as "report.html"')
        target = Path(path or self.path or "")
        target = target / "report.html" if target.is_dir() else target
        write_report(self, self._store.current(), target, held_out)
        return target

    def _repr_html_(self) -> str:
        """A notebook's summary. It fits nothing, so that looking at a study is instant."""
        return summary(self._store.current(), self._store.description)

    def _at(self, points: ArrayLike, level: int | None, function: Callable) -> Any:
        space, index = self._store.ledger.space, level_index(level, self._store.ledger.levels)
        unit = space.to_unit(space.table("points", points, within_bounds=False))
        emulator = self._fitter.emulator()
        with self._fitter.computing():
            return in_chunks(lambda chunk: function(emulator, chunk, index), unit)
