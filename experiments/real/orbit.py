"""Celestial mechanics, by REBOUND: how eccentric a giant planet makes an inner planet's orbit.

The cheap level is the usual shortcut: a giant that is eight times as heavy, for an eighth as long.
"""

import numpy as np
import rebound

INPUTS = {
    "mass": {"low": 2e-4, "high": 2e-3, "scale": "log"},
    "distance": (3, 5),
    "eccentricity": (0.02, 0.25),
    "giant_eccentricity": (0.02, 0.25),
    "inclination": (0, 1),
    "apsidal_angle": (0, np.pi),
}
LEVELS = (8, 1)
COSTS = (1, 7)
TOP_RUNS = 30
OUTPUT = "eccentricity"

YEARS, STEPS_A_YEAR, SAMPLES = 8000, 16, 40


def solve(haste, x):
    mass, distance, own, giants, inclination, angle = map(float, x)
    system = rebound.Simulation()
    system.add(m=1.0)
    system.add(m=3e-6, a=1.0, e=own, inc=inclination, omega=angle)
    system.add(m=haste * mass, a=distance, e=giants)
    system.move_to_com()
    system.integrator, system.dt = "whfast", 2 * np.pi / STEPS_A_YEAR
    found = []
    for year in np.linspace(0, YEARS / haste, SAMPLES + 1)[1:]:
        system.integrate(2 * np.pi * year)
        found.append(system.particles[1].e)
    return {"eccentricity": np.mean(found)}
