"""A campaign on traceable simulators, as a state and a `scan` over rounds of one batch each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jesloo._support.arrays import as_it_is, in_precision, on_host
from jesloo._support.errors import InputError
from jesloo.design.campaigns.simulating import ErrorMeasure, Errors, Traceable, Values, outputs_at
from jesloo.design.constraints import Batch, Constraints, take
from jesloo.design.costs import Costs
from jesloo.design.goals.scope import Scope
from jesloo.design.initial import initial_number, nearest_distinct, runs_below, sampler_below
from jesloo.design.sampling import Sampler
from jesloo.design.settings import Settings
from jesloo.design.state import State
from jesloo.design.step import Proposal
from jesloo.emulators.runs import Runs, capacity_for

# Costs are summed in floating point, so a sum may pass the budget by this many epsilons of it.
BUDGET_ROUNDING = 8
# Folded into the key for the simulators' own randomness. No pick has this number.
SIMULATION = 2**29


class CampaignLimits(NamedTuple):
    """What may differ between campaigns that share a compiled program."""

    costs: Float[Array, " levels"]
    """The cost of one run on each level."""
    budget: Float[Array, ""]
    steps: Int[Array, ""]


class Progress(NamedTuple):
    """A campaign between two rounds."""

    state: State
    """The sampler's state, without its fit."""
    errors: Errors
    """A row for the initial design, then one for each step."""
    done: Bool[Array, ""]
    has_no_score: Bool[Array, ""]


@dataclass(frozen=True, eq=False)
class Plan:
    """What is fixed when a campaign is compiled."""

    simulators: Sequence[Traceable]
    dimension: int
    settings: Settings
    batch_size: int
    batch: Batch
    most_steps: int
    scope: Scope
    cost_function: Partial | None = None
    """If costs vary, as in `Costs`."""

    def __post_init__(self) -> None:
        if (pool := self.scope.candidates) is not None and len(pool) < max(self.settings.initial):
            raise InputError(f"{len(pool)} candidates are too few for the initial design")

    def sampler(self, costs: Array) -> Sampler:
        return self.settings.sampler(Costs(costs, self.cost_function), self.scope)

    def capacity(self, steps: int) -> int:
        """The least that holds the initial design and any `steps` more points."""
        sizes, numbers = self.settings.initial, np.arange(1, len(self.simulators) + 1)
        level: Any = np.append(numbers.repeat(sizes), numbers[:-1].repeat(sizes[1:]))
        first: Any = np.arange(len(level))
        runs = replace(self.no_runs(float), level=level, first=first, partner=first >= sum(sizes))
        return int(self.settings.model.points_needed(runs, steps))

    def no_runs(self, dtype: DTypeLike) -> Runs:
        sizes = [output.size for output in self.settings.outputs]
        noisy = self.settings.model.assumed.noise is not None
        return Runs.none(len(self.simulators), self.dimension, sizes, dtype, noisy)

    def resized(self, progress: Progress, capacity: int) -> Progress:
        """The progress at another capacity. It takes one campaign or many, in NumPy or JAX."""
        if capacity == progress.state.runs.capacity:
            return progress
        sampler = self.sampler(on_host(np.ones(len(self.simulators))))
        return progress._replace(state=sampler.resized(progress.state, capacity, refit=False))


def start(plan: Plan, key: Array, limits: CampaignLimits) -> Progress:
    """Choose and run the initial design."""
    sizes, sampler, dtype = plan.settings.initial, plan.sampler(limits.costs), limits.costs.dtype
    runs = sampler.model.resized(plan.no_runs(dtype), capacity_for(plan.capacity(0)))
    state = jax.tree.map(jnp.asarray, sampler.start(key, runs))

    @jax.jit  # So that all levels share it.
    def enter(state: State, point: Any) -> tuple[State, None]:
        return sampler.record(sampler.reserve(state, point[0]), *point), None

    def run(level: Any, number: Array, x: Array) -> tuple[Proposal, Values, Values]:
        return (proposal := Proposal(x, level, cast(Any, True))), *_run(plan, key, number, proposal)

    for level, count in enumerate(sizes, start=1):
        if level == 1 or plan.settings.initial_design == "lhs":
            points = plan.scope.initial(key, (count, plan.dimension), level, dtype, as_it_is)
        else:
            points = _batch_below(plan, sampler, state, level - 1)
        if sampler.candidates is not None:
            points = nearest_distinct(points, in_precision(sampler.candidates, dtype))
        numbers = sum(sizes[: level - 1]) + jnp.arange(count, dtype=jnp.int32)
        state = jax.lax.scan(enter, state, jax.vmap(partial(run, level))(numbers, points))[0]
    unknown = jnp.full((plan.most_steps + 1, len(plan.settings.outputs)), jnp.nan, dtype)
    errors, no = Errors(unknown, unknown, unknown, unknown[:, 0]), jnp.bool_(False)
    return Progress(state._replace(steps=jnp.int32(0)), errors, done=no, has_no_score=no)


def primed(plan: Plan, progress: Progress, limits: CampaignLimits) -> Progress:
    """A scan's shapes cannot change, so a model that has no memory yet is fitted once before it."""
    if (state := progress.state).memory.emulators is not None:
        return progress
    return progress._replace(state=plan.sampler(limits.costs).fit(state)._replace(fits=None))


def advance(
    plan: Plan, progress: Progress, limits: CampaignLimits, score: ErrorMeasure | None, rounds: int
) -> Progress:
    """Play up to `rounds` rounds. A campaign that is done, or has outgrown its table, waits."""

    def maybe_play(now: Progress, _: None) -> tuple[Progress, None]:
        active = ~now.done & (capacity_needed(plan, now, limits) <= now.state.runs.capacity)
        return jax.lax.cond(active, partial(_play, plan, limits, score), lambda s: s, now), None

    return jax.lax.scan(maybe_play, progress, length=rounds)[0]


def capacity_needed(plan: Plan, progress: Progress, limits: CampaignLimits) -> Array:
    """For the next round. It takes one campaign or many, in NumPy or JAX."""
    more = (limits.steps - progress.state.steps).clip(0, plan.batch_size)
    return plan.settings.model.capacity_needed(progress.state.runs, more)


def steps_of(plan: Plan, progress: Progress, limits: CampaignLimits) -> tuple[Array, Array, Array]:
    """The level, the point and the total spent: for the initial design, and then for each step."""
    runs, first = progress.state.runs, sum(plan.settings.initial) - 1
    rows = jnp.flatnonzero(runs.taken & ~runs.partner, size=first + plan.most_steps + 1)[first:]
    step = jnp.arange(len(rows), dtype=jnp.int32)
    spent = jnp.sum(plan.sampler(limits.costs).costs.spent(runs), axis=0)
    is_past = step > progress.state.steps
    is_taken, last = (step > 0) & ~is_past, jnp.where(progress.has_no_score, jnp.nan, spent[-1])
    x = jnp.where(is_taken[:, None], runs.x[rows], jnp.nan)
    return jnp.where(is_taken, runs.level[rows], 0), x, jnp.where(is_past, last, spent[rows])


def _play(
    plan: Plan, limits: CampaignLimits, score: ErrorMeasure | None, progress: Progress
) -> Progress:
    """Refit, score, pick a batch and run it. A round that can pick nothing is the last."""
    sampler, key, errors = plan.sampler(limits.costs), progress.state.key, progress.errors
    fitted = sampler.learn(sampler.fit(progress.state))
    outputs, scope = plan.settings.outputs, plan.scope
    search_points = scope.search_points(outputs, key, fitted.runs, fitted.fits, as_it_is)
    ceiling = limits.budget * (1 + BUDGET_ROUNDING * jnp.finfo(limits.costs.dtype).eps)
    if score is not None:
        from_now = jnp.arange(plan.most_steps + 1, dtype=jnp.int32) >= fitted.steps
        either = partial(jax.vmap(jnp.where, (0, None, 0)), from_now)
        errors = jax.tree.map(either, score(fitted.fitted, fitted.runs), errors)

    def pick(carry: tuple[State, Batch], _: None) -> tuple[Any, tuple[Proposal, Array]]:
        (state, batch), final = carry, scope.final_runs
        constraints = Constraints(
            left=ceiling - jnp.sum(sampler.costs.spent(state.runs)[:, -1]),
            is_open=(batch.quota > 0) & (state.steps < limits.steps),
            final_runs=(jnp.int32(final), state.steps + 1 == limits.steps) if final else None,
            search_points=search_points,
        )
        with_fit = state._replace(fits=fitted.fits, learnt=fitted.learnt)
        proposal, _info = sampler.propose(key, with_fit, constraints, explain=False)
        after = (sampler.reserve(state, proposal), take(batch, proposal.level))
        return after, (proposal, state.steps)

    def run(state: State, picked: tuple[Proposal, Array]) -> tuple[State, None]:
        proposal, number = picked[0], sum(plan.settings.initial) + picked[1]
        return sampler.record(state, proposal, *_run(plan, key, number, proposal)), None

    first = (fitted._replace(fits=None, learnt=None), plan.batch)
    (state, _), picked = jax.lax.scan(pick, first, length=plan.batch_size)
    state, has_no_score = jax.lax.scan(run, state, picked)[0], jnp.any(jnp.isnan(picked[0].x))
    return Progress(state, errors, has_no_score | (state.steps == fitted.steps), has_no_score)


def _batch_below(plan: Plan, sampler: Sampler, state: State, level: int) -> Array:
    """The initial points of the level above: a single-level ES-LOO batch on this one."""
    sizes, single = plan.settings.initial, sampler_below(sampler, level)
    runs = runs_below(state.runs, level)
    runs = replace(runs, capacity=min(capacity_for(sum(sizes[level - 1 : level + 1])), len(runs.x)))
    fitted = single.learn(single.fit(single.start(state.key, runs)))
    scope = replace(plan.scope, domain=None) if plan.scope.is_plain else plan.scope

    def pick(state: State, _: None) -> tuple[State, Array]:
        points = scope.search_points(plan.settings.outputs, state.key, state.runs, None, as_it_is)
        limits = Constraints(is_open=jnp.arange(len(sizes)) == 0, search_points=points)
        proposal, _info = single.propose(state.key, state, limits, explain=False)
        return single.reserve(state, proposal), proposal.x

    first = fitted._replace(steps=jnp.int32(initial_number(level)))
    return jax.lax.scan(pick, first, length=sizes[level])[1]


def _run(plan: Plan, key: Array, number: Array, proposal: Proposal) -> tuple[Values, Values]:
    """Each output of a proposal's run, and of its partner.

    Under `vmap` both sides of a branch run for every member. So each simulator stands once, for its
    own level and as a partner.
    """
    keys, x = jax.random.split(jax.random.fold_in(key, SIMULATION + number)), proposal.x
    outputs = plan.settings.outputs
    nothing = tuple(jnp.full(output.size, jnp.nan, x.dtype) for output in outputs)

    def if_wanted(level: int, simulator: Traceable) -> Values:
        is_partner = (proposal.level == level + 1) & proposal.partner
        run = partial(outputs_at, outputs, simulator, keys[jnp.int32(is_partner)], x)
        is_wanted = ((proposal.level == level) | is_partner) & proposal.valid
        return nothing if is_wanted is False else jax.lax.cond(is_wanted, run, lambda: nothing)

    each = [if_wanted(*level) for level in enumerate(plan.simulators, start=1)]
    tables = tuple(map(jnp.stack, zip(*each, strict=True)))
    own, below = (tuple(table[proposal.level - down] for table in tables) for down in (1, 2))
    return own, below
