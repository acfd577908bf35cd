"""A whole campaign as one pure function."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from jesloo._support.arrays import as_array, is_traced
from jesloo._support.checks import entries, level_costs, positive, refuse_budget, takes, whole
from jesloo._support.errors import InputError
from jesloo.design.campaigns import rounds
from jesloo.design.campaigns.simulating import Traceable, errors_at, truths_at
from jesloo.design.constraints import BatchMode, open_batch
from jesloo.design.costs import GivenCosts, costs_of, point_costs
from jesloo.design.goals.goal import Goal
from jesloo.design.goals.kinds import as_goal
from jesloo.design.goals.scope import scope_of
from jesloo.design.scoring import AnyStrategy
from jesloo.design.settings import Settings, make_settings
from jesloo.design.step import NO_SCORE
from jesloo.design.strategies import DEFAULT_STRATEGY
from jesloo.emulators.assumptions import Kernels, Means, Noises, Rho
from jesloo.emulators.models import Model
from jesloo.emulators.outputs.array_emulator import OutputEmulator, output_emulator
from jesloo.emulators.points import by_level
from jesloo.space.outputs import Output, OutputsArgument, names_of, output_index

Part = TypeVar("Part")


class Campaign(NamedTuple):
    """What a campaign did. The first four have row 0 for the initial design, then one per step.

    If it was given `outputs`, then `nrmse`, `ys` and `emulator` are dictionaries by their names.

    Attributes:
        level: The level chosen, from 1. It is 0 in row 0, and after the budget has run out.
        x: The point chosen; NaN where `level` is 0.
        cost: The total spent so far. Under tracing, it is NaN once a score of NaN has stopped it.
        nrmse: The error at the test points as of the last refit; NaN without test points.
        xs: Every level's design points, `(levels, n, d)`, padded with NaN.
        ys: Their outputs, `(levels, n)` and then an array's shape, padded with NaN.
        emulator: The final emulator. Use it through `predict`; its contents may change.
    """

    level: Int[Array, " rows"]
    x: Float[Array, "rows d"]
    cost: Float[Array, " rows"]
    nrmse: Float[Array, " rows"] | dict[str, Array]
    xs: Float[Array, "levels n d"]
    ys: Float[Array, "levels n"] | dict[str, Array]
    emulator: OutputEmulator | dict[str, OutputEmulator]

    def predict(self, points: ArrayLike, *, output: str | None = None) -> tuple[Array, Array]:
        """The final mean and variance of the top level, at `(m, d)` points of the unit cube."""
        emulators = self.emulator if isinstance(self.emulator, dict) else {"y": self.emulator}
        index = output_index(tuple(map(Output, emulators)), output)
        return list(emulators.values())[index].predict(jnp.asarray(points, self.x.dtype))


def campaign(
    key: Array,
    simulators: Sequence[Traceable],
    dimension: int,
    costs: GivenCosts,
    *,
    model: str | Model | None = None,
    candidates: ArrayLike | None = None,
    outputs: OutputsArgument = None,
    distributions: Sequence[object] | None = None,
    feasible: Traceable | None = None,
    goal: Goal | None = None,
    steps: int | None = None,
    budget: ArrayLike | None = None,
    test_points: ArrayLike | None = None,
    truth: Traceable | None = None,
    batch_size: int = 1,
    batch: BatchMode = "free",
    initial: Sequence[int | None] | None = None,
    strategy: str | AnyStrategy = DEFAULT_STRATEGY,
    rho: Rho = None,
    kernel: Kernels = None,
    mean: Means = "constant",
    noise: Noises = "none",
    transform: str = "auto",
    initial_design: str | None = None,
    explore_every: int | None = None,
) -> Campaign:
    """Run a campaign on simulators that JAX can trace, as one `scan` over the step of `Study`.

    `key`, `costs`, `budget` and whatever the simulators close over may be traced, so `vmap` and
    `shard` can map over them. Other arguments mean what they do in `Study` and `Study.run`.

    Args:
        key: `jax.random.key(seed)` gives the points of a `Study` with that seed.
        simulators: For each level, a function from a point of the unit cube to a number, or to a
            dictionary of the `outputs`. A stochastic one takes a second argument, called `key`.
        dimension: The number of inputs.
        costs: What one run of each level costs. Its dtype is the campaign's. An entry may be a
            function of the point that JAX can trace; that counts as a traced cost below.
        candidates: The only `(m, d)` points that may be run.
        distributions: For each input, None if it is uniform, or a distribution as `Study` takes
            one. It is truncated to the unit interval.
        feasible: From a point to whether it may be run. JAX must be able to trace it, and it
            cannot close over anything that is traced.
        steps: The most steps. It fixes the arrays' shapes, so it is needed if the costs or the
            budget are traced, and a tight one saves time.
        budget: The total cost. If it or the costs are traced, the initial design cannot shrink to
            fit it: with too small a budget, the campaign makes that design and takes no step.
        test_points: `(m, d)` points at which to measure the error after each refit.
        truth: What the error is measured against, if not the top level: its mean, say.
    """
    functions = entries("simulators", simulators)
    scope = scope_of(whole("dimension", dimension, 1), distributions, feasible, goal, candidates)
    run_costs, cost_function = costs_of(costs)
    ceiling = as_array(math.inf if budget is None else budget)
    if run_costs.shape != (len(functions),):
        raise InputError(f"costs has shape {run_costs.shape}; give one for each simulator")
    settings = make_settings(
        len(functions),
        dimension,
        strategy=strategy,
        model=model,
        initial=initial,
        initial_design=initial_design,
        explore_every=explore_every,
        kernel=kernel,
        mean=mean,
        rho=rho,
        noise=noise,
        transform=transform,
        outputs=outputs,
    )
    if cost_function or any(isinstance(part, jax.core.Tracer) for part in (run_costs, ceiling)):
        if steps is None:
            raise InputError("costs or budget are traced or vary, so give steps to bound the scan")
        length = whole("steps", steps, 0)
    else:
        share = 1 if goal is None else as_goal(goal).initial_share
        prices, is_thrifty = run_costs.tolist(), not settings.model.needs_partners
        settings = settings.within(share * float(ceiling), prices, is_thrifty)
        length = most_steps(settings, prices, None if budget is None else float(ceiling), steps)
    settings.check_goal(goal)
    opened = open_batch(batch, whole("batch_size", batch_size, 1), len(functions))
    plan = rounds.Plan(
        functions, dimension, settings, batch_size, opened, length, scope, cost_function
    )
    # A quota or a shared level can cut a batch down to one point once the budget is tight.
    full = budget is None or (isinstance(batch, str) and batch == "free")
    per_round = min(batch_size, int(opened.quota.sum())) if full else 1

    points = None if test_points is None else as_array(test_points)
    if points is not None and (points.ndim != 2 or points.shape[1] != dimension):
        raise InputError(f"test_points has shape {points.shape}; it must be (m, {dimension})")
    truth = truth or functions[-1]
    if points is not None and takes(truth, "key"):
        raise InputError("the top level is stochastic, so give truth: its mean, as a function")

    @jax.jit
    def play(key: Array, costs: Array, budget: Array, points: Array | None) -> Campaign:
        dtype = jnp.result_type(costs, float)
        limits = rounds.CampaignLimits(costs.astype(dtype), budget.astype(dtype), jnp.int32(length))
        score = None
        if points is not None:
            truths = truths_at(settings.outputs, truth, points := points.astype(dtype))
            score = errors_at(settings.outputs, points, truths)
        progress = plan.resized(rounds.start(plan, key, limits), plan.capacity(length))
        progress = rounds.primed(plan, progress, limits)
        progress = rounds.advance(plan, progress, limits, score, math.ceil(length / per_round) + 1)
        return _campaign_of(plan, progress, limits, named=outputs is not None)

    found = play(key, run_costs, ceiling, points)
    if not is_traced(found.cost) and np.isnan(np.asarray(found.cost)[-1]):
        raise InputError(NO_SCORE)
    return found


def _campaign_of(
    plan: rounds.Plan, progress: rounds.Progress, limits: rounds.CampaignLimits, named: bool
) -> Campaign:
    """Fit the last runs, and give each output its part."""
    state, outputs = plan.sampler(limits.costs).fit(progress.state), plan.settings.outputs
    runs, steps = state.runs, rounds.steps_of(plan, progress, limits)

    def ys(index: int) -> Array:
        def of_element(y: Array) -> Array:
            own = replace(runs, y=y, se=runs.se[index], mask=~jnp.isnan(y))
            return by_level(own, runs.noisy).y

        found = jax.vmap(of_element, 1, -1)(runs.y[index])
        return found.reshape(*found.shape[:2], *outputs[index].shape)

    def each(part: Callable[[int], Part]) -> Part | dict[str, Part]:
        parts = dict(zip(names_of(outputs), map(part, range(len(outputs))), strict=True))
        return parts if named else parts[outputs[0].name]

    return Campaign(
        *steps,
        nrmse=each(lambda index: progress.errors.nrmse[:, index]),
        xs=state.xs,
        ys=each(ys),
        emulator=each(lambda index: output_emulator(outputs, index, state.fitted)),
    )


def most_steps(
    settings: Settings, costs: Sequence[float], budget: float | None, steps: int | None
) -> int:
    """The most steps that a campaign can take within its limits, which are checked."""
    checked = level_costs(costs)
    if budget is None:
        if steps is None:
            raise InputError("nothing would stop this campaign; give a budget or steps")
        return whole("steps", steps, 0)
    each = point_costs(np.array(checked))
    needed = float(each @ settings.initial)
    left = positive("budget", budget) * (1 + rounds.BUDGET_ROUNDING * np.finfo(float).eps) - needed
    if left < 0:
        refuse_budget(budget, needed, is_given=any(settings.initial_is_given))
    affordable = int(left / min(checked))
    return affordable if steps is None else min(affordable, whole("steps", steps, 0))
