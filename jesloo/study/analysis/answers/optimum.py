"""Find the best design within limits: an `Optimum`'s answer and picture."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import ndtri

from jesloo._support.arrays import Floats, on_host
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import in_chunks, key_of
from jesloo._support.errors import InputError
from jesloo.design.goals.goal import Emulators
from jesloo.design.goals.improving import Cloud, Improving, may_be_optimum, standing_of
from jesloo.design.goals.optimum import Optimum
from jesloo.design.goals.scope import holding
from jesloo.emulators.interface import UnitEmulator
from jesloo.space.domain import systematic
from jesloo.space.inputs import Given
from jesloo.study.analysis.answers.best import Best, Question
from jesloo.study.analysis.prediction import predict
from jesloo.study.analysis.slices import grid_through, strongest_axes
from jesloo.study.planning.fitter import Fitter
from jesloo.study.records.region import UNSURE
from jesloo.study.records.runs import Run
from jesloo.study.records.store import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SAMPLED_POINTS, SAMPLES = 384, 400
# The gain that this share of the emulators' samples pass. It is then doubled, as they are drawn
# at few points, and are surest of themselves just where the search has been.
HOPE, WIDENING = 0.05, 2.0
# A limit binds if the best guess is within this share of the output's scale of where it must stop.
BINDING = 0.01


class _Designs(NamedTuple):
    """The top level's runs and then other points, with a row for each of the aim's outputs."""

    points: Floats
    mean: Floats
    deviation: Floats
    chance: Floats


def answer(fitter: Fitter, goal: Optimum, seed: int) -> Best:
    """The answer to the study's `Optimum`."""
    best = _best(fitter, goal, goal.given, seed)
    for entry in fitter.ledger.space.varying:
        if entry.choices and entry.name not in goal.given:
            held = ({**goal.given, entry.name: name} for name in entry.choices)
            each = (_best(fitter, goal, given, seed) for given in held)
            best.by_choice[entry.name] = dict(zip(entry.choices, each, strict=True))
    return best


def is_precise(fitter: Fitter, best: Best, accuracy: float) -> bool:
    """Whether the answer is precise enough. Its own precision settles that."""
    return best.precision <= accuracy


def picture(fitter: Fitter, best: Best) -> "Figure":
    """The objective through the best guess, over the two inputs that move it most."""
    from jesloo.study.analysis.pictures.optimum import OptimumMap, optimum  # Loads Matplotlib.

    goal, space, outputs = best._question
    aim, through = goal.aim(fitter.ledger.outputs), space.to_unit(best.x)
    held = set(np.flatnonzero(np.isfinite(space.held(goal.given)[space.columns])).tolist())
    last = held | set(np.flatnonzero(space.choices).tolist())

    def mean(output: int, points: Floats) -> Floats:
        return predict(fitter, output, points, -1)[0]

    axes = strongest_axes(partial(mean, aim.outputs[0]), space, through, 2, last)
    axes = [axis for axis in axes if axis not in held] or sorted(last - held)[:1]
    points = grid_through(space, axes, through)
    means = np.array([mean(output, points) for output in aim.outputs])
    means[:, ~fitter.store.is_feasible(points)] = np.nan
    pairs = zip(outputs, _slack(aim, means), strict=True)
    slacks = {output.name: slack for output, slack in pairs if output.name in goal.limits}
    found = OptimumMap(outputs[0], axes, points, means[0], slacks, best.x, best.run)
    return optimum(fitter.ledger, found)


def _best(fitter: Fitter, goal: Optimum, given: Mapping[str, Given], seed: int) -> Best:
    store, space = fitter.store, fitter.ledger.space
    aim, held, margin = goal.aim(store.outputs), space.held(given), ndtri(goal.confidence)
    outputs = [store.outputs[index] for index in aim.outputs]
    names, runs = [output.name for output in outputs], _top_runs(fitter, aim, held)
    emulators, domain = tuple(map(fitter.emulator, aim.outputs)), holding(store.domain, space, held)
    with fitter.computing():
        standing = compiled(standing_of)(aim, domain, emulators, key := key_of(seed))
        search = partial(
            aim.cloud, domain, emulators, standing, key, store.scope.contains, compiled
        )
        found = _designs(fitter, aim, emulators, runs, search(on_host(np.array(margin))), held)
        hoped = _hoped(aim, emulators, standing.loss, search(), seed)
        scales = np.asarray(standing.scales)
        accuracy = fitter.emulators().accuracy(aim.outputs[0])
    slack, is_sure = _slack(aim, found.mean), np.all(found.chance >= goal.confidence, axis=0)
    losses = np.where(np.all(slack >= 0, axis=0), aim.sign * found.mean[0], np.inf)
    row = int(np.argmin(np.where(is_sure, aim.sign * found.mean[0], np.inf)))
    if not is_sure.any():
        row = int(np.argmax(np.min((slack - margin * found.deviation) / scales[:, None], axis=0)))
    is_near = slack[:, row] <= (margin + 1) * found.deviation[:, row] + BINDING * scales
    loss = float(losses[: len(runs)].min(initial=np.inf))
    improvement = (
        WIDENING * (loss - min(hoped, float(losses[row]), loss)) if loss < np.inf else np.inf
    )
    best_run = runs[int(np.argmin(losses[: len(runs)]))] if loss < np.inf else None
    if not all(_is_known_feasible(store, run) for run in (best_run, *runs[row : row + 1]) if run):
        raise InputError(UNSURE)
    chances = zip(names, found.chance[:, row].tolist(), strict=True)
    return Best(
        run=best_run,
        x=found.points[row],
        inputs=space.named(found.points[row]),
        outputs=dict(zip(names, found.mean[:, row].tolist(), strict=True)),
        chances={name: chance for name, chance in chances if name in goal.limits},
        is_confident=bool(is_sure.any()),
        binding=[name for name, near in zip(names, is_near, strict=True) if near],
        improvement=improvement,
        precision=improvement / accuracy.range if accuracy.range > 0 else np.inf,
        _question=Question(goal, space, outputs),
    )


def _slack(aim: Improving, values: Floats) -> Floats:
    """How far inside its limits each value is. Each output has a row."""
    return np.minimum(
        values - np.asarray(aim.lows)[:, None], np.asarray(aim.highs)[:, None] - values
    )


def _top_runs(fitter: Fitter, aim: Improving, held: Floats) -> list[Run]:
    """The top level's runs that could be the answer, if they keep the limits."""
    ledger, is_held = fitter.ledger, ~np.isnan(held)
    names = {ledger.outputs[index].name for index in aim.outputs}
    return [
        run
        for run in ledger.runs
        if run.level == ledger.levels and names <= run.outputs.keys()
        if ledger.space.contains(run.x) and np.allclose(run.x[is_held], held[is_held], 1e-7, 0)
        if fitter.store.is_feasible(run.x[None])[0]
    ]


def _is_known_feasible(store: Store, run: Run) -> bool:
    """Without the region's function, only its sample is, and the runs that were chosen in it."""
    is_chosen = run.id > store.ledger.runs_before_region and run.id not in store.ledger.added
    return store.region is None or is_chosen or store.region.allows(run.x)


def _designs(
    fitter: Fitter,
    aim: Improving,
    emulators: Emulators,
    runs: list[Run],
    cloud: Cloud,
    held: Floats,
) -> _Designs:
    """A run without noise is known as it is, whatever the emulator's jitter."""
    space, outputs = fitter.ledger.space, fitter.ledger.outputs
    unit, inside = jax.device_get(cloud)
    # A region may allow nothing at the given values. The points then only show the nearest.
    tried = space.from_unit(unit[inside] if inside.any() else unit)
    if (region := fitter.store.region) is not None and region.function is None and inside.any():
        tried = space.from_unit(np.unique(region.runnable(unit[inside]), axis=0))
        if not len(tried := tried[np.all(np.isnan(held) | (tried == held), axis=1)]):
            raise InputError(UNSURE)
    points = np.vstack([*(run.x for run in runs), np.where(np.isnan(held), tried, held)])
    each = [
        in_chunks(
            partial(_judged, cast(UnitEmulator, emulator), on_host(ends)), points, space.to_unit
        )
        for emulator, ends in zip(emulators, np.column_stack([aim.lows, aim.highs]), strict=True)
    ]
    found = _Designs(points, *np.stack(each, axis=1))
    if runs and not fitter.ledger.noisy[-1]:
        known = np.array([[run.outputs[outputs[at].name] for run in runs] for at in aim.outputs])
        found.mean[:, : len(runs)], found.chance[:, : len(runs)] = known, _slack(aim, known) >= 0
    found.chance[:, len(runs) :] *= inside.any()
    return found


def _hoped(aim: Improving, emulators: Emulators, loss: Array, cloud: Cloud, seed: int) -> float:
    """The loss that the optimum is below with the chance `HOPE`, from the emulators' samples."""
    weights = np.sqrt(np.asarray(compiled(may_be_optimum)(aim, emulators, loss, cloud)[1]))
    points = on_host(np.asarray(cloud.points)[systematic(weights, SAMPLED_POINTS)])
    rng = np.random.default_rng(seed)

    def drawn(emulator: UnitEmulator) -> Floats:
        normals, uniforms = rng.standard_normal((SAMPLES, SAMPLED_POINTS)), rng.random(SAMPLES)
        return np.ravel(compiled(emulator.sample)(points, on_host(normals), on_host(uniforms)))

    values = np.array([drawn(cast(UnitEmulator, each)) for each in emulators])
    losses = np.where(np.all(_slack(aim, values) >= 0, axis=0), aim.sign * values[0], np.inf)
    return float(np.sort(losses.reshape(SAMPLES, -1).min(axis=1))[int(HOPE * SAMPLES)])


@compiled
def _judged(emulator: UnitEmulator, ends: Array, points: Array) -> Array:
    """An output's mean, its deviation, and its chance of lying between two ends."""
    is_finite, (mean, variance) = jnp.isfinite(ends), emulator.predict(points)
    logs = jax.lax.map(partial(emulator.log_cdf_and_sf, points), jnp.where(is_finite, ends, 0))
    outside = jnp.where(is_finite[:, None], jnp.exp(jnp.stack([logs[0, 0], logs[1, 1]])), 0)
    return jnp.stack([mean, jnp.sqrt(variance), jnp.clip(1 - jnp.sum(outside, axis=0), 0, 1)])
