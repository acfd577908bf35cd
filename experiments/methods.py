"""What the accuracy benchmark runs of our own: the default, and the default less one ingredient."""

from suites import EVERYTHING, REAL, SUITES, TIGHT

import jesloo
from jesloo.emulators import Cokriging, Priors
from jesloo.problems import MISLEADING

CHECKPOINTS = 8
UNHELPFUL = ["paper", "franke_unrelated", "useless"]
# Of the tuning problems, some real ones and those whose cheap levels mislead.
REFITTED_ON = ["ignition", "battery", "bracket", "grid", "aerosol", *MISLEADING]
REDESIGNED_ON = ["ignition", "battery", "aerosol", "franke_unrelated", "franke_patch"]


def with_priors(**changes) -> dict:
    return {"model": Cokriging(priors=Priors(**changes))}


NOTHING, ENDLESS = (-12.0, 0.0), (12.0, 0.0)  # The mean and the deviation of a log.
OPTIONS = {
    "esloo": {"strategy": "esloo", "rho": 1.0},
    "interior": {"strategy": "esloo_interior", "rho": 1.0},
    "esloo-top": {"strategy": "esloo"},
    "interior-top": {"strategy": "esloo_interior"},
    "ivar": {"strategy": "ivar"},
    "no-upper-share": {"strategy": jesloo.LOOGain(upper_share=0)},
    "always-partners": {"strategy": jesloo.LOOGain(partners="always")},
    "no-transform": {"transform": "none"},
    "matern52-only": {"kernel": "matern52"},
    "no-warp": with_priors(warp=0),
    "no-tilt": with_priors(tilt=0),
    "no-trend": with_priors(trend=0),
    "no-inheritance": with_priors(inherits=0),
    "linear-relation": with_priors(below_length=ENDLESS, drift=NOTHING),
    "no-nugget": with_priors(nugget=NOTHING),
}
# These spend the budget anew. The rest are fitted once, to the runs that the default chose.
OF_THE_DESIGN = {
    "ivar": 'The LOO weights (`"ivar"`)',
    "no-upper-share": "The upper levels' share",
    "always-partners": "Skipping partners",
}
OF_THE_EMULATOR = {
    "no-transform": "Choosing the scale",
    "matern52-only": "Kernels other than Matérn 5/2",
    "no-warp": "Warped inputs",
    "no-tilt": "The tilt",
    "no-trend": "The trend",
    "no-inheritance": "Inherited length scales",
    "linear-relation": "A curved or drifting relation",
    "no-nugget": "The nugget",
}
REFITTED = ["refitted", *OF_THE_EMULATOR]
# For each of these, the same strategy on the top level alone.
TOP_ONLY = {"esloo": "esloo-top", "interior": "interior-top", "loogain": "loogain-top"}
METHODS = [*TOP_ONLY, "hypercube", *TOP_ONLY.values(), *OF_THE_DESIGN, *REFITTED]


def problems_of(method: str) -> list[str]:
    compared = [name for names in SUITES.values() for name in names if TIGHT not in name]
    special = {
        "loogain": EVERYTHING,
        "hypercube": compared,
        "esloo": compared,
        "interior": REAL,
        "esloo-top": REAL,
        "interior-top": REAL,
        "loogain-top": [*REAL, *UNHELPFUL],
    }
    return special.get(method, REFITTED_ON if method in REFITTED else REDESIGNED_ON)
