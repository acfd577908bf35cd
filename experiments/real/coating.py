"""Thin-film optics, by tmm: the visible light that a four-layer coating on glass reflects.

The cheap level takes a few wavelengths at normal incidence. The top one takes many, at the real
angle and in both polarisations.
"""

import numpy as np
import tmm

INPUTS = {
    "outer_low": (60, 130),
    "outer_high": (70, 140),
    "inner_low": (15, 60),
    "inner_high": (5, 30),
    "high_index": (1.9, 2.4),
    "angle": (0, 40),
}
LEVELS = ((6, "s"), (40, "sp"))
COSTS = (1, 7)
TOP_RUNS = 30
OUTPUT = "reflectance"

VISIBLE = (400, 700)
LOW_INDEX, GLASS = 1.38, 1.52


def solve(level, x):
    (count, polarisations), (*layers, high, angle) = level, x
    wavelengths = VISIBLE[0] + np.ptp(VISIBLE) * (np.arange(count) + 0.5) / count
    stack = ([1, LOW_INDEX, high, LOW_INDEX, high, GLASS], [np.inf, *layers, np.inf])
    incidence = np.radians(angle) if polarisations == "sp" else 0
    each = [[tmm.coh_tmm(p, *stack, incidence, w)["R"] for w in wavelengths] for p in polarisations]
    spectrum = np.mean(each, axis=0)
    return {
        "reflectance": spectrum.mean(),
        "worst": spectrum.max(),
        "spectrum": np.interp(np.linspace(*VISIBLE, 31), wavelengths, spectrum),
    }
