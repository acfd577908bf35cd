"""Problems on other people's solvers. Their packages are the `real` extra.

Each module has `INPUTS`, as `jesloo.Study` takes them; `LEVELS`, the setting that
`solve(level, x)` takes for each level; `COSTS`, in the ratio of the levels' run times;
`TOP_RUNS`, the budget in top-level runs; and `OUTPUT`, which of `solve`'s results is emulated.

The second list was fixed before any emulator had seen its problems. Tune on the first alone.
"""

TUNING = ("ignition", "battery", "bracket", "grid", "aerosol", "aquifer")
TUNING += ("wing", "option", "coating", "solar", "frame", "exchanger")
CONFIRMATION = ("orbit", "hall", "microstrip", "qubit", "nerve", "lander")
