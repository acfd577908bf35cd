"""The report's pictures. Each function returns a Matplotlib figure, and needs no display.

`design` and `slices` take a study. The others take what one of its methods returns.
"""

from jesloo.report.charts import effects, history, levels, sensitivity, validation
from jesloo.report.maps import criterion, design, slices

__all__ = [
    "criterion",
    "design",
    "effects",
    "history",
    "levels",
    "sensitivity",
    "slices",
    "validation",
]
