"""Neuroscience, by NEURON: the speed of an impulse along a Hodgkin-Huxley axon, on three grids."""

import numpy as np
from neuron import h

INPUTS = {
    "diameter": {"low": 5, "high": 30, "scale": "log"},
    "resistivity": (40, 160),
    "capacitance": (0.7, 1.3),
    "sodium": (0.11, 0.25),
    "potassium": (0.03, 0.041),
    "leak": (1e-4, 5e-4),
    "temperature": (4, 16),
}
LEVELS = ((15, 0.2), (45, 0.06), (135, 0.02))  # Segments, and the time step in ms.
COSTS = (1, 5, 34)
TOP_RUNS = 15
OUTPUT = "speed"

LENGTH, DURATION, PLACES = 5000, 20, (0.3, 0.7)  # In micrometres and ms.


def solve(grid, x):
    axon = h.Section()
    axon.insert("hh")
    axon.L, (axon.nseg, h.dt) = LENGTH, grid
    axon.diam, axon.Ra, axon.cm, axon.gnabar_hh, axon.gkbar_hh, axon.gl_hh, h.celsius = x
    kick = h.IClamp(axon(0))
    kick.dur, kick.amp = 0.6, 2 * x[0] ** 1.5
    traces = [h.Vector().record(axon(place)._ref_v) for place in PLACES]
    h.finitialize(-65)
    h.batch_run(DURATION, DURATION)

    def arrival(voltage):
        step = np.argmax(voltage > -20)
        return h.dt * np.interp(-20, voltage[step - 1 : step + 1], [step - 1, step])

    first, second = (arrival(np.array(trace)) for trace in traces)
    return {"speed": LENGTH * (PLACES[1] - PLACES[0]) / (second - first) / 1e3}
