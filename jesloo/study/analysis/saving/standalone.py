"""What a saved emulator does with the formulas. Its text below the imports goes into that file.

`source.py` puts the text of each name that is imported from jesloo there too, so the file and the
study share one formula for the kernel, the scales and the mixture.
"""

import base64
import io
import json
import math
import warnings
from functools import cache
from statistics import NormalDist
from types import SimpleNamespace
from typing import Any, cast

import numpy as np

from jesloo.emulators.cokriging.component import Component, Inputs, _scaled, covariance, variance
from jesloo.emulators.cokriging.conditioning import variance_left
from jesloo.emulators.cokriging.ensemble import BISECTIONS, mixed
from jesloo.emulators.cokriging.features import Features, Warp
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.outputs.element_scale import ElementScale
from jesloo.gp.kernels import named_profile
from jesloo.space.rows import columns_of

INPUTS: dict[str, Any] = {}
OUTPUTS: dict[str, Any] = {}
_DATA = ""
# The saved text starts here.
CHUNK = 256  # Points are predicted so many at a time, to keep the memory flat.


def predict(points: Any, output: str | None = None) -> tuple[Any, Any]:
    """The mean and its variance, each `(m,)`, or `(m, *shape)` for an array."""
    return _at(points, output, _moments)


def mean(points: Any, output: str | None = None) -> Any:
    """The mean alone."""
    return predict(points, output)[0]


def interval(points: Any, probability: float = 0.95, output: str | None = None) -> tuple[Any, Any]:
    """The two ends of the mean's central interval. It need not be symmetric."""
    if not 0 < probability < 1:
        raise ValueError(f"probability is {probability}; use a share between 0 and 1")
    tails = ((1 - probability) / 2, (1 + probability) / 2)
    return _at(points, output, lambda own, x: _quantiles(own, x, tails))


def _at(points: Any, output: str | None, function: Any) -> tuple[Any, Any]:
    if output is None and len(OUTPUTS) == 1:
        (output,) = OUTPUTS
    if output not in OUTPUTS:
        raise ValueError(f"output is {output!r}; give one of {list(OUTPUTS)}")
    own, x = _fitted().outputs[list(OUTPUTS).index(output)], _unit(points)
    chunks = [function(own, x[start : start + CHUNK]) for start in range(0, len(x) or 1, CHUNK)]
    first, second = np.concatenate(chunks, axis=1).reshape(2, len(x), *OUTPUTS[output]["shape"])
    return first, second


def _unit(points: Any) -> Any:
    """Checked points on the unit cube. They are a table by the inputs' names, or rows in order."""
    choices = {name: list(entry.get("choices", ())) for name, entry in INPUTS.items()}
    columns = map(_checked, INPUTS, columns_of("points", points, choices))
    pairs = zip(np.broadcast_arrays(*columns), _fitted().axes, strict=True)
    return np.column_stack([_encoded(values, axis) for values, axis in pairs if axis is not None])


def _checked(name: str, values: Any) -> Any:
    entry = INPUTS[name]
    column: Any = np.ma.array(values, float).filled(np.nan).ravel()
    if names := list(entry.get("choices", ())):
        if not np.isin(column, range(len(names))).all():
            raise ValueError(f"{name} must be one of {names}, or that one's position, from 0")
        return column
    low, high = entry["low"], entry["high"]
    if not np.isfinite(column).all() or (entry["scale"] == "log" and np.any(column <= 0)):
        raise ValueError(f"{name} must be finite, and above zero if its scale is log")
    if (outside := (column < low - 1e-7 * abs(low)) | (column > high + 1e-7 * abs(high))).any():
        warnings.warn(
            f"A point has {name} = {column[outside][0]:g}, outside {low:g} to {high:g}. No run has"
            " been there, so do not rely on the emulator.",
            stacklevel=5,
        )
    return column


def _encoded(values: Any, axis: Any) -> Any:
    if axis.scale == "asinh":
        values = np.arcsinh((values - axis.middle[0]) / axis.middle[1])
    return ((np.log(values) if axis.scale == "log" else values) - axis.origin) / axis.width


def _moments(own: Any, x: Any) -> tuple[Any, Any]:
    if own.basis is None:
        centre, spread = _channel(own.channels[0], x)
    else:
        t, spread = _elements(own, x)
        scale = ElementScale(own.basis.unit, own.basis.is_log)
        centre, spread = scale.output(t), scale.spread(t, spread) ** 2 * spread
    return np.clip(centre, *own.bounds), spread


def _quantiles(own: Any, x: Any, tails: tuple[float, float]) -> Any:
    scores, first = np.array([NormalDist().inv_cdf(tail) for tail in tails]), own.channels[0]
    if own.basis is not None:
        t, spread = _elements(own, x)
        ends = ElementScale(own.basis.unit, own.basis.is_log).output(
            t + np.multiply.outer(scores, np.sqrt(spread))
        )
    elif first.models is None:
        centre, spread = _differences(first, x)
        ends = centre + np.outer(scores, np.sqrt(spread))
    else:
        ends = _mixture_quantiles(first, x, np.array(tails), scores)
    return np.clip(ends, *own.bounds)


def _elements(own: Any, x: Any) -> tuple[Any, Any]:
    """An array is a sum of modes, whose coefficients have an emulator each."""
    means, variances = np.transpose([_channel(each, x) for each in own.channels], (1, 2, 0))
    basis = own.basis
    return basis.rest + means @ basis.modes, basis.missed + variances @ basis.modes**2


def _channel(own: Any, x: Any) -> tuple[Any, Any]:
    """One number's mean and variance: those of a mixture of models, each on a scale of its own."""
    if own.models is None:
        return _differences(own, x)
    each = [Scale(*model.scale).moments(*_cokriging(model, x)) for model in own.models]
    return mixed(own.shares, *np.swapaxes(each, 0, 1))


def _mixture_quantiles(own: Any, x: Any, tails: Any, scores: Any) -> Any:
    """Where the mixture's distribution function reaches each of the tails, by bisection."""
    models = [(Scale(*model.scale), *_cokriging(model, x)) for model in own.models]
    each = np.array([scale.output(m + np.outer(scores, np.sqrt(v))) for scale, m, v in models])
    low, high, erfc = each.min(axis=0), each.max(axis=0), np.vectorize(math.erfc, otypes=[float])
    for _ in range(BISECTIONS):
        middle, below = (low + high) / 2, 0
        for share, alone, (scale, m, v) in zip(own.shares, each, models, strict=True):
            with np.errstate(all="ignore"):  # A value may lie past the end of one model's scale.
                z = (scale.modelled(middle) - m) / np.sqrt(2 * v)
                below += share * np.where(np.isnan(z), middle > alone, erfc(-z) / 2)
        is_short = below < tails[:, None]
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return low


def _cokriging(model: Any, x: Any) -> tuple[Any, Any]:
    """The top level of `f_l = rho_l f_(l-1) + Z_l`, given every run, on the model's scale."""
    warp = Warp(model.warp, Features(tuple(model.choices)))
    ours, theirs = ((warp.features.centred(at), warp.of(at)) for at in (x, model.sites))
    centre, prior, shared = np.zeros((3, len(x)))
    shared = shared[:, None]
    for level in model.levels:
        part, at = Component(*level.component), Inputs(*ours, centre - level.centre)
        own = covariance(part, level.kernel, at, Inputs(*theirs, level.below)) * level.loads
        prior, shared = level.rho**2 * prior + variance(part, at), level.rho * shared + own
        centre = shared @ level.weights
    left = variance_left(cast(Any, prior), shared @ model.inverse_factor.T, model.jitter)
    return model.centre + model.unit * centre, model.widening * model.unit**2 * left


def _differences(own: Any, x: Any) -> tuple[Any, Any]:
    """A sum of independent GPs, which is then conditioned on the top level's own outputs."""
    centre, spread, shared = 0, 0, 0
    for gp in own.levels:
        scaled = x / gp.lengthscales
        with_runs, with_top = (
            _kernel(gp.kernel, scaled, at / gp.lengthscales) for at in (gp.x, own.sites)
        )
        whitened = with_runs @ gp.inverse_factor.T
        centre += gp.weight * (gp.mean + (x - 0.5) @ gp.slopes + with_runs @ gp.weights)
        spread += gp.variance * np.maximum(1 - np.sum(whitened**2, axis=1), own.jitter)
        shared += gp.variance * (with_top - whitened @ gp.whitened_sites.T)
    gain = shared @ own.inverse_factor.T
    return centre + gain @ own.misses, np.maximum(spread - np.sum(gain**2, axis=1), own.floor)


def _kernel(coefficients: Any, a: Any, b: Any) -> Any:
    squares = sum(np.subtract.outer(u, v) ** 2 for u, v in zip(a.T, b.T, strict=True))
    return named_profile(coefficients, np.sqrt(squares))


def _correlation(part: Any, kernel: Any, a: Any, b: Any) -> Any:
    return _kernel(kernel, _scaled(part, a), _scaled(part, b))


@cache
def _fitted() -> Any:
    """The fitted numbers: a JSON outline, and the arrays that it refers to."""
    arrays = np.load(io.BytesIO(base64.b64decode(_DATA)), allow_pickle=False)

    def restored(table: dict[str, Any]) -> Any:
        return arrays[table["array"]] if "array" in table else SimpleNamespace(**table)

    return json.loads(arrays["outline"].tobytes(), object_hook=restored)
