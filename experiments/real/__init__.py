"""Problems on other people's solvers. Their packages are the `real` extra.

Each module has `INPUTS`, as `jesloo.Study` takes them; `LEVELS`, the setting that
`solve(level, x)` takes for each level; `COSTS`, in the ratio of the levels' run times;
`TOP_RUNS`, the budget in top-level runs; and `OUTPUT`, which of `solve`'s results is emulated.

The halves were fixed before any emulator had seen a problem. Tune on the first alone.
"""

TUNING = ("ignition", "battery", "bracket", "grid", "aerosol", "aquifer")
CONFIRMATION = ("wing", "option", "coating", "solar", "frame", "exchanger")
