"""Test problems. Each level maps a point to a number, as a user's simulator does.

`PROBLEMS` has each formula by the name that a sweep uses. It joins `TUNING` and `MISLEADING`, on
which the default strategy was tuned, and `CONFIRMATION`, on which it was not.
"""

from jesloo.problems.catalogue import CONFIRMATION, MISLEADING, PROBLEMS, TUNING, Problem

__all__ = ["CONFIRMATION", "MISLEADING", "PROBLEMS", "TUNING", "Problem"]
