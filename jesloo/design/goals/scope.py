"""Where picks look: the inputs' distributions, a feasible region and a goal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jesloo._support.arrays import Compiler, Floats, in_precision, on_host
from jesloo._support.errors import InputError
from jesloo.design.constraints import Focus
from jesloo.design.goals.focusing import POINTS, aimed_focus, focus_key, focus_number, plain_focus
from jesloo.design.goals.goal import Goal
from jesloo.design.goals.population import populate
from jesloo.design.state import Fitted
from jesloo.emulators.data import Design
from jesloo.emulators.outputs.array_emulator import output_emulator
from jesloo.emulators.outputs.fitting import PROBES
from jesloo.space.domain import Contains, Domain, domain_of, initial_points, typical_points
from jesloo.space.inputs import Uncertain, input_of
from jesloo.space.outputs import Outputs, channel_count
from jesloo.space.region import probed


@dataclass(frozen=True, eq=False)
class Scope:
    """Where a sampler's picks look. By default that is evenly over the whole cube."""

    domain: Domain | None = None
    """None if nothing needs it: there is no goal, and the inputs are plain."""
    is_plain: bool = True
    """Whether the inputs are uniform over the whole cube."""
    contains: Contains | None = None
    goal: Goal | None = None
    runnable: Callable[[Array], Array] | None = None
    """Moves candidates to points that are sure to be feasible, if `contains` is only a guess."""

    def initial(self, hypercube: Array, run: Compiler) -> Array:
        """A level's initial design, from its Latin hypercube."""
        if self.is_plain or self.domain is None:
            return hypercube
        is_wide = self.goal is not None and self.goal.starts_wide
        domain = in_precision(self.domain, hypercube.dtype)
        return run(initial_points)(domain, hypercube, is_wide, self.contains is not None)

    def probes(self, outputs: Outputs) -> Array | None:
        """Where several outputs are weighed against each other, if not over the whole cube."""
        if self.is_plain or self.domain is None or channel_count(outputs) == 1:
            return None
        return on_host(typical_points(self.domain, PROBES))

    def focus(
        self, outputs: Outputs, key: Array, design: Design, fitted: Fitted | None, run: Compiler
    ) -> Focus | None:
        """Where the picks from a design look. Without a fit, the goal has no say."""
        if self.domain is None:
            return None
        domain = in_precision(self.domain, design.x.dtype)
        key = run(focus_key)(key, *focus_number(design))
        if self.goal is None or fitted is None:
            focus = run(plain_focus)(domain, key)
        else:
            aim, fit = in_precision(self.goal.aim(outputs), design.x.dtype), fitted[:2]
            emulators = tuple(
                run(output_emulator)(outputs, at, *fit, len(domain.spread)) for at in aim.outputs
            )
            population = populate(domain, aim, emulators, key, POINTS, self.contains, run)
            focus = run(aimed_focus)(outputs, domain, aim, emulators, population)
        if self.runnable is None:
            return focus
        return focus._replace(candidates=self.runnable(focus.candidates))


def scope_of(
    dimension: int,
    distributions: Sequence[object] | None,
    feasible: Callable[..., object] | None,
    goal: Goal | None,
) -> Scope:
    """Check a campaign's arguments."""
    given = [None] * dimension if distributions is None else distributions
    if not isinstance(given, list | tuple) or len(given) != dimension:
        raise InputError(
            f"distributions must be a list with an entry for each of {dimension} inputs"
        )
    knots = [_knots(axis, entry) for axis, entry in enumerate(given)]
    is_plain = feasible is None and all(each is None for each in knots)
    if is_plain and goal is None:
        return Scope()
    domain, contains = domain_of(knots, None), None
    if feasible is not None:
        contains = jax.vmap(lambda x: jnp.asarray(feasible(x), bool).reshape(()))
        domain = domain._replace(pool=on_host(_pool(domain, contains)))
    return Scope(domain, is_plain=is_plain, contains=contains, goal=goal)


def _knots(axis: int, entry: object) -> Floats | None:
    if entry is None:
        return None
    table = entry if isinstance(entry, dict) else {"distribution": entry}
    found = input_of(str(axis), {"low": 0, "high": 1} | table)
    if found.low < 0 or found.high > 1:
        raise InputError(f"distributions[{axis}] reaches outside the unit interval")
    return np.array(found.quantiles) if isinstance(found, Uncertain) else None


def _pool(domain: Domain, contains: Contains) -> Floats:
    try:
        with jax.ensure_compile_time_eval():
            return probed(domain, lambda unit: np.asarray(contains(jnp.asarray(unit)))).inside
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "in a campaign, feasible must be written for JAX to trace, with & and | in place of"
            f" and and or, and cannot close over a traced value: {str(error).splitlines()[0]}"
        ) from None
