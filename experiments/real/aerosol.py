"""Atmospheric optics, by miepython: the light that a log-normal aerosol scatters back to a lidar.

The levels differ in how many particle sizes they sum over. With few, single resonances show.
"""

import miepython
import numpy as np

INPUTS = {
    "median_radius": {"low": 0.04, "high": 0.5, "scale": "log"},
    "geometric_sd": (1.15, 1.7),
    "refractive_index": (1.33, 1.65),
    "absorption": {"low": 1e-3, "high": 0.1, "scale": "log"},
}
LEVELS = (7, 100)
COSTS = (1, 11)
TOP_RUNS = 25
OUTPUT = "backscatter"

WAVELENGTH = 0.532


def solve(sizes, x):
    median, spread, real, imaginary = x
    deviations = ((np.arange(sizes) + 0.5) / sizes - 0.5) * 6
    weights = np.exp(-(deviations**2) / 2)
    # About the median by area, and per unit of the particles' volume.
    radii = median * spread ** (deviations + 2 * np.log(spread))
    weights *= 3 / (4 * weights @ radii)
    extinction, scattering, back, _ = miepython.efficiencies_mx(
        complex(real, -imaginary), 2 * np.pi * radii / WAVELENGTH
    )
    return {
        "backscatter": weights @ back / (4 * np.pi),
        "extinction": weights @ extinction,
        "albedo": (weights @ scattering) / (weights @ extinction),
        "by_size": np.interp(np.linspace(-2.5, 2.5, 30), deviations, extinction),
    }
