"""Electrochemistry, by PyBaMM: the energy that a lithium-ion cell delivers.

The single-particle model has no electrolyte, so it misses the collapse at a high current in a
poor one. The top level is Doyle, Fuller and Newman's model. The cell is `Chen2020`.
"""

import os
from functools import cache

import numpy as np

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
import pybamm

INPUTS = {
    "Current function [A]": (2.5, 11),
    "Ambient temperature [K]": (278, 313),
    "Positive particle diffusivity [m2.s-1]": {"low": 2e-15, "high": 2e-14, "scale": "log"},
    "Negative particle diffusivity [m2.s-1]": {"low": 5e-15, "high": 1e-13, "scale": "log"},
    "Cation transference number": (0.2, 0.45),
    "Positive electrode porosity": (0.26, 0.335),
}
LEVELS = ("SPM", "DFN")
COSTS = (1, 8)
TOP_RUNS = 35
OUTPUT = "energy"


@cache
def _simulation(model):
    cell = pybamm.ParameterValues("Chen2020")
    cell.update(dict.fromkeys(INPUTS, "[input]"))
    return pybamm.Simulation(getattr(pybamm.lithium_ion, model)(), parameter_values=cell)


def solve(model, x):
    solution = _simulation(model).solve([0, 4 * 3600], inputs=dict(zip(INPUTS, x, strict=True)))
    hours = np.linspace(0, solution.t[-1] / 3600, 200)
    voltage = solution["Voltage [V]"](np.minimum(3600 * hours, solution.t[-1]))
    return {
        "energy": x[0] * np.trapezoid(voltage, hours),
        "capacity": x[0] * hours[-1],
        "mean_voltage": voltage.mean(),
        "voltage": voltage[::4],
    }
