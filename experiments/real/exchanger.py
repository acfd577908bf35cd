"""Thermodynamics, by CoolProp: the heat that a supercritical CO2 gas cooler gives to water.

It is a counterflow exchanger of a given conductance. The levels differ in how many segments follow
the peak in CO2's heat capacity, so the cheap one misses a pinch inside.
"""

import numpy as np
from CoolProp import PT_INPUTS, AbstractState
from scipy.optimize import brentq

INPUTS = {
    "pressure": (7.6e6, 12e6),
    "gas_temperature": (340, 400),
    "water_temperature": (283, 310),
    "water_flow": {"low": 0.4, "high": 3, "scale": "log"},
    "conductance": {"low": 3e3, "high": 4e4, "scale": "log"},
}
LEVELS = (3, 80)
COSTS = (1, 13)
TOP_RUNS = 25
OUTPUT = "duty"

WATER = 4180  # J/kg/K. The gas flows at 1 kg/s.
GAS = AbstractState("HEOS", "CO2")


def solve(segments, x):
    pressure, gas_in, water_in, water_flow, conductance = x

    def enthalpy(temperature):
        GAS.update(PT_INPUTS, pressure, temperature)
        return GAS.hmass()

    def profile(gas_out):
        gas = np.linspace(gas_out, gas_in, segments + 1)
        heat = np.array([enthalpy(temperature) for temperature in gas]) - enthalpy(gas_out)
        return heat, gas - water_in - heat / (WATER * water_flow)

    def excess(gas_out):
        """Above zero if this outlet needs less conductance than there is."""
        heat, gaps = profile(gas_out)
        if gaps.min() <= 0:
            return -1 + gaps.min()
        return conductance / np.sum(np.diff(heat) * np.diff(np.log(gaps)) / np.diff(gaps)) - 1

    gas_out = brentq(excess, water_in - 1e-3, gas_in - 1, xtol=1e-5)
    heat, gaps = profile(gas_out)
    return {
        "duty": heat[-1] / 1e3,
        "outlet": gas_out,
        "pinch": gaps.min(),
        "gap": np.interp(np.linspace(0, heat[-1], 30), heat, gaps),
    }
