"""Run one chunk of a sweep's campaigns on the local devices."""

import json
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial
from jaxtyping import Array
from numpy.typing import NDArray

from jesloo._support.arrays import in_precision, on_host
from jesloo._support.compute import computing, key_of
from jesloo._support.errors import InputError
from jesloo.criteria.repulsion import MOST_FRAME_POINTS
from jesloo.design.campaigns import rounds
from jesloo.design.campaigns.sharding import shard
from jesloo.design.campaigns.simulating import Values, errors_at, truths_at
from jesloo.design.step import NO_SCORE
from jesloo.emulators.outputs.channels import channel
from jesloo.emulators.runs import capacity_for
from jesloo.space.outputs import channel_count
from jesloo.sweeps.grid import Group, Sweep
from jesloo.sweeps.tables import Row, Tables, rows_of

# Between scans of this many rounds, the designs grow if they must. So a campaign pays for the
# points that it has, and not for all that its budget could pay for.
ROUNDS_PER_SCAN = 8
# Bounds on how many matrices of each shape XLA holds at once for one level.
SQUARE_MATRICES = 24
CROSS_MATRICES = 4
# And how many copies of each output, at the runs and at the test points.
OUTPUT_COPIES = 4


class Chunk(NamedTuple):
    """All that a worker needs, as plain values."""

    config: str
    """The sweep's config, as JSON."""
    folder: str
    group: int
    first: int
    size: int
    width: int


def bytes_per_campaign(sweep: Sweep, plan: rounds.Plan) -> int:
    """The most working memory that one campaign can need."""
    levels = len(plan.simulators)
    rows = capacity_for(max(sum(plan.settings.initial), plan.capacity(plan.most_steps)))
    repellers = rows + min(2**plan.dimension, MOST_FRAME_POINTS)
    cross = (
        plan.settings.strategy.search.candidates * repellers
        + (sweep.test_points + levels * rows) * rows
    )
    outputs, runs = plan.settings.outputs, 2 * (sum(plan.settings.initial) + plan.most_steps)
    entries = channel_count(outputs) * levels * (SQUARE_MATRICES * rows**2 + CROSS_MATRICES * cross)
    entries += OUTPUT_COPIES * (runs + sweep.test_points) * sum(output.size for output in outputs)
    return entries * np.dtype(sweep.precision).itemsize


def sobol_points(dimension: int, count: int) -> NDArray[np.float64]:
    """The scrambled Sobol points at which every campaign's error is measured."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Not a power of two.
        return scipy.stats.qmc.Sobol(dimension, rng=0).random(count)


def run_chunk(chunk: Chunk) -> Tables[list[Row]]:
    """The chunk's rows."""
    sweep, group, (start, primed, advance) = programs(
        chunk.config, chunk.folder, chunk.group, chunk.width
    )
    members = group.members[chunk.first : chunk.first + chunk.size]
    # Idle copies fill up a short chunk, so that it needs no program of its own.
    filled = members + [members[0]._replace(steps=0)] * (chunk.size - len(members))
    limits = rounds.CampaignLimits(
        costs=on_host(np.array([member.costs for member in filled], sweep.precision)),
        budget=on_host(np.array([member.budget for member in filled], sweep.precision)),
        steps=on_host(np.array([member.steps for member in filled], np.int32)),
    )
    with computing(float64=sweep.precision == "float64", on_cpu=False):
        keys = np.array([key_of(member.seed) for member in filled])
        progress = jax.device_get(start(keys, limits))
        while not progress.done.all():
            # Growing only when none can go on keeps each result independent of its chunk.
            needed = rounds.capacity_needed(group.plan, progress, limits)[~progress.done].min()
            progress = group.plan.resized(
                progress, max(capacity_for(int(needed)), progress.state.runs.capacity)
            )
            if progress.state.memory.emulators is None:
                progress = jax.device_get(primed(progress, limits))
            progress, costs = jax.device_get(advance(progress, limits))
    if progress.has_no_score[: len(members)].any():
        raise InputError(f"under {group.strategy} on {group.problem}, {NO_SCORE}")
    campaigns = [
        rows_of(group, member, *channel((progress, costs), index))
        for index, member in enumerate(members)
    ]
    return Tables(*(list(chain(*table)) for table in zip(*campaigns, strict=True)))


@lru_cache(maxsize=1)
def programs(
    config: str, folder: str, index: int, width: int
) -> tuple[Sweep, Group, list[Callable[..., Any]]]:
    """A group with its compiled start and advance, kept from one chunk to the next."""
    sweep = Sweep.model_validate(json.loads(config))
    group = sweep.groups(Path(folder))[index]
    truth, factor = group.extras.truth or group.plan.simulators[-1], group.extras.cost_factor
    points, known = sobol_points(group.plan.dimension, sweep.test_points), None
    if (table := group.extras.table) is not None:
        rows = np.sort(np.random.default_rng(0).permutation(len(table.points))[: sweep.test_points])
        points, known = table.unit[rows], (table.values[rows, -1:],)
    points, known = in_precision((points, known), sweep.precision)
    outputs, goal = group.plan.settings.outputs, group.extras.goal
    aim = None if goal is None else in_precision(goal.aim(outputs), sweep.precision)

    plan = group.plan
    if factor is not None:
        plan = replace(
            plan, cost_function=Partial(lambda x: jnp.asarray(jax.vmap(factor)(x))[None])
        )

    def advance(
        progress: rounds.Progress, limits: rounds.CampaignLimits
    ) -> tuple[rounds.Progress, Array]:
        truths = known or truths_at(outputs, truth, on_host(points))
        score = errors_at(
            outputs, on_host(points), cast(Values, truths), aim, may_be_run=table is not None
        )
        progress = rounds.advance(plan, progress, limits, score, ROUNDS_PER_SCAN)
        return progress, rounds.steps_of(plan, progress, limits)[2]

    stages = (partial(rounds.start, plan), partial(rounds.primed, plan), advance)
    return sweep, group, [shard(stage, width=width) for stage in stages]
