"""A sweep's two tables: each step's errors, and the points that were chosen."""

from collections.abc import Sequence
from typing import Generic, NamedTuple, TypeVar

from jesloo.design.campaigns.rounds import Progress
from jesloo.space.outputs import names_of
from jesloo.sweeps.grid import Group, Member, Sweep

Part = TypeVar("Part")
Row = dict[str, object]


class Tables(NamedTuple, Generic[Part]):
    """A value for each of a sweep's tables."""

    results: Part
    points: Part


FILES = Tables("results.csv", "points.csv")


def columns_of(sweep: Sweep, groups: Sequence[Group]) -> Tables[list[str]]:
    """Each table's columns. `output` needs named outputs, and `goal_error` a goal."""
    first, later = ["strategy", "cost_ratio", "seed", "step", "level"], ["problem", "batch_size"]
    named = any(isinstance(entry, dict) and "outputs" in entry for entry in sweep.problems)
    has_goal = any(group.extras.goal is not None for group in groups)
    inputs = _input_names(max(group.plan.dimension for group in groups))
    return Tables(
        results=[*first, "cost", "nrmse", *later, *["output"] * named, *["goal_error"] * has_goal],
        points=[*first, "partner", *later, *inputs],
    )


def rows_of(group: Group, member: Member, progress: Progress) -> Tables[list[Row]]:
    """A finished campaign's rows. The initial design is step 0."""
    trace, plan, ratio = progress.trace, group.plan, member.cost_ratio
    campaign: Row = {
        "strategy": group.strategy,
        "cost_ratio": int(ratio) if ratio == int(ratio) else ratio,
        "seed": member.seed,
        "problem": group.problem,
        "batch_size": plan.batch_size,
    }

    def result(step: int, index: int, output: str) -> Row:
        return campaign | {
            "step": step,
            "level": int(trace.level[step]),
            "cost": float(trace.cost[step]),
            "nrmse": float(trace.errors.nrmse[step, index]),
            "output": output,
            "goal_error": float(trace.errors.goal[step]),
        }

    def point(step: int, level: int, partner: bool, x: Sequence[float]) -> Row:
        inputs: Row = dict(zip(_input_names(plan.dimension), x, strict=True))
        return campaign | {"step": step, "level": level, "partner": int(partner)} | inputs

    steps, sizes = range(int(progress.state.steps) + 1), plan.settings.initial
    levels = [level for level, size in enumerate(sizes, start=1) for _ in range(size)]
    initial = zip(levels, trace.initial.tolist(), strict=True)
    chosen = list(zip(trace.level.tolist(), trace.partner.tolist(), trace.x.tolist(), strict=True))
    outputs = list(enumerate(names_of(plan.settings.outputs)))
    return Tables(
        results=[result(step, *output) for step in steps for output in outputs],
        points=[point(0, level, level > 1, x) for level, x in initial]
        + [point(step, *chosen[step]) for step in steps[1:]],
    )


def _input_names(dimension: int) -> list[str]:
    return [f"x{number}" for number in range(1, dimension + 1)]
