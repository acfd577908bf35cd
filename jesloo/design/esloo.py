"""The published strategy: multi-level ES-LOO."""

import math
import operator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jesloo.checks import whole
from jesloo.criteria.pei import log_pei_terms
from jesloo.criteria.repulsion import MOST_EDGE_POINTS, Repellers, repellers
from jesloo.criteria.statistic import Others, check_others, e_statistic, top_level_error
from jesloo.design.constraints import Constraints
from jesloo.design.costs import point_costs
from jesloo.design.search import Search
from jesloo.design.strategy import Criterion, Score
from jesloo.emulators import multilevel
from jesloo.emulators.multilevel import AtDesign, MultiLevel, refit
from jesloo.gp.data import Design
from jesloo.gp.model import MEANS, Model
from jesloo.gp.noise import Noise
from jesloo.gp.process import Prior, Process, leave_one_out

# The paper's floor: a squared exponential's correlation across the cube is then at least 1e-8.
SHORTEST_LENGTHSCALE = math.sqrt(-0.5 / math.log(1e-8))
# The cube's side. The repulsion shares these length scales, and with longer ones it drives every
# point to the boundary.
LONGEST_LENGTHSCALE = 1.0
# The paper has no noise. With it, a point is run again in place of a new one if the expected square
# of their difference is under this share of a run's noise.
INDISTINCT = 0.25


class Memory(NamedTuple):
    """The warm starts of the emulator, and of the GPs on E."""

    emulator: multilevel.Memory
    errors: multilevel.Memory


class Row(NamedTuple):
    """What the criterion needs of one level."""

    errors: Process
    best: Array
    repellers: Repellers
    cost: Array


class Assessment(NamedTuple):
    """For each level, the GP on its E-statistics, and the greatest of them."""

    errors: Process
    best: Array
    priors: Prior
    """The emulator's own. With `noise` they decide on a replicate."""
    noise: Noise | None


@dataclass(frozen=True)
class ESLOO:
    """Multi-level ES-LOO, as published (Kimpton et al., arXiv:2307.09095).

    Attributes:
        others: What the other levels add to the mean of the top level's error: their
            `"prediction"`, as the paper prints, or `"zero"`.
        edge_points: Extra pseudo points along each edge of the input space.
    """

    name: ClassVar[str] = "esloo"
    pooled: ClassVar[bool] = False
    kernel: ClassVar[str] = "matern52"
    initial_design: ClassVar[str] = "esloo"
    search: ClassVar[Search] = Search(candidates=512, starts=16, iterations=24, shrinkage=0.02)

    others: Others = "prediction"
    edge_points: int = 0

    def __post_init__(self) -> None:
        check_others(self.others)
        whole("edge_points", self.edge_points, 0, MOST_EDGE_POINTS)

    def init(self, model: Model, dimension: int) -> Memory:
        return Memory(
            emulator=multilevel.init(model, dimension),
            errors=multilevel.init(replace(model, noise=None), dimension),
        )

    def fit(self, model: Model, design: Design, memory: Memory) -> tuple[MultiLevel, Memory]:
        emulator, warm = refit(model, design, memory.emulator)
        return emulator, memory._replace(emulator=warm)

    def assess(
        self, model: Model, emulator: MultiLevel, memory: Memory
    ) -> tuple[Assessment, Memory]:
        # The GPs on E are posed as an emulator with rho = 0, to reuse its compiled fit.
        problem, best = _pose_errors(self.others, model, emulator, memory.errors)
        errors, warm = refit(*problem)
        assessment = Assessment(
            errors=errors.levels, best=best, priors=emulator.levels.prior, noise=emulator.noise
        )
        return assessment, memory._replace(errors=warm)

    def criterion(
        self,
        assessment: Assessment,
        design: Design,
        costs: Array,
        shift: Array,
        constraints: Constraints,
    ) -> Criterion[Row]:
        """`EI_l(x) repulsion_l(x) / (C_(l-1) + C_l)`, from the GP on level `l`'s E-statistics."""
        moving = jax.vmap(partial(repellers, edge_points=self.edge_points))(
            design.x, assessment.errors.mask, design.taken
        )
        moving = moving._replace(runs=design.replicates and design.replicates.runs)

        def prefers_repeat(level: Array, x: Array, sites: Array, _: Score) -> Array:
            prior, noise = jax.tree.map(
                lambda part: part[level], (assessment.priors, assessment.noise)
            )
            apart = 2 * prior.variance * (1 - prior.correlation(x[None], sites)[0])
            return INDISTINCT * noise.at(x[None]) - apart

        def parts(row: Row, points: Array) -> dict[str, Array]:
            improvement, repulsion = log_pei_terms(
                points, row.errors, row.best, row.repellers, self.edge_points
            )
            return {"improvement": improvement, "repulsion": repulsion, "cost": -jnp.log(row.cost)}

        def score(row: Row, points: Array) -> Array:
            return reduce(operator.add, parts(row, points).values())

        return Criterion(
            levels=Row(
                errors=assessment.errors,
                best=assessment.best,
                repellers=moving,
                cost=point_costs(costs),
            ),
            score=score,
            needs_partner=lambda level, x: True,
            prefers_repeat=prefers_repeat,
            parts=parts,
        )


@partial(jax.jit, static_argnums=0)
def _pose_errors(
    others: Others, model: Model, emulator: MultiLevel, memory: multilevel.Memory
) -> tuple[tuple[Model, Design, multilevel.Memory], Array]:
    """The arguments that fit a GP to each level's E-statistics, and each level's greatest."""
    levels = emulator.levels
    # A level with no results adds nothing, so one level on its own gives single-level ES-LOO.
    occupied = jnp.any(levels.mask, axis=1)
    seen = AtDesign(*(jnp.where(occupied[:, None, None], part, 0) for part in emulator.at_design))
    e = e_statistic(*top_level_error(jax.vmap(leave_one_out)(levels), seen, emulator.rho, others))
    size = jnp.sum(levels.mask, axis=1, dtype=jnp.int32)
    y, unpaired = jnp.where(levels.mask, e, jnp.nan), jnp.zeros_like(levels.mask)
    design = Design(x=levels.x, y=y, partner=jnp.full_like(e, jnp.nan), paired=unpaired, size=size)
    model = replace(
        model,
        # E is never near zero. A zero mean would have to be offset by long length scales.
        mean=jnp.full_like(model.mean, MEANS.index("constant")),
        rho=jnp.zeros_like(model.rho),
        noise=None,
        estimate_rho=jnp.zeros_like(model.estimate_rho),
        bounds=jnp.tile(
            jnp.array([SHORTEST_LENGTHSCALE, LONGEST_LENGTHSCALE], e.dtype), (len(e), 1)
        ),
    )
    # A result on any level changes E on all of them.
    memory = memory._replace(warm=memory.warm._replace(stale=occupied))
    return (model, design, memory), jnp.max(jnp.where(levels.mask, e, 0), axis=1)
