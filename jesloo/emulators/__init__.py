"""Multi-level models on the unit cube: the default one, the paper's, and any of your own.

A model takes a table of `Runs` to a `UnitEmulator`. Every fit is pure, and works under `jit`,
`vmap` and `grad`.
"""

from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.cokriging.priors import Priors
from jesloo.emulators.cokriging.training import Cokriging
from jesloo.emulators.fitting import fit, fit_differences
from jesloo.emulators.interface import UnitEmulator
from jesloo.emulators.models import Model
from jesloo.emulators.multilevel import Differences, MultiLevel
from jesloo.emulators.outlook import Outlook
from jesloo.emulators.own import model
from jesloo.emulators.runs import Runs

__all__ = [
    "Cokriging",
    "Differences",
    "Ensemble",
    "Model",
    "MultiLevel",
    "Outlook",
    "Priors",
    "Runs",
    "UnitEmulator",
    "fit",
    "fit_differences",
    "model",
]
