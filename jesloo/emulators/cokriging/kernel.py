"""What one level adds to `rho` times the level below: its priors, parameters and covariance.

    cov(x, x') = a(x) a(x') k(|z - z'|)  +  h . h'  +  trend(s . s')

`features` gives a point's coordinates `z`, amplitude `a`, regressors `h` and trend inputs `s`. A
new term needs a line in `Priors`, in `shapes`, in `parameters` and in `features`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging.scale import expm1_ratio, exponential_warp
from jesloo.gp import field
from jesloo.gp.kernels import correlation, own_variance, rescaled
from jesloo.gp.linalg import dot
from jesloo.gp.means import regressors_at
from jesloo.gp.sequence import kronecker

RIDGES = 3  # Learnt directions. One gains half as much, and five no more.
SPACING = 0.4  # Two choices start about as far apart as the ends of a number's middle 60%.
STEEPEST_TILT = 6.0  # The log of the most that the amplitude grows by.
RELEVANCE_POWER = 1.4  # An input's part in the trend goes as its length scale to minus this.
DEGREES = (1.0, 0.5, 0.22)  # The sizes that are expected of its linear, square and cubic terms.
VAGUE = 3.0  # The prior deviation of each of the user's regressors, over its own size.

Params = dict[str, Any]
"""Arrays by name. Each has a row for each level, or is one level's row."""


class Priors(NamedTuple):
    """The default model's priors, each a `(centre, spread)`. `docs/loogain.md` explains them.

    Those from `curvature` to `tilt_below` are of the quantity itself, and the others of its log. A
    spread of zero fixes a quantity at its centre.
    """

    curvature: Any = (0.0, 2.5)
    warp: Any = (0.0, 1.3)
    directions: Any = (0.0, 1.0)
    fold: Any = (0.0, 0.5)
    rho: Any = (0.0, 0.35)
    frame: Any = (0.0, 1.4)
    tilt: Any = (0.0, 0.4)
    tilt_ridges: Any = (0.0, 0.55)
    tilt_below: Any = (0.0, 0.2)
    relevance: Any = (0.0, 0.8)
    own_relevance: Any = (0.0, 0.5)
    closeness: Any = (-0.4, 1.0)
    ridges: Any = (-0.7, 1.1)
    below: Any = (-1.5, 1.4)
    deviation: Any = (0.0, 1.2)
    correction: Any = (-2.0, 1.8)
    remainder: Any = (0.2, 0.9)
    affine: Any = (1.8, 1.3)
    bend: Any = (-2.8, 1.0)
    drift: Any = (-1.2, 1.5)
    repeat: Any = (-0.7, 0.7)
    trend: Any = (0.0, 1.4)
    matern52: Any = (-2.0, 3.0)
    matern32: Any = (-8.0, 3.5)
    nugget: Any = (-5.0, 2.0)
    noise: Any = (-3.0, 2.5)
    noise_shape: Any = (-1.0, 1.0)
    kernel: Any = (0.0, 1.5)


def shapes(model: Assumptions, dimension: int) -> dict[str, tuple[int, ...]]:
    """The shape of each whitened parameter. Those without a row for each level are shared."""
    levels, width = len(model.rho), len(axes_of(model.choices, dimension))
    shared = {"curvature": (), "warp": (dimension,), "relevance": (dimension,)}
    shared |= {"directions": (width, RIDGES), "fold": (RIDGES,)}
    own: dict[str, tuple[int, ...]] = {"own_relevance": (dimension,), "tilt": (width,)}
    own |= {"ridges": (RIDGES,), "tilt_ridges": (RIDGES,), "trend": (3,), "frame": (2,)}
    own |= dict.fromkeys(
        ("closeness", "deviation", "remainder", "matern52", "matern32", "nugget"), ()
    )
    own |= dict.fromkeys(("rho", "affine", "bend", "drift", "repeat", "below", "tilt_below"), ())
    own |= {"kernel": (model.kernel_parameters,)}
    if model.noise is not None:
        own |= {"noise": (), "noise_shape": (2,), "noise_field": (field.size(dimension) - 1,)}
    return shared | {name: (levels, *shape) for name, shape in own.items()}


def parameters(model: Assumptions, whitened: Params, dimension: int) -> Params:
    """Each level's parameters, from whitened ones, which are standard normal under the prior."""
    u = dict(whitened)
    u |= {name: _often_zero(u[name]) for name in ("curvature", "warp", "directions")}
    u |= {
        name: _often_off(u[name])
        for name in ("remainder", "nugget", "matern52", "matern32", "drift", "below")
    }
    u |= {name: _like_the_first(u[name]) for name in ("closeness", "ridges", "tilt", "tilt_ridges")}
    u["correction"], priors = u["deviation"], model.priors._asdict()
    drawn = {name: priors[name][0] + priors[name][1] * u[name] for name in priors if name in u}

    def of_level(own: Params, corrects: Array, estimates: Array, has_mean: Array) -> Params:
        p, axis = drawn | own, axes_of(model.choices, dimension)
        e = {name: jnp.exp(value) for name, value in p.items()}
        deviation = jnp.where(corrects, e["correction"], e["deviation"])
        # Levels that agree in one way tend to agree in all.
        agreement = estimates * deviation
        affine, relevance = agreement * e["affine"], e["relevance"] * e["own_relevance"]
        # A uniform input has the variance 1/12, so each direction has about 1.
        directions = _of_norm(12**0.5, e["relevance"])[axis, None] * p["directions"]
        ridges = e["ridges"] * np.exp(-0.5 * np.arange(RIDGES, dtype=np.float32))
        offset = has_mean * jnp.sqrt(deviation**2 + jnp.where(estimates, 0.1 * affine**2, 1))
        # What a polynomial leaves may vanish as a whole.
        rest, bend = e["remainder"], e["remainder"] * affine * e["bend"]
        relation = [0.2 * affine, bend, bend, estimates * e["repeat"]]
        blend = jnp.stack([1 + 0 * deviation, e["matern52"], e["matern32"]])
        trend = has_mean * (deviation * e["trend"] * np.array(DEGREES, "f")) ** 2
        size = deviation**2 + polynomial(trend, 1 / 3) + jnp.tanh(affine) ** 2
        return {
            "size": size,
            "warp": (p["warp"] * (np.array(model.choices or (0,) * dimension) == 0))[axis],
            "axes": (relevance * e["closeness"] * 2 / dimension**0.5)[axis],
            "directions": directions,
            "fold": p["fold"],
            "ridges": ridges,
            "below": estimates * e["below"],
            "deviation": rest * deviation,
            "tilt": p["tilt"] + dot(directions, ridges * p["tilt_ridges"]),
            "tilt_below": estimates * p["tilt_below"],
            "drift": rest * agreement * e["drift"],
            "regressors": jnp.stack([offset, *relation]),
            "relevance": _of_norm(2, relevance**RELEVANCE_POWER)[axis],
            "trend": trend,
            "blend": blend / jnp.sum(blend),
            "nugget": (rest * e["nugget"]) ** 2,
            "rho": 1 + affine * p["rho"],
            "frame": jnp.tanh(affine * p["frame"]),
            "curvature": p["curvature"],
        }

    is_shared = ("curvature", "warp", "relevance", "directions", "fold")
    own = {name: value for name, value in drawn.items() if name not in is_shared}
    flags = (flag.astype(u["rho"].dtype) for flag in (model.estimate_rho, ~model.mean.is_zero))
    found: Params = jax.vmap(of_level)(own, model.rho != 0, *flags)
    found["regressors"] = jnp.hstack([found["regressors"], _vague(model, dimension)])
    if model.noise is not None:
        found["noise"] = _noise_weights(model, drawn, u["noise_field"], dimension)
    if model.kernel_is_given:
        found["kernel"] = jax.vmap(rescaled)(model.kernel, drawn["kernel"])
    return found


class Features(NamedTuple):
    """Points as one level's covariance sees them."""

    z: Float[Array, "m coordinates"]
    """In length scales: each input, each learnt direction, and the level below."""
    amplitude: Float[Array, "m 1"]
    regressors: Float[Array, "m q"]
    trend: Float[Array, "m f"]


def features(p: Params, x: Array, given: Array, below: Array, change: Array) -> Features:
    """`x` is `encoded`, and `given` holds the user's regressors.

    `below` is the predicted mean of the level below, and `change` is what that added to its own.
    """
    w = exponential_warp(x, p["warp"][None]) - 0.5
    along = dot(w, p["directions"])
    ridges = along * expm1_ratio(p["fold"][None] * along) * p["ridges"][None]
    tilt = dot(w, p["tilt"]) + p["tilt_below"] * below
    deviation = p["deviation"] * jnp.exp(STEEPEST_TILT * jnp.tanh(tilt / STEEPEST_TILT))
    b = 3 * jnp.tanh(below / 3)
    regressors = [jnp.ones_like(b), below, (b**2 - 1) / 1.4, b * (b**2 - 3) / 6, change, given]
    return Features(
        z=jnp.column_stack([w * p["axes"][None], ridges, p["below"] * below]),
        amplitude=jnp.sqrt(deviation**2 + (p["drift"] * below) ** 2)[:, None],
        regressors=jnp.column_stack(regressors) * p["regressors"][None],
        trend=w * p["relevance"][None],
    )


def covariance(p: Params, a: Features, b: Features) -> Float[Array, "m n"]:
    """Between two sets of points."""
    if "kernel" in p:  # It sees the inputs' own axes alone.
        width = len(p["axes"])
        shape = given_correlation(p, a.z[:, :width], b.z[:, :width])
        shape = shape * jnp.exp(-squared_distances(a.z[:, width:], b.z[:, width:]) / 2)
    else:
        shape = blended(p["blend"], squared_distances(a.z, b.z))
    trend = polynomial(p["trend"], dot(a.trend, b.trend.T))
    return a.amplitude * b.amplitude.T * shape + dot(a.regressors, b.regressors.T) + trend


def variance(p: Params, a: Features) -> Float[Array, " m"]:
    """The diagonal of `covariance`."""
    shape = given_variance(p, a.z[:, : len(p["axes"])]) if "kernel" in p else 1
    trend = polynomial(p["trend"], jnp.sum(a.trend**2, axis=1))
    return a.amplitude[:, 0] ** 2 * shape + jnp.sum(a.regressors**2, axis=1) + trend


@jax.custom_jvp
def blended(shares: Float[Array, "3"], squares: Array) -> Array:
    """A squared exponential, a Matérn 5/2 and a Matérn 3/2, at some squared distances."""
    r = _root(5 * squares)
    rough = (shares[1] * (1 + r + r**2 / 3) + shares[2] * (1 + r)) * jnp.exp(-r)
    return shares[0] * jnp.exp(-squares / 2) + rough


@blended.defjvp
def _blended_jvp(primals: tuple[Array, Array], moves: tuple[Array, Array]) -> tuple[Array, Array]:
    """The root has no derivative at zero, but the kernels have."""
    shares, squares = primals
    r = _root(5 * squares)
    rough = (shares[1] * (1 + r) / 6 + shares[2] / 2) * 5 * jnp.exp(-r)
    slope = -shares[0] * jnp.exp(-squares / 2) / 2 - rough
    return blended(*primals), slope * moves[1] + blended.fun(moves[0], squares)


def polynomial(variances: Float[Array, "3"], s: Any) -> Any:
    return s * (variances[0] + s * (variances[1] + s * variances[2]))


def squared_distances(a: Float[Array, "m c"], b: Float[Array, "n c"]) -> Float[Array, "m n"]:
    return jnp.sum(a**2, axis=1)[:, None] + jnp.sum(b**2, axis=1)[None] - 2 * dot(a, b.T)


def given_correlation(p: Params, a: Array, b: Array) -> Array:
    """A level that was given no kernel, beside one that was, lists several, and has the blend."""
    listed = p["kernel"].choice
    given = correlation(p["kernel"].choosing(listed[0]), a, b)
    return jnp.where(listed[0] == listed[-1], given, blended(p["blend"], squared_distances(a, b)))


def given_variance(p: Params, a: Array) -> Array | float:
    return own_variance(p["kernel"].choosing(p["kernel"].choice[0]), a)


def encoded(x: Float[Array, "m d"], choices: tuple[int, ...]) -> Float[Array, "m f"]:
    """Each choice of `k` as `k` numbers, with no order. The directions may learn one."""
    if not any(choices):
        return x
    columns = []
    for u, count in zip(x.T, choices, strict=True):
        cell = jnp.clip(jnp.floor(u * count), 0, count - 1)
        is_chosen = (cell[:, None] == jnp.arange(count, dtype=x.dtype)[None]).astype(x.dtype)
        columns.append(0.5 + SPACING * (is_chosen - 1 / count) if count else u)
    return jnp.column_stack(columns)


def axes_of(choices: tuple[int, ...], dimension: int) -> Any:
    """The input that each `encoded` number belongs to."""
    return np.repeat(np.arange(dimension), np.maximum(choices or 1, 1))


def _often_zero(u: Array) -> Array:
    """Flat around zero, so that a term can vanish. Its deviation is still about 1."""
    return 1.63 * (u - 0.7 * jnp.tanh(u / 0.7))


def _often_off(u: Array) -> Array:
    """With a long lower tail, so that the log of a size can go as low as exact formulas need."""
    return u - jnp.minimum(u, 0) ** 2 / 2


def _like_the_first(u: Array) -> Array:
    """The upper levels' rows, with a correlation of 0.7 to the first level's."""
    return jnp.concatenate([u[:1], 0.7 * u[:1] + (1 - 0.7**2) ** 0.5 * u[1:]])


def _root(squares: Array) -> Array:
    return jnp.where(squares > 0, jnp.sqrt(jnp.where(squares > 0, squares, 1)), 0)


def _of_norm(norm: float, vector: Array) -> Array:
    return norm * vector * jax.lax.rsqrt(jnp.sum(vector**2))


def _vague(model: Assumptions, dimension: int) -> Float[Array, "levels q"]:
    """The prior deviations of the user's regressors, on the levels that use each."""
    probes = encoded(jnp.asarray(kronecker(64, dimension), model.rho.dtype), model.choices)
    squares = jnp.mean(regressors_at(model.mean.regressors, probes) ** 2, axis=0)
    used = model.mean.uses[:, np.arange(len(widths := model.mean.widths(probes))).repeat(widths)]
    return jnp.where(used, VAGUE * jax.lax.rsqrt(jnp.where(squares > 0, squares, 1))[None], 0)


def _noise_weights(model: Assumptions, drawn: Params, u: Array, dimension: int) -> Array:
    """Of the log variance, as `gp.field` takes them: its level, its slopes, and the rest."""
    sizes = jnp.exp(drawn["noise_shape"])[:, (np.arange(u.shape[1]) >= dimension).astype(int)]
    return jnp.column_stack([2 * drawn["noise"], jnp.where(model.is_flat[:, None], 0, sizes * u)])
