"""Where a study's picks look, if it has distributions, a region or a goal."""

import jax
import numpy as np

from jesloo.arrays import on_host
from jesloo.compute import key_of
from jesloo.design.constraints import Focus
from jesloo.goals.domain import Contains
from jesloo.goals.focusing import aimed_focus, focus_key, focus_number, plain_focus
from jesloo.goals.population import host_loop
from jesloo.gp.data import Design
from jesloo.planning.emulators import Emulators
from jesloo.records.store import Store


def contains_of(store: Store) -> Contains | None:
    """The study's region, as the core asks about it."""
    if (region := store.region) is None:
        return None
    return lambda unit: on_host(region.contains(np.asarray(unit)))


def focus_of(store: Store, design: Design, emulators: Emulators | None) -> Focus:
    """Without `emulators`, or until the top level has given its outputs, a goal has no say."""
    key = focus_key(key_of(store.seed), *focus_number(design))
    aim = None if (goal := store.goal) is None else goal.aim(store.outputs)
    if aim is None or emulators is None or not all(emulators.gives(at)[-1] for at in aim.outputs):
        focus = plain_focus(store.domain, key)
    else:
        fitted, contains = (emulators.fits, emulators.bases), contains_of(store)
        focus = aimed_focus(store.domain, aim, store.outputs, fitted, key, contains, host_loop)
    if (region := store.region) is None:
        return focus
    candidates = region.runnable(np.asarray(jax.device_get(focus.candidates)))
    return focus._replace(candidates=on_host(candidates))


def barred_of(store: Store, design: Design) -> jax.Array | None:
    """With noise: the design's points that are outside the region, and may not be run again."""
    if (region := store.region) is None or design.replicates is None:
        return None
    taken, barred = np.asarray(design.taken), np.zeros(design.y.shape, bool)
    points = store.space.from_unit(np.asarray(design.x)[taken])
    barred[taken] = [not region.allows(x) for x in points]
    return on_host(barred)
