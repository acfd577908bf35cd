"""Aerodynamics, by AeroSandbox: a wing's induced drag, on two vortex lattices.

The cheap lattice has one panel along the chord, so it misses the camber.
"""

import aerosandbox as asb
import numpy as np

INPUTS = {
    "alpha": (1, 10),
    "aspect_ratio": (4, 14),
    "taper": (0.25, 1),
    "sweep": (0, 40),
    "twist": (-5, 1),
    "dihedral": (0, 10),
    "inboard_sweep_ratio": (0.6, 1.4),
}
LEVELS = ((2, 1), (14, 6))  # Panels along each section's span, and along the chord.
COSTS = (1, 17)
TOP_RUNS = 25
OUTPUT = "induced_drag"

CRANK = 0.4  # The share of the span at which the sweep changes.
AIRFOIL = asb.Airfoil("naca2412").repanel(20)


def solve(panels, x):
    alpha, aspect_ratio, taper, sweep, twist, dihedral, crank_sweep = x
    half_span = aspect_ratio * (1 + taper) / 4
    tip = half_span * np.array([np.tan(np.radians(sweep)), 1, np.tan(np.radians(dihedral))])
    crank = tip * np.array([CRANK * crank_sweep, CRANK, CRANK])
    stations = [
        ([0, 0, 0], 1, 0),
        (crank, 1 + CRANK * (taper - 1), CRANK * twist),
        (tip, taper, twist),
    ]
    sections = [
        asb.WingXSec(xyz_le=edge, chord=chord, twist=angle, airfoil=AIRFOIL)
        for edge, chord, angle in stations
    ]
    airplane = asb.Airplane(
        wings=[asb.Wing(xsecs=sections, symmetric=True)],
        s_ref=half_span * (1 + taper),
        c_ref=1,
        b_ref=2 * half_span,
    )
    lattice = asb.VortexLatticeMethod(
        airplane,
        asb.OperatingPoint(velocity=10, alpha=alpha),
        spanwise_resolution=panels[0],
        chordwise_resolution=panels[1],
        spanwise_spacing_function=np.linspace,
    )
    found = lattice.run()
    outboard = lattice.vortex_centers[None, :, 1] > np.linspace(0, half_span, 20)[:, None]
    return {
        "induced_drag": found["CD"],
        "lift": found["CL"],
        "moment": found["Cm"],
        "shear": outboard @ lattice.forces_geometry[:, 2],
    }
