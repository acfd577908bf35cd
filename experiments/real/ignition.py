"""Combustion, by Cantera: the ignition delay of natural gas blended with hydrogen.

The top level is GRI-Mech 3.0. The cheap one keeps only its single-carbon species, and burns the
ethane as methane.
"""

from functools import cache

import cantera
import numpy as np

INPUTS = {
    "temperature": (1050, 1700),
    "pressure": {"low": 1, "high": 40, "scale": "log"},
    "equivalence_ratio": (0.4, 2.0),
    "hydrogen": (0, 0.6),
    "ethane": (0, 0.15),
}
LEVELS = ("single_carbon", "full")
COSTS = (1, 3)
TOP_RUNS = 35
OUTPUT = "delay"

SINGLE_CARBON = "H2 H O O2 OH H2O HO2 H2O2 CH3 CH4 CO CO2 HCO CH2O CH3O N2"
RISE = 400  # The mixture has ignited once it is this many kelvin hotter.


@cache
def _gas(mechanism):
    full = cantera.Solution("gri30.yaml", transport_model=None)
    if mechanism == "full":
        return full
    kept = SINGLE_CARBON.split()
    reactions = [r for r in full.reactions() if {*r.reactants, *r.products} <= set(kept)]
    species = [full.species(name) for name in kept]
    return cantera.Solution(
        thermo="ideal-gas", kinetics="gas", species=species, reactions=reactions
    )


def solve(mechanism, x):
    temperature, pressure, equivalence_ratio, hydrogen, ethane = x
    gas, fuel = _gas(mechanism), {"H2": hydrogen, "CH4": 1 - hydrogen}
    if mechanism == "full":
        fuel |= {"CH4": 1 - hydrogen - ethane, "C2H6": ethane}
    gas.TP = temperature, pressure * cantera.one_atm
    gas.set_equivalence_ratio(equivalence_ratio, fuel, "O2:1, N2:3.76")
    reactor = cantera.IdealGasReactor(gas, clone=False)
    network, history = cantera.ReactorNet([reactor]), [(0.0, temperature)]
    network.rtol = 1e-7
    while temperature + RISE > reactor.T:
        history.append((network.step(), reactor.T))
    times, temperatures = np.transpose(history)
    delay = np.interp(temperature + RISE, temperatures[-2:], times[-2:])
    return {
        "delay": 1e3 * delay,
        "carbon_monoxide": gas["CO"].X[0],
        "heating": np.interp(np.linspace(0, delay, 50), times, temperatures),
    }
