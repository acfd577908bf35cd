"""The one step that studies, batches and campaigns share: refit, assess, then pick.

`assess` only passes values between jitted functions. Called from Python it reuses their compiled
programs, and under `scan` or `vmap` it is traced like any other function.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jesloo.design.batch import Batch, take
from jesloo.design.search import maximise
from jesloo.design.strategy import Strategy
from jesloo.gp.data import Design
from jesloo.gp.fit import WarmStart
from jesloo.gp.model import Model
from jesloo.gp.multilevel import Emulator, cold_start, refit


class Memory(NamedTuple):
    """The warm starts that one step leaves for the next."""

    emulator: WarmStart
    strategy: Any


class Outlook(NamedTuple):
    """All that follows from one set of results. Every pick of a batch shares it."""

    emulator: Emulator
    assessment: Any
    memory: Memory


class Request(NamedTuple):
    """The terms of one pick."""

    key: Any
    number: Any
    """Which pick this is. With `key` it fixes the randomness."""
    costs: Any
    """What a design point costs on each level, its partner included."""
    affordable: Any
    batch: Batch
    explore: Any
    """Whether to take a random point on an upper level instead, if one is open."""


class Choice(NamedTuple):
    """A pick. It is only `valid` if some level was affordable and had quota left."""

    x: Float[Array, " d"]
    level: Int[Array, ""]
    valid: Bool[Array, ""]
    scores: Float[Array, " levels"]
    """The log of each level's best criterion per unit cost."""
    batch: Batch
    """What is left of the batch."""


def init(strategy: Strategy, levels: int, dimension: int, dtype: DTypeLike) -> Memory:
    """The memory before the first step."""
    return Memory(cold_start(levels, dimension, dtype), strategy.init(levels, dimension, dtype))


def assess(strategy: Strategy, model: Model, design: Design, memory: Memory) -> Outlook:
    """Refit the emulator, and let the strategy weigh it up."""
    emulator, warm = refit(model, design, memory.emulator)
    assessment, remembered = strategy.assess(model, emulator, memory.strategy)
    return Outlook(emulator, assessment, Memory(warm, remembered))


@partial(jax.jit, static_argnums=0)
def pick(strategy: Strategy, assessment: Any, design: Design, request: Request) -> Choice:
    """The point and level with the greatest criterion per unit cost."""
    levels, _, dimension = design.x.shape
    # Drawn in float32, so that both precisions see the same numbers.
    key = jax.random.fold_in(request.key, request.number)
    draws = jax.random.uniform(key, (dimension + levels,), jnp.float32).astype(design.x.dtype)
    shift, lots = draws[:dimension], draws[dimension:]

    points, values = jax.vmap(lambda *level: maximise(strategy.criterion(*level), shift))(
        assessment, design
    )
    scores = values - jnp.log(request.costs)
    is_open = request.affordable & (request.batch.quota > 0)
    upper = is_open & (jnp.arange(levels) > 0)
    explore = request.explore & jnp.any(upper)
    # An open level must beat a closed one even when nothing on it is worth anything.
    ranking = jnp.where(explore, lots, jnp.maximum(scores, jnp.finfo(scores.dtype).min))
    level = jnp.argmax(jnp.where(jnp.where(explore, upper, is_open), ranking, -jnp.inf))
    x = jnp.where(explore, shift, points[level])
    return Choice(x, level.astype(jnp.int32), jnp.any(is_open), scores, take(request.batch, level))


def point_costs(run_costs: Any) -> Any:
    """`C_1` on the first level and `C_(l-1) + C_l` above it, for a NumPy or a JAX array."""
    module = run_costs.__array_namespace__()
    return module.concatenate([run_costs[:1], run_costs[:-1] + run_costs[1:]])


def is_exploration(steps: Any, every: int | None) -> Any:
    """Whether the pick after `steps` earlier ones is the occasional random one."""
    return False if every is None else (steps + 1) % every == 0
