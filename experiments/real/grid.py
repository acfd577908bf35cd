"""Power systems, by PYPOWER: the loading of the busiest line in the IEEE 30-bus network.

The cheap level is the DC power flow, which knows no reactive power or losses, so that another
line may be its busiest.
"""

import numpy as np
from pypower import api
from pypower.idx_brch import PF, PT, QF, QT, RATE_A
from pypower.idx_bus import BUS_AREA, PD, QD, VA
from pypower.idx_gen import PG

INPUTS = {
    "load_1": (0.5, 1.3),
    "load_2": (0.6, 1.5),
    "load_3": (0.6, 1.5),
    "reactive_load": (0.3, 1.0),
    "generator_22": (5, 50),
    "generator_27": (5, 55),
    "generator_23": (5, 30),
    "generator_13": (10, 40),
}
LEVELS = ("dc", "ac")
COSTS = (1, 5)
TOP_RUNS = 40
OUTPUT = "loading"


def solve(flow, x):
    case = api.case30()
    buses = case["bus"]
    buses[:, [PD, QD]] *= np.asarray(x)[buses[:, BUS_AREA].astype(int) - 1, None]
    buses[:, QD] *= x[3]
    case["gen"][2:, PG] = x[4:]
    run = api.rundcpf if flow == "dc" else api.runpf
    result, converged = run(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
    if not converged:
        raise RuntimeError("the power flow did not converge")
    lines = result["branch"]
    loadings = np.hypot(lines[:, [PF, PT]], lines[:, [QF, QT]]).max(axis=1) / lines[:, RATE_A]
    return {
        "loading": loadings.max(),
        "angle_spread": np.ptp(result["bus"][:, VA]),
        "slack_power": result["gen"][0, PG],
        "loadings": loadings,
    }
