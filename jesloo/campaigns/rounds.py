"""A campaign on traceable simulators, as a state and a `scan` over rounds of one batch each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jesloo.campaigns.entering import empty_design, empty_runs, record, reserve
from jesloo.campaigns.scope import Scope
from jesloo.campaigns.simulating import ErrorMeasure, Traceable, Values, outputs_at
from jesloo.design import step
from jesloo.design.batch import Batch
from jesloo.design.constraints import Constraints
from jesloo.design.costs import point_costs, spending
from jesloo.design.initial import initial_request, latin_hypercube, level_below, runs_below
from jesloo.design.settings import Settings
from jesloo.gp.data import Design, capacity_for
from jesloo.gp.model import Model
from jesloo.outputs.channels import RunTable, channels_from

# Costs are summed in floating point, so a sum may pass the budget by this many epsilons of it.
BUDGET_ROUNDING = 8
# Folded into the key for the simulators' own randomness. No pick has this number.
SIMULATION = 2**29


@dataclass(frozen=True, eq=False)
class Plan:
    """What is fixed when a campaign is compiled."""

    simulators: Sequence[Traceable]
    dimension: int
    settings: Settings
    batch_size: int
    batch: Batch
    most_steps: int
    cost_function: Partial | None = None
    """If costs vary, as in `Constraints`."""
    scope: Scope | None = None


class CampaignLimits(NamedTuple):
    """What may differ between campaigns that share a compiled program."""

    costs: Float[Array, " levels"]
    """Of one run on each level."""
    budget: Float[Array, ""]
    steps: Int[Array, ""]


class Trace(NamedTuple):
    """A row for the initial design, then one for each step. Past the end, `level` is 0."""

    level: Int[Array, " rows"]
    x: Float[Array, "rows d"]
    cost: Float[Array, " rows"]
    nrmse: Float[Array, "rows outputs"]


class State(NamedTuple):
    """A campaign between two rounds."""

    key: Array
    design: Design
    runs: RunTable
    memory: object
    """The strategy's own."""
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    trace: Trace


_Picking = tuple[Design, Array, Batch, Trace]
_Picked = tuple[step.Choice, Array, Array]
_Entered = tuple[Design, RunTable]


def start(plan: Plan, key: Array, limits: CampaignLimits) -> State:
    """Choose and run the initial design."""
    sizes, dtype = plan.settings.initial, limits.costs.dtype
    costs, model = limits.costs, plan.settings.model_in(dtype)
    capacity, spent = capacity_for(most_rows(plan, 0)), jnp.zeros((), dtype)
    design = empty_design(len(sizes), capacity, plan.dimension, dtype, model.noise is not None)
    runs = empty_runs(plan.settings.outputs, sum(sizes) + plan.most_steps, dtype)
    for level, count in enumerate(sizes):
        if level == 0 or plan.settings.initial_design == "lhs":
            points = latin_hypercube(key, level, count, plan.dimension).astype(dtype)
            points = points if plan.scope is None else plan.scope.initial(points)
        else:
            points = _batch_below(plan, design, runs, level, key, costs)

        def enter(
            so_far: _Entered, point: tuple[Array, Array, Values], level: int = level
        ) -> tuple[_Entered, Array]:
            (design, runs), (number, x, values), at = so_far, point, jnp.int32(level)
            design, rows = reserve(design, at, x, jnp.array([True, level > 0]), _noisy(model))
            return record(design, runs, number, at, rows, values), _varying_cost(plan, at, x, rows)

        numbers = sum(sizes[:level]) + jnp.arange(count, dtype=jnp.int32)
        values = jax.vmap(partial(_run_point, plan, level, key))(numbers, points)
        (design, runs), point_cost = jax.lax.scan(enter, (design, runs), (numbers, points, values))
        spent = _spent(plan, design, costs, spent + jnp.sum(point_cost))

    length = plan.most_steps + 1
    trace = Trace(
        level=jnp.zeros(length, jnp.int32),
        x=jnp.full((length, plan.dimension), jnp.nan, dtype),
        cost=jnp.full(length, spent),
        nrmse=jnp.full((length, len(plan.settings.outputs)), jnp.nan, dtype),
    )
    return State(
        key=key,
        design=design,
        runs=runs,
        memory=plan.settings.cold_memory(model, plan.dimension),
        steps=jnp.int32(0),
        done=jnp.bool_(False),
        trace=trace,
    )


def advance(
    plan: Plan, state: State, limits: CampaignLimits, score: ErrorMeasure | None, rounds: int
) -> State:
    """Up to `rounds` rounds. A campaign that is done, or has outgrown its design, waits."""

    def maybe_play(state: State, _: None) -> tuple[State, None]:
        active = ~state.done & (rows_needed(plan, state, limits) <= state.design.y.shape[-1])
        return jax.lax.cond(active, partial(_play, plan, limits, score), lambda s: s, state), None

    return jax.lax.scan(maybe_play, state, length=rounds)[0]


def rows_needed(plan: Plan, state: State, limits: CampaignLimits) -> Array:
    """The capacity that the next round needs. It takes one campaign or many, in NumPy or JAX."""
    more = (limits.steps - state.steps).clip(0, plan.batch_size)
    return state.design.rows_needed(plan.settings.strategy.pooled, more)


def most_rows(plan: Plan, steps: int) -> int:
    """The capacity that holds the initial design and any `steps` more points."""
    first, *upper = sizes = plan.settings.initial
    if not plan.settings.strategy.pooled:
        # With noise, partners have rows on their own level.
        return (max(sizes) if plan.settings.model.noise is None else sum(sizes)) + steps
    return first + 2 * sum(upper) + min(len(sizes), 2) * steps


def _play(plan: Plan, limits: CampaignLimits, score: ErrorMeasure | None, state: State) -> State:
    """Refit, score, pick a batch and run it. A round that can pick nothing is the last."""
    settings, costs = plan.settings, limits.costs
    model = settings.model_in(costs.dtype)
    channels, bases = channels_from(settings.outputs, state.design, state.runs)
    if (scope := plan.scope) is not None:
        channels = scope.probing(channels)
    assessed = step.assess(settings.strategy, model, channels, state.memory)
    focus = None if scope is None else scope.focus(state.key, state.design, (assessed.fits, bases))
    trace, rows = state.trace, jnp.arange(plan.most_steps + 1)
    if score is not None:
        errors = score(assessed.fits, bases)[None, :]
        trace = trace._replace(nrmse=jnp.where(rows[:, None] >= state.steps, errors, trace.nrmse))
    alone_and_paired = jnp.stack([costs, point_costs(costs)])
    ceiling = limits.budget * (1 + BUDGET_ROUNDING * jnp.finfo(costs.dtype).eps)

    def pick(carry: _Picking, _: None) -> tuple[_Picking, _Picked]:
        design, steps, batch, trace = carry
        spent, constraints = trace.cost[-1], Constraints()
        affordable = spent + alone_and_paired <= ceiling
        if plan.cost_function is not None:
            affordable = jnp.ones_like(affordable)
            constraints = Constraints(cost_function=plan.cost_function, left=limits.budget - spent)
        request = step.Request(
            key=state.key,
            number=steps,
            costs=costs,
            affordable=affordable & (steps < limits.steps),
            batch=batch,
            explore=jnp.asarray(step.is_exploration(steps, settings.explore_every)),
            constraints=constraints._replace(focus=focus),
        )
        choice = step.pick(settings.strategy, assessed.assessment, design, request)
        wanted = jnp.stack([choice.valid, choice.valid & choice.paired])
        design, places = reserve(design, choice.level, choice.x, wanted, _noisy(model))
        spent = _spent(
            plan, design, costs, spent + _varying_cost(plan, choice.level, choice.x, places)
        )
        now, later = choice.valid & (rows == steps + 1), rows > steps
        trace = trace._replace(
            level=jnp.where(now, choice.level + 1, trace.level),
            x=jnp.where(now[:, None], choice.x[None], trace.x),
            cost=jnp.where(later, spent, trace.cost),
        )
        return (design, steps + choice.valid, choice.batch, trace), (choice, places, steps)

    def run(so_far: _Entered, picked: _Picked) -> tuple[_Entered, None]:
        choice, places, steps = picked
        branches = [partial(_run_point, plan, level, state.key) for level in range(len(costs))]
        number = sum(settings.initial) + steps
        values = jax.lax.switch(choice.level, branches, number, choice.x)
        return record(*so_far, number, choice.level, places, values), None

    first = (state.design, state.steps, plan.batch, trace)
    (design, steps, _, trace), picked = jax.lax.scan(pick, first, length=plan.batch_size)
    (design, runs), _ = jax.lax.scan(run, (design, state.runs), picked)
    return State(
        key=state.key,
        design=design,
        runs=runs,
        memory=assessed.memory,
        steps=steps,
        done=steps == state.steps,
        trace=trace,
    )


def _batch_below(
    plan: Plan, design: Design, runs: RunTable, level: int, key: Array, costs: Array
) -> Array:
    """The initial points of `level`: a single-level ES-LOO batch on the level below."""
    settings, strategy = plan.settings, plan.settings.initial_strategy()
    design = design.resized(capacity_for(sum(settings.initial[level - 1 : level + 1])))
    model, alone = level_below(settings.model_in(costs.dtype), design, level)
    channels, _ = channels_from(settings.outputs, alone, runs_below(runs, level))
    memory = strategy.init(model, plan.dimension, len(channels.output))
    assessment = step.assess(strategy, model, channels, memory).assessment

    def pick(alone: Design, number: Array) -> tuple[Design, Array]:
        request = initial_request(key, level, number, costs)
        if plan.scope is not None and not plan.scope.is_plain:
            request = request._replace(constraints=Constraints(focus=plan.scope.focus(key, alone)))
        choice = step.pick(strategy, assessment, alone, request)
        return reserve(alone, choice.level, choice.x, jnp.array([True, False]), None)[0], choice.x

    return jax.lax.scan(pick, alone, jnp.arange(settings.initial[level], dtype=jnp.int32))[1]


def _noisy(model: Model) -> Array | None:
    return None if model.noise is None else model.noise > 0


def _varying_cost(plan: Plan, level: Array, x: Array, rows: Array) -> Array:
    """What the runs with these rows cost, if costs vary."""
    if plan.cost_function is None:
        return jnp.zeros((), x.dtype)
    return jnp.sum(
        jnp.where(rows >= 0, plan.cost_function(x[None])[jnp.stack([level, level - 1]), 0], 0)
    )


def _spent(plan: Plan, design: Design, costs: Array, running_total: Array) -> Array:
    """Constant costs are counted afresh, which gathers no rounding error."""
    return jnp.sum(spending(design, costs)) if plan.cost_function is None else running_total


def _run_point(plan: Plan, level: int, key: Array, number: Array, x: Array) -> Values:
    """Each output of the level, and of its partner, in two rows."""
    keys, outputs = (
        jax.random.split(jax.random.fold_in(key, SIMULATION + number)),
        plan.settings.outputs,
    )
    own = outputs_at(outputs, plan.simulators[level], keys[0], x)
    partner = outputs_at(outputs, plan.simulators[level - 1], keys[1], x) if level else own
    return tuple(map(jnp.stack, zip(own, partner, strict=True)))
