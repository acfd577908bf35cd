"""Multi-level emulators on the unit cube: the default one, and the paper's.

Both fits are pure, take masks, and work under `jit`, `vmap` and `grad`. Both give a `UnitEmulator`.
"""

from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.fitting import fit, fit_differences
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.multilevel import MultiLevel

__all__ = ["Ensemble", "MultiLevel", "UnitEmulator", "fit", "fit_differences"]
