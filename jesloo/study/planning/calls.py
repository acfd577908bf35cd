"""The sampler's functions, through the cache of executables.

Each is given only what it reads. So studies share programs, and a large table can be let go.
"""

from dataclasses import replace
from typing import Any

from jaxtyping import Array

from jesloo._support.arrays import Compiler, in_precision
from jesloo._support.compiling.programs import compiled
from jesloo.design import Constraints, Info, Proposal, Sampler, State
from jesloo.design.acquisition import Terms

UNREAD: Any = None


def fit(sampler: Sampler, state: State, run: Compiler = compiled) -> State:
    """`Sampler.fit`. The table in the result has no values."""
    unread = dict.fromkeys(("strategy", "costs", "explore_every", "candidates"), UNREAD)
    bare = state._replace(carried=None, memory=state.memory._replace(strategy=None))
    fits, emulators = run(_fit)(_of_arrays(replace(sampler, **unread)), bare)
    memory = state.memory._replace(emulators=emulators)
    return state._replace(runs=replace(state.runs, y=()), fits=fits, memory=memory)


def learn(sampler: Sampler, state: State, run: Compiler = compiled) -> State:
    """`Sampler.learn`."""
    if state.memory.strategy is None:
        return state
    bare = state._replace(runs=replace(state.runs, failed=None))
    learnt, warm = run(_learn)(_of_arrays(replace(sampler, costs=UNREAD, candidates=None)), bare)
    return state._replace(learnt=learnt, memory=state.memory._replace(strategy=warm))


def propose(
    sampler: Sampler,
    state: State,
    constraints: Constraints,
    run: Compiler = compiled,
    explain: bool = False,
) -> tuple[Proposal, Info]:
    """`Sampler.propose`, with the study's key."""
    bare = state._replace(memory=UNREAD)
    return run(Sampler.propose)(_of_arrays(sampler), state.key, bare, constraints, explain=explain)


def terms(sampler: Sampler, state: State, constraints: Constraints, points: Array) -> Terms:
    """`Sampler.terms`."""
    bare = state._replace(memory=UNREAD)
    return compiled(Sampler.terms)(_of_arrays(sampler), state.key, bare, points, constraints)


def _of_arrays(sampler: Sampler) -> Sampler:
    """The cache would take a plain number for a constant, and compile again for another."""
    return in_precision(sampler, float)


def _fit(sampler: Sampler, state: State) -> tuple[Any, object]:
    return (fitted := sampler.fit(state)).fits, fitted.memory.emulators


def _learn(sampler: Sampler, state: State) -> tuple[object, object]:
    return (after := sampler.learn(state)).learnt, after.memory.strategy
