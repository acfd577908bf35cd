"""How many initial points each level takes, so that the budget is left for chosen runs."""

from collections.abc import Sequence
from typing import NamedTuple

# Upper levels start with fewer points if the design would take over the first share of the budget,
# down to `FEW`. Past the second they go down to `FEWER`, and level 1 to the third.
# Three points leave one to test the offset and `rho` that the other two fit.
AMPLE_SHARE, TIGHT_SHARE, CHEAP_SHARE = 0.3, 0.7, 0.3
FEW, FEWER, FEWEST = 4, 3, 2
ROUNDING = 1e-12  # So that a sum of costs that equals the budget fits it.


class Sizes(NamedTuple):
    """An initial design's number of points on each level, and whether upper ones have partners."""

    points: tuple[int, ...]
    paired: bool = True


class Existing(NamedTuple):
    """What a study has already, with an entry for each level."""

    points: Sequence[int]
    partners: Sequence[int]
    """How many runs on the level below are waiting to be partners."""
    spent: float
    """On the initial design so far."""


def usual_sizes(levels: int, dimension: int, most_choices: int = 0) -> tuple[int, ...]:
    """The sizes with no budget to keep to. Level 1 tries each choice of an input three times."""
    return (max(4 * dimension, 3 * most_choices), *[max(FEW, dimension + 2)] * (levels - 1))


def cost_of(sizes: Sizes, costs: Sequence[float], existing: Existing | None = None) -> float:
    """What an initial design costs, partners included."""
    had, waiting, total = existing or Existing([0] * len(costs), [0] * len(costs), 0.0)
    for level, size in enumerate(sizes.points):
        missing = max(size - had[level], 0)
        partners = max(missing - waiting[level], 0) if level and sizes.paired else 0
        total += missing * costs[level] + partners * costs[level - 1]
    return total


def sizes_within(
    budget: float,
    costs: Sequence[float],
    most: Sequence[int],
    is_given: Sequence[bool],
    *,
    is_thrifty: bool,
    may_skip: bool = False,
    existing: Existing | None = None,
) -> Sizes:
    """The `most` points, less what the budget cannot spare. Sizes that were given are kept.

    Unless it `is_thrifty`, any design that fits is kept. If it `may_skip`, the last resort is the
    top level alone. The result is over the budget if nothing fits.
    """
    points, top = list(most), len(most) - 1
    free = [level for level, given in enumerate(is_given) if not given]
    upper, lower = [at for at in free if at], [at for at in free if at < top]

    def is_over(share: float) -> bool:
        return cost_of(Sizes(tuple(points)), costs, existing) > share * budget * (1 + ROUNDING)

    def shrink(levels: list[int], least: int, share: float) -> None:
        while is_over(share) and (larger := [at for at in levels if points[at] > least]):
            points[max(larger, key=lambda at: (points[at], at))] -= 1

    if not is_thrifty and not is_over(1):
        return Sizes(tuple(points))
    shrink(upper, FEW, AMPLE_SHARE)
    if is_over(TIGHT_SHARE):
        shrink(upper, FEWER, 0)
        if 0 in free:
            share = CHEAP_SHARE if top else TIGHT_SHARE
            points[0] = min(points[0], max(int(share * budget / costs[0]), FEWEST))
    if 0 in lower and is_over(1):  # Half of level 1 gives way before any point above it does.
        shrink([0], max(points[0] // 2, FEWEST), 1)
    shrink(upper, FEWEST, 1)
    shrink(free, FEWEST, 1)
    shrink(lower, 0 if may_skip else 1, 1)
    return Sizes(tuple(points), paired=not (may_skip and top in free and is_over(1)))
