"""An uncertain input's distribution, from a user's table or SciPy's object, and back as JSON."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jesloo._support.arrays import Floats
from jesloo._support.checks import check_keys, finite, numbers, positive, suggestion
from jesloo._support.errors import InputError

Described = dict[str, Any]
"""SciPy's `name` for it and its parameters; or the name `TABLE`, and its quantiles at `SCORES`."""

# A distribution is followed this many normal deviations out, which leaves 1e-9 in each tail.
FURTHEST_SCORE = 6.0
SCORES = np.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, 1025)
TABLE = "quantiles"
OWN_NAMES = {"normal": "norm", "lognormal": "lognorm", "log-normal": "lognorm"}
# These take SciPy's parameters, or a `mean` and an `sd`.
OTHER_NAMES = {"gumbel": "gumbel_r", "weibull": "weibull_min"}
BY_MOMENTS = ("gumbel_r", "gumbel_l", "weibull_min", "gamma")
CIRCULAR = ("vonmises", "vonmises_line")
# The ends of these are their own parameters, or a whole circle apart.
SET_BY_SHAPES = ("loguniform", "reciprocal", *CIRCULAR)
WEIBULL_SHAPES = (0.02, 1e6)
DIGITS = 12  # Of what is worked out and stored, so that another machine agrees.


class _Functions(NamedTuple):
    """Each tail has its own, as `1 - p` would lose the upper one's digits."""

    cdf: Callable[[float], float]
    sf: Callable[[float], float]
    ppf: Callable[[Floats], Floats]
    isf: Callable[[Floats], Floats]


def is_distribution(value: object) -> bool:
    """Whether it is SciPy's, of the older kind or the newer."""
    return hasattr(value, "ppf") or hasattr(value, "icdf")


def described(place: str, given: object, parameters: Mapping[str, object]) -> Described:
    """`given` is a name, with its `parameters`; or SciPy's object; or what this has returned."""
    if isinstance(given, str):
        return _named(place, given, dict(parameters))
    if parameters:
        raise InputError(
            f"{place}.{next(iter(parameters))} is not a known key beside SciPy's object"
        )
    if isinstance(given, Mapping) and given.get("name") == TABLE:
        return {"name": TABLE, "values": numbers(place, given.get("values", ())).tolist()}
    if isinstance(given, Mapping):
        return _named(place, str(given.get("name")), {k: given[k] for k in given if k != "name"})
    if not is_distribution(given):
        raise InputError(f'{place}.distribution is {given!r}; use a name, such as "normal"')
    return _of_object(place, given)


def quantiles(place: str, distribution: Described, low: float, high: float) -> Floats:
    """A distribution's quantiles at the normal `SCORES`, once truncated to `low` and `high`."""
    cdf, sf, ppf, isf = _functions(distribution)
    with np.errstate(all="ignore"):
        below, above = cdf(low), sf(high)
        mass = cdf(high) - below if below < above else sf(low) - above
        lower, upper = below + mass * ndtr(SCORES), above + mass * ndtr(-SCORES)
        values = np.where(lower < upper, ppf(lower), isf(upper))
    if np.isnan(mass):
        raise InputError(f"{place} has {distribution}, whose parameters SciPy does not allow")
    if not mass > 0:
        raise InputError(f"{place}'s distribution has no probability between {low} and {high}")
    if not np.isfinite(values).all() or not np.ptp(values) > 0:
        raise InputError(f"{place}'s distribution has no usable quantiles; give it a low and high")
    return np.maximum.accumulate(np.clip(values, low, high))


def _named(place: str, name: str, parameters: dict[str, object]) -> Described:
    import scipy.stats  # Slow to import.

    if name.lower() in OWN_NAMES:
        name = OWN_NAMES[name.lower()]
        parameters = _from_moments(place, name, parameters)
    name = OTHER_NAMES.get(name.lower(), name)
    if name in BY_MOMENTS and not parameters.keys().isdisjoint(("mean", "sd")):
        parameters = _from_moments(place, name, parameters)
    kind: Any = getattr(scipy.stats, name, None)
    if isinstance(kind, scipy.stats.rv_discrete):
        raise InputError(
            f"{place}.distribution is {name!r}, which is discrete; use a continuous one"
        )
    if not isinstance(kind, scipy.stats.rv_continuous):
        fix = suggestion(name, ["normal", "lognormal"])
        raise InputError(f"{place}.distribution is {name!r}; {fix} Or use a name of scipy.stats")
    shapes = (kind.shapes or "").replace(",", " ").split()
    _check_keys(place, parameters, [*shapes, "loc", "scale"], shapes)
    values = {"loc": 0.0, "scale": 1.0} | parameters
    ordered = (*shapes, "loc", "scale")
    if open_ends := [key for key in shapes if values[key] in (-math.inf, math.inf)]:  # Not JSON.
        checked = {
            key: finite(f"{place}.{key}", values[key]) for key in ordered if key not in open_ends
        }
        return _tabulated(place, kind(**values | checked))
    return {"name": name} | {key: finite(f"{place}.{key}", values[key]) for key in ordered}


def _from_moments(place: str, name: str, given: dict[str, object]) -> dict[str, object]:
    """A log-normal's `mean` and `sd` are the input's own. `log_mean` and `log_sd` are its log's."""
    of_log = name == "lognorm" and not given.keys().isdisjoint(("log_mean", "log_sd"))
    first, second = keys = ["log_mean", "log_sd"] if of_log else ["mean", "sd"]
    _check_keys(place, given, keys, keys)
    check = positive if name in ("lognorm", "weibull_min", "gamma") and not of_log else finite
    mean, sd = check(f"{place}.{first}", given[first]), positive(f"{place}.{second}", given[second])
    if name == "norm":
        return {"loc": mean, "scale": sd}
    if name.startswith("gumbel"):
        scale = sd * math.sqrt(6) / math.pi
        skew = np.euler_gamma * scale * (1 if name == "gumbel_r" else -1)
        return {"loc": _stored(mean - skew), "scale": _stored(scale)}
    if name == "gamma":
        return {"a": _stored((mean / sd) ** 2), "scale": _stored(sd**2 / mean)}
    if name == "weibull_min":
        shape = _weibull_shape(place, sd / mean)
        return {"c": _stored(shape), "scale": _stored(mean / math.gamma(1 + 1 / shape))}
    if not of_log:
        sd = math.sqrt(math.log1p((sd / mean) ** 2))
        mean = math.log(mean) - sd**2 / 2
    return {"s": _stored(sd), "scale": _stored(math.exp(min(mean, 700)))}


def _weibull_shape(place: str, variation: float) -> float:
    """The shape `c` at which `1 + variation^2 = Gamma(1 + 2 / c) / Gamma(1 + 1 / c)^2`."""
    import scipy.optimize

    def excess(c: float) -> float:
        return math.lgamma(1 + 2 / c) - 2 * math.lgamma(1 + 1 / c) - math.log1p(variation**2)

    if excess(WEIBULL_SHAPES[0]) * excess(WEIBULL_SHAPES[1]) >= 0:
        raise InputError(f"{place} has an sd of {variation:g} times its mean, which no Weibull has")
    # Fewer digits than are stored, as the root is less exact than that.
    return float(f"{scipy.optimize.brentq(excess, *WEIBULL_SHAPES):.9g}")


def check_reach(
    place: str, distribution: Described, low: float, high: float, has_scale: bool
) -> None:
    """Raise if a distribution falls short of its range, as when SciPy's terms are misread."""
    is_cut = distribution["name"].startswith("trunc")
    if distribution["name"] in (TABLE, *SET_BY_SHAPES) or (has_scale and not is_cut):
        return
    start, end = _frozen(distribution).support()
    if distribution["name"] == "truncnorm":
        a, b, loc = (distribution[key] for key in ("a", "b", "loc"))
        if a < loc < b and not start < loc < end:
            raise InputError(
                f"{place} has all of its probability from {start:g} to {end:g}, as SciPy counts a"
                f' and b in deviations from loc. For {a:g} to {b:g}, use "normal" with a mean, an'
                " sd, a low and a high"
            )
    slack = 0.01 * (end - start)
    if math.isfinite(slack) and (-math.inf < low < start - slack or end + slack < high < math.inf):
        raise InputError(
            f"{place} has all of its probability from {start:g} to {end:g}, but its range is"
            f" {low:g} to {high:g}. Low and high only cut a distribution; stretch it with loc,"
            " where it starts, and scale, its width"
        )


def _check_keys(
    place: str, given: Mapping[str, object], known: list[str], needed: list[str]
) -> None:
    check_keys(place, given, [*known, "low", "high"])
    for key in needed:
        if key not in given:
            raise InputError(f"{place}.{key} is missing; give {' and '.join(needed)}")


def _of_object(place: str, given: Any) -> Described:
    """A distribution of SciPy's is stored by its name, and any other by its quantiles."""
    import scipy.stats

    kind: Any = getattr(given, "dist", given)
    name = str(getattr(kind, "name", ""))
    if type(vars(scipy.stats).get(name)) == type(kind):  # noqa: E721  A subclass may differ.
        keys = [*(kind.shapes or "").replace(",", " ").split(), "loc", "scale"]
        arguments = dict(zip(keys, getattr(given, "args", ()), strict=False))
        return _named(place, name, arguments | getattr(given, "kwds", {}))
    return _tabulated(place, given)


def _tabulated(place: str, given: Any) -> Described:
    ppf, isf = (given.ppf, given.isf) if hasattr(given, "ppf") else (given.icdf, given.iccdf)
    try:
        values = np.where(SCORES < 0, ppf(ndtr(SCORES)), isf(ndtr(-SCORES)))
    except (TypeError, ValueError) as error:
        raise InputError(f"{place}'s distribution gives no quantiles: {error}") from None
    if np.isnan(values).all():
        raise InputError(f"{place}'s distribution has parameters that SciPy does not allow")
    is_whole = np.all(values == np.rint(values)) and np.abs(values).max() < 1e12
    if is_whole or len(np.unique(values)) < len(SCORES) / 4:
        raise InputError(f"{place}'s distribution is discrete; use a continuous one")
    return {"name": TABLE, "values": list(map(_stored, values))}


def _frozen(distribution: Described) -> Any:
    import scipy.stats

    parameters = dict(distribution)
    return getattr(scipy.stats, parameters.pop("name"))(**parameters)


def _unrolled(distribution: Described) -> Floats:
    """A von Mises's quantiles over one turn. SciPy's go on round the circle, and take seconds."""
    kappa, loc, scale = (distribution[key] for key in ("kappa", "loc", "scale"))
    angles = np.linspace(-min(math.pi, 4 * FURTHEST_SCORE / math.sqrt(kappa)), 0, 2**16)
    density = np.exp(kappa * (np.cos(angles) - 1))
    mass = np.append(0, np.cumsum(density[1:] + density[:-1]))
    lower = np.interp(ndtr(-np.abs(SCORES)), mass / (2 * mass[-1]), angles)
    return np.asarray(loc - scale * np.sign(SCORES) * lower)


def _functions(distribution: Described) -> _Functions:
    if distribution["name"] in CIRCULAR and distribution["kappa"] > 0:
        values = _unrolled(distribution)
    elif distribution["name"] == TABLE:
        values = distribution["values"]
    else:
        frozen = _frozen(distribution)
        return _Functions(cdf=frozen.cdf, sf=frozen.sf, ppf=frozen.ppf, isf=frozen.isf)
    scores = np.linspace(-FURTHEST_SCORE, FURTHEST_SCORE, len(values))
    score_of = partial(np.interp, xp=values, fp=scores, left=-np.inf, right=np.inf)
    return _Functions(
        cdf=lambda x: ndtr(score_of(x)),
        sf=lambda x: ndtr(-score_of(x)),
        ppf=lambda p: np.interp(ndtri(p), scores, values),
        isf=lambda p: np.interp(-ndtri(p), scores, values),
    )


def _stored(value: float) -> float:
    return float(f"{value:.{DIGITS}g}")
