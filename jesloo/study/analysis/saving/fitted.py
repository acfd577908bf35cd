"""A study's fitted numbers, in the plain form that `standalone.py` reads."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jesloo._support.compiling.programs import compiled
from jesloo._support.errors import InputError
from jesloo.emulators.cokriging.conditioning import Member
from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.hierarchy import loadings, top_weights
from jesloo.emulators.multilevel import MultiLevel
from jesloo.gp.kernels import COEFFICIENTS, Fixed, OneOf
from jesloo.gp.linalg import dot, jitter
from jesloo.gp.means import centred
from jesloo.space.inputs import Input, Uncertain
from jesloo.study.analysis.paths import expansion
from jesloo.study.planning.fitter import Fitter

Table = dict[str, Any]


def fitted_of(fitter: Fitter, outputs: list[int]) -> Table:
    """Nested tables of numbers and arrays, for some outputs by their index."""
    model = fitter.model.assumed
    if fitter.model.name not in TABLES:
        raise InputError(
            "a model of your own needs JAX, so it cannot be saved in a file for NumPy; use"
            " study.emulator(), or a built-in model"
        )
    is_named = all(
        isinstance(each, Fixed) and each in COEFFICIENTS for each in model.kernel.options
    )
    if not is_named or any(function is not centred for function in model.mean.functions):
        raise InputError(
            "a kernel or a mean of your own needs JAX, so it cannot be saved in a file for NumPy;"
            " use study.emulator(), or a named kernel and mean"
        )
    axes = [None if entry.is_fixed else _axis(entry) for entry in fitter.ledger.space.inputs]
    return {"axes": axes, "outputs": [_output(fitter, index) for index in outputs]}


def _axis(entry: Input) -> Table:
    middle = entry.middle if isinstance(entry, Uncertain) else None
    return {"scale": entry.scale, "origin": entry.axis[0], "width": entry.axis[1], "middle": middle}


def _output(fitter: Fitter, index: int) -> Table:
    (channels, elements), basis = expansion(fitter, index), None
    output = elements.output
    if output.shape:
        basis = {"modes": elements.modes, "rest": elements.rest, "missed": elements.missed}
        basis |= {key: np.asarray(part) for key, part in elements.scale._asdict().items()}
    with fitter.computing():
        tables = list(map(TABLES[fitter.model.name], channels))
    return {"bounds": np.array([output.low, output.high]), "basis": basis, "channels": tables}


def _ensemble(emulator: Ensemble) -> Table:
    found = jax.device_get(emulator)
    rows, count = np.asarray(found.points.finished), len(found.shares)
    models = (jax.tree.map(lambda part, at=at: part[at], found.models) for at in range(count))
    tables = [
        _cokriging(model, rows) | {"widening": widening}
        for model, widening in zip(models, found.widening, strict=True)
    ]
    return {"shares": found.shares, "models": tables}


def _cokriging(model: Member, rows: Any) -> Table:
    """One model, with only the `rows` that are finished runs."""
    parameters, sites, units = model.parameters, model.sites, model.units
    loads = np.asarray(compiled(loadings)(parameters.rho))[np.asarray(sites.level)[rows]]
    levels = [
        {
            "component": [part[at] for part in jax.tree.leaves(parameters.components)],
            "kernel": _coefficients(model.kernels, at),
            "rho": parameters.rho[at],
            "centre": model.centre[at],
            "below": sites.below[at, rows],
            "loads": loads[:, at],
            "weights": model.weights[at, rows],
        }
        for at in range(len(model.centre))
    ]
    return {
        "sites": sites.x[rows],
        "choices": parameters.warp.features.choices,
        "warp": parameters.warp.values,
        "levels": levels,
        "inverse_factor": model.inverse_factor[np.ix_(rows, rows)],
        "jitter": model.jitter,
        "scale": list(units.scale),
        "centre": units.centre[-1],
        "unit": units.unit[-1],
    }


def _differences(emulator: MultiLevel) -> Table:
    found, (weights, whitened, inverse_factor) = jax.device_get((emulator, _of_the_top(emulator)))
    levels, misses = [], np.asarray(found.misses[-1])
    for at, gp in enumerate(found.posteriors):
        params, rows = gp.params, np.asarray(gp.mask)
        slopes = np.zeros(found.dimension) if params.coefficients is None else params.coefficients
        levels.append(
            {
                "weight": weights[at],
                "variance": weights[at] ** 2 * params.variance,
                "kernel": _coefficients(found.posteriors.params.kernel, at),
                "lengthscales": params.lengthscales,
                "mean": params.mean,
                "slopes": slopes,
                "x": gp.x[rows],
                "weights": gp.weights[rows],
                "inverse_factor": gp.inverse_factor[np.ix_(rows, rows)],
                "whitened_sites": whitened[at][:, rows],
            }
        )
    return {
        "models": None,
        "levels": levels,
        "sites": found.points.x[-1],
        "inverse_factor": inverse_factor,
        "misses": inverse_factor @ np.nan_to_num(misses),
        "jitter": jitter(misses.dtype),
        "floor": jitter(misses.dtype) * sum(level["variance"] for level in levels),
    }


@compiled
def _of_the_top(emulator: MultiLevel) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Each GP's weight in it and whitened correlations with its points, and its own factor."""
    sites = emulator.xs[-1]
    whitened = jax.vmap(lambda gp: dot(gp.correlations(sites), gp.inverse_factor.T))
    return top_weights(emulator.rho), whitened(emulator.posteriors), emulator.gain(sites, -1)[1]


def _coefficients(kernel: Any, level: int) -> tuple[float, ...]:
    if not isinstance(kernel, OneOf):
        return COEFFICIENTS[kernel]
    return COEFFICIENTS[kernel.options[int(np.asarray(kernel.choice)[level])]]


TABLES: dict[str, Callable[[Any], Table]] = {"cokriging": _ensemble, "differences": _differences}
"""The models that `standalone.py` can evaluate."""
