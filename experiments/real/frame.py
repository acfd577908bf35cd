"""Structural engineering, by PyNite: the worst storey drift of a steel frame in the wind.

The cheap level is linear. The top one splits each column, and adds the P-delta effect, by which
the floors' weight pushes a leaning frame further over.
"""

import numpy as np
from Pynite import FEModel3D

INPUTS = {
    "lower_columns": {"low": 6e-5, "high": 4e-4, "scale": "log"},
    "upper_columns": {"low": 3e-5, "high": 2e-4, "scale": "log"},
    "beams": {"low": 8e-5, "high": 5e-4, "scale": "log"},
    "ground_storey": (3, 5),
    "span": (5, 8),
    "floor_load": (1e5, 4e5),
    "wind": (1e4, 4e4),
}
LEVELS = ("linear", "p_delta")
COSTS = (1, 2.5)
TOP_RUNS = 40
OUTPUT = "drift"

STOREYS, STOREY = 3, 3.2


def solve(analysis, x):
    lower, upper, beams, ground_storey, span, floor_load, wind = x
    pieces = 1 if analysis == "linear" else 2
    floors = np.append(0, ground_storey + STOREY * np.arange(STOREYS))
    heights = np.interp(np.arange(STOREYS * pieces + 1) / pieces, range(STOREYS + 1), floors)
    model = FEModel3D()
    model.add_material("steel", 210e9, 81e9, 0.3, 7850)
    for name, inertia in {"lower": lower, "upper": upper, "beam": beams}.items():
        model.add_section(name, 0.01, inertia, inertia, 1e-6)
    for row, height in enumerate(heights):
        for side, place in {"left": 0, "right": span}.items():
            node, fixed = model.add_node(f"{side}{row}", place, height, 0), row == 0
            model.def_support(node, fixed, fixed, True, True, True, fixed)
            if row:
                section = "lower" if row <= pieces else "upper"
                model.add_member(f"column_{node}", f"{side}{row - 1}", node, "steel", section)
            if row and row % pieces == 0:
                model.add_node_load(node, "FY", -floor_load)
                model.add_node_load(node, "FX", wind / 2)
        if row and row % pieces == 0:
            model.add_member(f"beam{row}", f"left{row}", f"right{row}", "steel", "beam")
    analyse = model.analyze_linear if analysis == "linear" else model.analyze_PDelta
    analyse(check_stability=False, sparse=False)
    sway = np.array([model.nodes[f"left{row}"].DX["Combo 1"] for row in range(len(heights))])
    return {
        "drift": np.max(np.diff(sway[::pieces]) / np.diff(floors)),
        "base_moment": abs(model.nodes["left0"].RxnMZ["Combo 1"]),
        "sway": sway[::pieces],
    }
