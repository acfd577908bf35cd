"""Microwaves, by scikit-rf: the power that a stepped microstrip filter lets through its stop band.

The cheap level has no loss or dispersion, and takes three frequencies for the band.
"""

import numpy as np
import skrf
from skrf.media import MLine

INPUTS = {
    "narrow": (0.15e-3, 0.6e-3),
    "wide": (5e-3, 12e-3),
    "outer_length": (2e-3, 6e-3),
    "inner_length": (4e-3, 9e-3),
    "pad_length": (3e-3, 8e-3),
    "permittivity": (3, 5),
    "height": (0.8e-3, 1.6e-3),
    "loss": (0.002, 0.025),
}
LEVELS = ((3, False), (1201, True))
COSTS = (1, 14)
TOP_RUNS = 20
OUTPUT = "leakage"


def solve(level, x):
    (frequencies, is_real), (narrow, wide, outer, inner, pad, permittivity, height, loss) = level, x
    band = skrf.Frequency(4, 7, frequencies, "GHz")
    board = {"h": height, "ep_r": permittivity, "tand": loss * is_real, "z0_port": 50}
    if not is_real:
        board |= {"disp": "none", "diel": "frequencyinvariant"}
    thin, thick = (MLine(band, w=width, **board) for width in (narrow, wide))
    end, plate, middle = thin.line(outer, "m"), thick.line(pad, "m"), thin.line(inner, "m")
    whole = end**plate**middle**plate**end
    return {"leakage": np.mean(np.abs(whole.s[:, 1, 0]) ** 2)}
