"""The sampler: the one step that studies, batches, campaigns and sweeps all take."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from jesloo._support.arrays import as_array, in_precision, is_traced, on_host
from jesloo._support.checks import whole
from jesloo._support.errors import InputError
from jesloo.design import step
from jesloo.design.acquisition import Acquisition, Terms
from jesloo.design.constraints import Constraints
from jesloo.design.state import Memory, Method, State
from jesloo.design.step import Info, Proposal
from jesloo.emulators.hierarchy import checked_level
from jesloo.emulators.models import Model
from jesloo.emulators.outputs.fitting import fit_channels
from jesloo.emulators.runs import MOST_ROWS, Arrays, Runs, checked_errors
from jesloo.gp.rows import checked_points


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sampler(Method):
    """Pure functions that take a design forward, a run at a time. `design.sampler` makes one.

    `init` is `start`, `fit` and `learn`; and `update` is `record`, `fit` and `learn`. It is a
    pytree, so `jit` and `vmap` can take it, with its costs, priors and constants.
    """

    def init(
        self,
        key: Array,
        xs: Arrays,
        ys: Arrays,
        partner_ys: Arrays | None = None,
        capacity: int = 64,
        masks: Arrays | None = None,
        *,
        se: Arrays | None = None,
    ) -> State:
        """The state of an initial design, fitted. The arrays are as in `emulators.Runs.of`.

        `key` is for the model's fits. `capacity` is the most points on each level, for the paper's
        model. For any other it is the most runs in all, partners included.
        """
        runs = Runs.of(xs, ys, masks, se=se, partner_ys=partner_ys)
        if runs.levels != (levels := len(self.costs.typical)):
            raise InputError(f"xs has {runs.levels} levels, and costs has {levels}")
        self.model.check(runs.x.shape[1], self.strategy.needs)
        if self.candidates is not None:
            checked_points(self.candidates, runs.x.shape[1], "candidates")
        runs = replace(runs, noisy=runs.noisy or self.model.assumed.noise is not None)
        capacity = whole("capacity", capacity, 1, MOST_ROWS)
        needed = _capacity_needed(self.model, runs)
        if not is_traced(needed) and int(needed) > capacity:
            raise InputError(f"capacity is {capacity}, but the initial design needs {needed} rows")
        state = self.start(key, _resized(self.model, runs, capacity))
        return self.learn(self.fit(state._replace(overflowed=needed > capacity)))

    def propose(
        self,
        key: Array,
        state: State,
        constraints: Constraints | None = None,
        *,
        explain: bool = True,
    ) -> tuple[Proposal, Info]:
        """The run with the greatest score per unit cost, and why.

        The key is folded with `state.steps`, so one key can serve a whole loop. That of a `Study`
        is `jax.random.key(seed)`. Without `explain`, the info has no parts, hyperparameters or E.
        """
        state.check_is_whole()
        return _propose(self, key, state, constraints or Constraints(), explain)

    def update(
        self,
        state: State,
        proposal: Proposal,
        y: ArrayLike,
        partner_y: ArrayLike | None = None,
        *,
        se: ArrayLike | None = None,
    ) -> State:
        """The state with a proposal's results, refitted.

        `partner_y` is the level below at the same point, and is read only if `proposal.partner`.
        `se` is the standard error of both, or a pair. A result that is not finite is a failed run,
        whose surroundings are then avoided. One that does not fit in the state raises; or if that
        is traced, sets `state.overflowed`.
        """
        own, partner = as_array(y), None if partner_y is None else as_array(partner_y)
        if any(value.size != 1 for value in jax.tree.leaves((own, partner))):
            raise InputError(f"y and partner_y are {y!r:.40} and {partner_y!r:.40}; give numbers")
        if se is not None and not state.runs.noisy:
            raise InputError("se is given, but the state has no noise; give init its se too")
        state = self._reserved(state, proposal, unless_pending=True)
        errors = None if se is None else checked_errors(se, 2)
        return self.learn(self.fit(self.record(state, proposal, own, partner, errors)))

    def reserve(self, state: State, proposal: Proposal) -> State:
        """The state with a proposal pending, so that the next one differs. Nothing is refitted.

        That makes a batch (Kimpton et al., section 3.5). `update` takes its results in any order.
        """
        return self._reserved(state, proposal, unless_pending=False)

    def terms(
        self, key: Array, state: State, points: ArrayLike, constraints: Constraints | None = None
    ) -> Terms:
        """The terms that `propose` adds up, at `(m, d)` points, each as `(levels, m)`."""
        unit = in_precision(checked_points(points, state.runs.x.shape[-1]), state.runs.x.dtype)
        return _terms(self, key, state, constraints or Constraints(), unit)

    def resized(self, state: State, capacity: int, *, refit: bool = True) -> State:
        """The same state with room for more runs. Its shapes differ, so the step compiles again."""
        capacity = whole("capacity", capacity, state.runs.capacity if refit else 1, MOST_ROWS)
        runs = self.model.resized(state.runs, capacity)
        memory = state.memory._replace(emulators=self.model.start(runs) and state.memory.emulators)
        state = state._replace(runs=runs, memory=memory)
        return self.learn(self.fit(state)) if refit else state

    def start(self, key: Array, runs: Runs) -> State:
        """The state of a table of runs, before any fit."""

        def for_each(leaf: Array) -> Array:
            array = in_precision(leaf, runs.x.dtype)
            return array.__array_namespace__().stack([array] * len(self.channels.output))

        carried, cold = jax.tree.map(for_each, (self.strategy.state, self.model.start(runs)))
        warm = self.strategy.cold_start(self.model.for_runs(runs), runs.x.shape[-1])
        return State(runs, on_host(np.int32(0)), carried, key, Memory(cold, warm))

    def record(
        self, state: State, proposal: Proposal, y: Any, partner_y: Any, se: Array | None = None
    ) -> State:
        """The state with the results of a reserved proposal. Nothing is refitted."""
        return state._replace(runs=_recorded(state.runs, proposal, y, partner_y, se))

    def fit(self, state: State) -> State:
        """The state with an emulator of each output."""
        last = state.memory.emulators
        fits, memory = fit_channels(self.model, self.channels, state.key, state.runs, last)
        return state._replace(memory=state.memory._replace(emulators=memory), fits=fits)

    def learn(self, state: State) -> State:
        """The fitted state with the strategy's own model, if it has one, as ES-LOO has of E."""
        if (warm := state.memory.strategy) is None:
            return state
        learnt, warm = self.strategy.learn(self.model, state.runs, state.fitted, warm)
        return state._replace(memory=state.memory._replace(strategy=warm), learnt=learnt)

    def _reserved(self, state: State, proposal: Proposal, unless_pending: bool) -> State:
        if (shape := np.shape(proposal.x)) != (wanted := state.runs.x.shape[-1:]):
            raise InputError(f"the proposal's x has shape {shape}; it must be {wanted}")
        checked_level(proposal.level, state.runs.levels)
        state = state._replace(**_reserve(self, state, proposal, unless_pending))
        state.check_is_whole()
        return state


_resized = jax.jit(Model.resized, static_argnames="capacity")
_capacity_needed = jax.jit(Model.capacity_needed)


@partial(jax.jit, static_argnames="explain")
def _propose(
    method: Method, key: Array, state: State, limits: Constraints, explain: bool
) -> tuple[Proposal, Info]:
    return step.propose(Acquisition(method, key, state, limits), explain)


@jax.jit
def _terms(method: Method, key: Array, state: State, limits: Constraints, points: Array) -> Terms:
    terms = Acquisition(method, key, state, limits).terms
    return jax.vmap(terms, (0, None))(state.runs.level_numbers, points)


def _runs_of(runs: Runs, proposal: Proposal) -> tuple[Array, Array, Array]:
    """The point, its level, and that of its partner. A run that is not to be made has level 0."""
    level = jnp.where(proposal.valid, jnp.int32(proposal.level), 0)
    below = jnp.where(proposal.partner, jnp.maximum(level - 1, 0), 0)
    return jnp.asarray(proposal.x, runs.x.dtype), level, below


@jax.jit
def _reserve(method: Method, state: State, proposal: Proposal, unless_pending: bool) -> Any:
    """What changes. A partner comes first, unless a level without noise has it already."""
    runs, (x, level, below) = state.runs, _runs_of(state.runs, proposal)
    is_new = (level > 0) & ~(unless_pending & jnp.any(runs.at(x, level) & runs.pending))
    is_known = jnp.any(runs.at(x, below) & (runs.mask | runs.pending))
    has_partner = is_new & (below > 0) & (method.noisy(runs)[below - 1] | ~is_known)
    after = runs.with_run(x, below, True, has_partner).with_run(x, level, False, is_new)
    is_lost = jnp.sum(after.taken & ~runs.taken) < jnp.sum(jnp.stack([is_new, has_partner]))
    is_lost |= method.model.points_needed(after) > runs.capacity
    carried = state.carried if proposal.carried is None else proposal.carried
    return {
        "runs": after,
        "steps": state.steps + is_new.astype(jnp.int32),
        "carried": jax.tree.map(partial(jnp.where, is_new), carried, state.carried),
        "overflowed": state.overflowed | is_lost,
    }


@jax.jit
def _recorded(runs: Runs, proposal: Proposal, y: Any, partner_y: Any, se: Array | None) -> Runs:
    x, level, below = _runs_of(runs, proposal)
    own, partner = (None, None) if se is None else jnp.broadcast_to(jnp.where(se > 0, se, 0), 2)
    runs = runs.with_result(x, level, y, own)
    return runs if partner_y is None else runs.with_result(x, below, partner_y, partner)
