"""The energy that a lithium-ion cell delivers, by three of PyBaMM's models.

The cell is PyBaMM's `Chen2020` parameter set. The inputs are the discharge current in A, the
temperature in K, and the diffusivities in the positive and the negative particles in m^2/s.
The functions `*_with_voltage` give the discharge's duration and its voltage curve too.
"""

import os
from functools import cache
from typing import Any, TypedDict

import numpy as np
from numpy.typing import NDArray

from jesloo._support.checks import from_extra

os.environ.setdefault("PYBAMM_DISABLE_TELEMETRY", "true")
pybamm = from_extra("pybamm", "pybamm")

LONGEST_HOURS = 4
SAMPLES = 400
CURVE_POINTS = 60
INPUTS = (
    "Current function [A]",
    "Ambient temperature [K]",
    "Positive particle diffusivity [m2.s-1]",
    "Negative particle diffusivity [m2.s-1]",
)


class Discharge(TypedDict):
    """A discharge from full charge to the cut-off voltage."""

    energy: float
    """The energy delivered, in Wh."""
    hours: float
    voltage: NDArray[np.float64]
    """The voltage at evenly spaced shares of the duration, so that all curves have one length."""


def single_particle(x: Any) -> float:
    """SPM: one particle for each electrode, and no electrolyte."""
    return _discharge("SPM", x)["energy"]


def with_electrolyte(x: Any) -> float:
    """SPMe: the same, with a first-order account of the electrolyte."""
    return _discharge("SPMe", x)["energy"]


def porous_electrode(x: Any) -> float:
    """DFN: Doyle, Fuller and Newman's model, with particles all through each electrode."""
    return _discharge("DFN", x)["energy"]


def single_particle_with_voltage(x: Any) -> Discharge:
    """SPM, with every output."""
    return _discharge("SPM", x)


def electrolyte_with_voltage(x: Any) -> Discharge:
    """SPMe, with every output."""
    return _discharge("SPMe", x)


def porous_electrode_with_voltage(x: Any) -> Discharge:
    """DFN, with every output."""
    return _discharge("DFN", x)


@cache
def _simulation(model: str) -> Any:
    """Building takes far longer than solving, so each process does it once."""
    cell = pybamm.ParameterValues("Chen2020")
    cell.update(dict.fromkeys(INPUTS, "[input]"))
    return pybamm.Simulation(getattr(pybamm.lithium_ion, model)(), parameter_values=cell)


def _discharge(model: str, x: Any) -> Discharge:
    inputs = dict(zip(INPUTS, map(float, x), strict=True))
    solution = _simulation(model).solve([0, LONGEST_HOURS * 3600], inputs=inputs)
    seconds = np.linspace(0, solution.t[-1], SAMPLES)
    voltage = solution["Voltage [V]"]
    return Discharge(
        energy=float(x[0] * np.trapezoid(voltage(seconds), seconds) / 3600),
        hours=float(seconds[-1] / 3600),
        voltage=voltage(np.linspace(0, seconds[-1], CURVE_POINTS)),
    )
