"""A campaign on traceable simulators, as a state and a `scan` over rounds of one batch each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jesloo.design import step
from jesloo.design.batch import Batch
from jesloo.design.costs import point_costs, spending
from jesloo.design.initial import initial_request, latin_hypercube, level_below
from jesloo.design.settings import Settings
from jesloo.design.strategy import Emulator
from jesloo.gp.data import Design, capacity_for

# Costs are summed in floating point, so a sum may pass the budget by this many epsilons of it.
BUDGET_ROUNDING = 8


@dataclass(frozen=True, eq=False)
class Plan:
    """What is fixed when a campaign is compiled."""

    simulators: Sequence[Callable[[Array], Any]]
    dimension: int
    settings: Settings
    batch_size: int
    batch: Batch
    most_steps: int


class Limits(NamedTuple):
    """What may differ between campaigns that share a compiled program."""

    costs: Float[Array, " levels"]
    """Of one run on each level."""
    budget: Float[Array, ""]
    steps: Int[Array, ""]


class History(NamedTuple):
    """A row for the initial design, then one for each step. Past the end, `level` is 0."""

    level: Int[Array, " rows"]
    x: Float[Array, "rows d"]
    cost: Float[Array, " rows"]
    nrmse: Float[Array, " rows"]


class State(NamedTuple):
    """A campaign between two rounds."""

    key: Array
    design: Design
    memory: Any
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    history: History


Score = Callable[[Emulator], Array]


def nrmse_at(points: Float[Array, "m d"], simulator: Callable[[Array], Any]) -> Score:
    """The root mean squared error of an emulator at `points`, over the simulator's range there."""
    truth = jax.vmap(partial(_output, simulator))(points)
    return lambda emulator: (
        jnp.sqrt(jnp.mean((emulator.predict(points)[0] - truth) ** 2)) / jnp.ptp(truth)
    )


def start(plan: Plan, key: Array, limits: Limits) -> State:
    """Choose and run the initial design."""
    sizes, dtype = plan.settings.initial, limits.costs.dtype
    levels, costs = len(sizes), limits.costs
    nothing = jnp.full((levels, capacity_for(most_rows(plan, 0))), jnp.nan, dtype)
    x = jnp.zeros((*nothing.shape, plan.dimension), dtype)
    design = Design(
        x, nothing, nothing, jnp.zeros(nothing.shape, bool), jnp.zeros(levels, jnp.int32)
    )
    for level, count in enumerate(sizes):
        if level == 0 or plan.settings.initial_design == "lhs":
            points = latin_hypercube(key, level, count, plan.dimension).astype(dtype)
        else:
            points = _batch_below(plan, design, level, key, costs)
        y, partner = jax.vmap(partial(_run_point, plan, level))(points).T
        rows = (level, slice(count))
        design = Design(
            design.x.at[rows].set(points),
            design.y.at[rows].set(y),
            design.partner.at[rows].set(partner),
            design.paired.at[rows].set(level > 0),
            design.size.at[level].set(count),
        )

    length = plan.most_steps + 1
    history = History(
        level=jnp.zeros(length, jnp.int32),
        x=jnp.full((length, plan.dimension), jnp.nan, dtype),
        cost=jnp.full(length, _spent(design, costs)),
        nrmse=jnp.full(length, jnp.nan, dtype),
    )
    memory = plan.settings.strategy.init(plan.settings.model(dtype), plan.dimension)
    return State(key, design, memory, jnp.int32(0), jnp.bool_(False), history)


def advance(plan: Plan, state: State, limits: Limits, score: Score | None, rounds: int) -> State:
    """Up to `rounds` rounds. A campaign that is done, or has outgrown its design, waits."""

    def maybe_play(state: State, _: None) -> tuple[State, None]:
        active = ~state.done & (rows_needed(plan, state, limits) <= state.design.y.shape[-1])
        return jax.lax.cond(active, partial(_play, plan, limits, score), lambda s: s, state), None

    return jax.lax.scan(maybe_play, state, length=rounds)[0]


def rows_needed(plan: Plan, state: State, limits: Limits) -> Any:
    """The capacity that the next round needs. It takes one campaign or many, in NumPy or JAX."""
    more = (limits.steps - state.steps).clip(0, plan.batch_size)
    return state.design.rows_needed(plan.settings.strategy.pooled, more)


def most_rows(plan: Plan, steps: int) -> int:
    """The capacity that holds the initial design and any `steps` more points."""
    first, *upper = sizes = plan.settings.initial
    if not plan.settings.strategy.pooled:
        return max(sizes) + steps
    return first + 2 * sum(upper) + min(len(sizes), 2) * steps


def _play(plan: Plan, limits: Limits, score: Score | None, state: State) -> State:
    """Refit, score, pick a batch and run it. A round that can pick nothing is the last."""
    settings, costs = plan.settings, limits.costs
    outlook = step.assess(
        settings.strategy, settings.model(costs.dtype), state.design, state.memory
    )
    history, rows = state.history, jnp.arange(plan.most_steps + 1)
    if score is not None:
        error = jnp.where(rows >= state.steps, score(outlook.emulator), history.nrmse)
        history = history._replace(nrmse=error)
    prices = jnp.stack([costs, point_costs(costs)])
    ceiling = limits.budget * (1 + BUDGET_ROUNDING * jnp.finfo(costs.dtype).eps)

    def pick(carry: tuple, _: None) -> tuple[tuple, tuple[step.Choice, Array]]:
        design, steps, batch, history = carry
        affordable = (_spent(design, costs) + prices <= ceiling) & (steps < limits.steps)
        explore = step.is_exploration(steps, settings.explore_every)
        request = step.Request(state.key, steps, costs, affordable, batch, explore)
        choice = step.pick(settings.strategy, outlook.assessment, design, request)
        row, design = design.size[choice.level], _reserve(design, choice)
        now, later = choice.valid & (rows == steps + 1), rows > steps
        history = history._replace(
            level=jnp.where(now, choice.level + 1, history.level),
            x=jnp.where(now[:, None], choice.x[None], history.x),
            cost=jnp.where(later, _spent(design, costs), history.cost),
        )
        return (design, steps + choice.valid, choice.batch, history), (choice, row)

    def run(design: Design, picked: tuple[step.Choice, Array]) -> tuple[Design, None]:
        choice, row = picked
        branches = [partial(_run_point, plan, level) for level in range(len(costs))]
        made = jnp.stack([choice.valid, choice.valid & choice.paired])
        y, partner = jnp.where(made, jax.lax.switch(choice.level, branches, choice.x), jnp.nan)
        return design._replace(
            y=design.y.at[choice.level, row].set(y, mode="drop"),
            partner=design.partner.at[choice.level, row].set(partner, mode="drop"),
        ), None

    first = (state.design, state.steps, plan.batch, history)
    (design, steps, _, history), picked = jax.lax.scan(pick, first, length=plan.batch_size)
    design, _ = jax.lax.scan(run, design, picked)
    return State(state.key, design, outlook.memory, steps, steps == state.steps, history)


def _batch_below(plan: Plan, design: Design, level: int, key: Array, costs: Array) -> Array:
    """The initial points of `level`: a single-level ES-LOO batch on the level below."""
    settings, strategy = plan.settings, plan.settings.initial_strategy()
    design = design.resized(capacity_for(sum(settings.initial[level - 1 : level + 1])))
    model, alone = level_below(settings.model(costs.dtype), design, level)
    memory = strategy.init(model, plan.dimension)
    assessment = step.assess(strategy, model, alone, memory).assessment

    def pick(alone: Design, number: Array) -> tuple[Design, Array]:
        choice = step.pick(strategy, assessment, alone, initial_request(key, level, number, costs))
        return _reserve(alone, choice), choice.x

    return jax.lax.scan(pick, alone, jnp.arange(settings.initial[level], dtype=jnp.int32))[1]


def _reserve(design: Design, choice: step.Choice) -> Design:
    """The design with a valid choice as a pending point."""
    row = (choice.level, design.size[choice.level])
    return design._replace(
        x=design.x.at[row].set(choice.x, mode="drop"),
        paired=design.paired.at[row].set(choice.valid & choice.paired, mode="drop"),
        size=design.size.at[choice.level].add(jnp.int32(choice.valid)),
    )


def _spent(design: Design, costs: Array) -> Array:
    return jnp.sum(spending(design, costs))


def _run_point(plan: Plan, level: int, x: Array) -> Any:
    """The level's output, and its partner's."""
    partner = _output(plan.simulators[level - 1], x) if level else jnp.nan
    return jnp.array([_output(plan.simulators[level], x), partner], x.dtype)


def _output(simulator: Callable[[Array], Any], x: Array) -> Array:
    y = jnp.asarray(simulator(x), x.dtype).reshape(())
    return jnp.where(jnp.isfinite(y), y, jnp.nan)
