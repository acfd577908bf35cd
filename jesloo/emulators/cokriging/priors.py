"""The models that the default emulator averages. They differ only in their priors.

Each hyperparameter is a function of `WhitenedParameters`, which are independent standard normals,
and the fit searches over those. So a deviation of zero switches an ingredient off, and all models
share one program.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float
from numpy.typing import NDArray

from jesloo._support.arrays import as_array
from jesloo._support.errors import InputError
from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging.component import Component, RegressionPrior
from jesloo.emulators.cokriging.features import Features, Warp
from jesloo.emulators.cokriging.scale import Scale
from jesloo.emulators.cokriging.units import Extent, Units, units_of
from jesloo.emulators.points import Points
from jesloo.gp.means import centred, regressors_at
from jesloo.gp.multistart import prior_centre
from jesloo.gp.sequence import kronecker


class Normal(NamedTuple):
    """A prior."""

    mean: float
    deviation: float


class Priors(NamedTuple):
    """The default model's priors. `docs/loogain.md` has the formula that they belong to.

    The first five set the mixture's models apart. Each is one number, or one for each model. The
    rest are a normal's `(mean, deviation)`: of `curvature` itself, and of the others' logs.

    Attributes:
        warp: The deviation of each number's warp.
        likeness: That of each choice's position.
        tilt: That of the log variance's slope along each input.
        trend: 1 if each level has a quadratic trend, or else 0.
        inherits: 1 if a level's length scales are centred on those of the level below, or else 0.
    """

    warp: Any = (0.0, 1.75, 1.0)
    likeness: Any = (0.25, 0.5, 0.5)
    tilt: Any = (0.0, 0.0, 1.0)
    trend: Any = (0.0, 1.0, 1.0)
    inherits: Any = (0.0, 1.0, 1.0)
    curvature: Any = (0.0, 2.0)
    common_length: Any = (0.0, 1.0)
    inherited_length: Any = (0.3, 0.8)
    own_length: Any = (0.0, 0.7)
    below_length: Any = (1.5, 1.2)  # A relation is expected to curve less than the simulator does.
    first_deviation: Any = (0.0, 1.5)
    correction_deviation: Any = (-2.0, 2.0)  # A correction is expected to be small, but may not be.
    drift: Any = (-3.0, 1.5)
    nugget: Any = (-5.0, 2.0)
    scatter: Any = (-3.0, 2.5)
    linear: Any = (0.0, 1.25)  # A trend's deviations, over that of the stationary term.
    quadratic: Any = (-0.7, 1.25)
    kernel_factor: Any = (0.0, 1.5)


APART = Priors._fields[:5]
RHO = Normal(1.0, 1.0)
# A polynomial level fits endless length scales, and says nothing by that of the level above.
LONGEST_INHERITED = 1.5
# An input's part in the trend goes as its length scale to minus this power.
RELEVANCE_POWER = 1.4
VAGUE_TREND = 10.0  # The trend's variance under `mean="linear"`, and that of a user's regressor.
REGRESSOR_PROBES = 64  # The points over which a regressor's size is taken.
FIRST_WHITENED_LENGTH = -1.0  # Where the search for the first level's common length starts.


class WhitenedParameters(NamedTuple):
    """Standard normal under the prior."""

    curvature: Float[Array, ""]
    warp: Float[Array, " moves"]
    own_length: Float[Array, "levels d"]
    tilt: Float[Array, "levels features"]
    common_length: Float[Array, " levels"]
    below_length: Float[Array, " levels"]
    deviation: Float[Array, " levels"]
    drift: Float[Array, " levels"]
    linear: Float[Array, " levels"]
    quadratic: Float[Array, " levels"]
    rho: Float[Array, " levels"]
    nugget: Float[Array, " levels"]
    scatter: Float[Array, " levels"]
    kernel: Float[Array, "levels k"]


class Parameters(NamedTuple):
    """One model's hyperparameters."""

    components: Component
    warp: Warp
    rho: Float[Array, " levels"]
    """Between standardised values."""
    nugget: Float[Array, " levels"]
    """The variance of what is a level's alone and smooth at no scale, such as mesh noise."""
    log_scatter: Float[Array, " levels"]
    """The log variance of a stochastic simulator's noise, over the square of the outputs' range."""


def checked_priors(given: Priors) -> Priors:
    """Each as an array, and those that set the models apart with one length."""
    if not isinstance(given, Priors):
        raise InputError(f"priors is {given!r:.80}; give an emulators.Priors")
    arrays = Priors._make(as_array(value) * 1.0 for value in given)
    count = max(getattr(arrays, name).size for name in APART)
    for name, value in arrays._asdict().items():
        if value.shape not in (((), (1,), (count,)) if name in APART else ((2,),)):
            wanted = f"one number, or {count}" if name in APART else "a mean and a deviation"
            raise InputError(f"the prior {name} has the shape {value.shape}; give {wanted}")
    return arrays._replace(**{name: getattr(arrays, name) * np.ones(count, "f") for name in APART})


def _at(prior: Any, whitened: Array) -> Array:
    return jnp.asarray(prior[0] + prior[1] * whitened)


def features_of(model: Assumptions, dimension: int) -> Features:
    return Features(model.choices or (0,) * dimension)


def blank_whitened(
    levels: int, features: Features, dtype: np.dtype, kernel_parameters: int = 0
) -> WhitenedParameters:
    """The most probable whitened parameters."""
    shapes = [
        (),
        features.moved.shape,
        (levels, len(features.choices)),
        (levels, len(features.axis)),
    ]
    shapes += [(levels,)] * (len(WhitenedParameters._fields) - len(shapes) - 1) + [
        (levels, kernel_parameters)
    ]
    return WhitenedParameters._make(np.zeros(shape, dtype) for shape in shapes)


def first_whitened(model: Assumptions, dimension: int) -> NDArray[np.floating]:
    """Where a search starts: rough, and with a large correction.

    From there it is easily smoothed. From too smooth a model the first steps are wild, and end in a
    poor optimum, above all where a smooth cheap level has handed on its length scales.
    """
    features = features_of(model, dimension)
    whitened = blank_whitened(len(model.rho), features, model.rho.dtype, model.kernel_parameters)
    whitened.deviation[1:] = 0.8
    whitened.common_length[0], whitened.common_length[1:] = FIRST_WHITENED_LENGTH, -3
    return np.concatenate([part.ravel() for part in whitened])


def with_rho(flat: Float[Array, " p"], features: Features, rho: Array, where: Array) -> Array:
    """The whitened parameters that give some levels another `rho`."""
    whitened = _named(flat, len(rho), features)
    wanted = (rho - RHO.mean) / RHO.deviation
    return ravel_pytree(whitened._replace(rho=jnp.where(where, wanted, whitened.rho)))[0]


def as_first_level(flat: Float[Array, " p"], features: Features, where: Array) -> Array:
    """The parameters that start a level as rough as the first, if none below it has results."""
    whitened = _named(flat, len(where), features)
    lengths = jnp.where(where, FIRST_WHITENED_LENGTH, whitened.common_length)
    return ravel_pytree(whitened._replace(common_length=lengths))[0]


def of_levels(
    flat: Float[Array, " p"], features: Features, where: Array, shared: Array
) -> Bool[Array, " p"]:
    """Which parameters belong to some levels, with those that all levels share if `shared`."""
    whitened = _named(flat, len(where), features)
    marks = [jnp.broadcast_to(shared, part.shape) for part in whitened[:2]]
    marks += [jnp.repeat(where, part.size // len(where)) for part in whitened[2:]]
    return jnp.concatenate([part.ravel() for part in marks])


def chance_related(rho: Array, variance: Array) -> Array:
    """The probability that `rho` is not zero, from even odds and its normal posterior.

    The Bayes factor is the prior's density at zero over the posterior's (Dickey, 1971).
    """
    deviation = jnp.sqrt(jnp.maximum(variance, jnp.finfo(rho.dtype).eps ** 2))
    zero = jnp.zeros_like(rho)
    return jax.nn.sigmoid(norm.logpdf(zero, *RHO) - norm.logpdf(zero, rho, deviation))


def parameters_of(
    model: Assumptions,
    prior: Priors,
    runs: Points,
    extent: Extent,
    flat: Float[Array, " p"],
) -> tuple[Parameters, Units]:
    """The hyperparameters at some whitened parameters, which are given as one vector."""
    features = features_of(model, runs.x.shape[1])
    whitened = _named(flat, len(model.rho), features)
    curvature = jnp.where(extent.free, _at(prior.curvature, whitened.curvature), extent.curvature)
    units = units_of(model, runs, Scale(extent.low, extent.width, curvature))

    corrects, estimated = model.rho != 0, model.estimate_rho.astype(flat.dtype)
    log_lengths = _log_lengths(prior, whitened, corrects & (prior.inherits > 0))
    inverse_below = estimated * jnp.exp(-_at(prior.below_length, whitened.below_length))
    log_deviation = jnp.where(
        corrects,
        _at(prior.correction_deviation, whitened.deviation),
        _at(prior.first_deviation, whitened.deviation),
    )
    has_mean = (~model.mean.is_zero).astype(flat.dtype)
    trend = prior.trend * has_mean * jnp.exp(2 * log_deviation)
    is_linear = np.array([function is centred for function in model.mean.functions], bool)
    vague = VAGUE_TREND * jnp.any(model.mean.uses & is_linear[None, :], axis=1).astype(flat.dtype)
    components = Component(
        inverse_lengthscales=jnp.column_stack(
            [features.by_feature(jnp.exp(-log_lengths)), inverse_below]
        ),
        variance=jnp.exp(2 * log_deviation),
        tilt=prior.tilt * whitened.tilt,
        drift=estimated * jnp.exp(2 * _at(prior.drift, whitened.drift)),
        offset=has_mean,
        rho_prior_variance=estimated * RHO.deviation**2,
        # A uniform input has variance 1/12, so a point's product with itself is 1 on average.
        relevance=12 * features.by_feature(jax.nn.softmax(-RELEVANCE_POWER * log_lengths, axis=1)),
        linear=vague + trend * jnp.exp(2 * _at(prior.linear, whitened.linear)),
        quadratic=trend * jnp.exp(2 * _at(prior.quadratic, whitened.quadratic)),
        log_factors=_at(prior.kernel_factor, whitened.kernel) if whitened.kernel.size else None,
        regression=None if is_linear.all() else _regression_prior(model, is_linear, runs.x),
    )
    is_choice = np.array(features.choices)[features.axis[features.moved]] > 0
    parameters = Parameters(
        components=components,
        warp=Warp(jnp.where(is_choice, prior.likeness, prior.warp) * whitened.warp, features),
        rho=jnp.where(model.estimate_rho, _at(RHO, whitened.rho), model.rho / units.rise()),
        # A given `rho` hands on all of the level below, and the top level hands on nothing.
        nugget=jnp.roll(estimated, -1) * jnp.exp(2 * _at(prior.nugget, whitened.nugget)),
        log_scatter=2 * _at(prior.scatter, whitened.scatter),
    )
    return parameters, units


def _named(flat: Float[Array, " p"], levels: int, features: Features) -> WhitenedParameters:
    others = sum(part.size for part in blank_whitened(levels, features, flat.dtype))
    blank = blank_whitened(levels, features, flat.dtype, (len(flat) - others) // levels)
    return ravel_pytree(blank)[1](flat)


def _regression_prior(
    model: Assumptions, is_linear: NDArray[np.bool_], x: Array
) -> RegressionPrior:
    """Each of a user's regressors is as free as a linear mean is, whatever its size."""
    mean, probes = model.mean, jnp.asarray(kronecker(REGRESSOR_PROBES, x.shape[1]), x.dtype)
    regressors = mean.regressors or centred
    squares = jnp.mean(regressors_at(regressors, probes) ** 2, axis=0)
    used = (mean.uses & ~is_linear[None, :])[:, np.arange(len(is_linear)).repeat(mean.widths(x))]
    variances = VAGUE_TREND / jnp.where(squares > 0, squares, 1)
    return RegressionPrior(jnp.where(used, variances[None, :], 0), regressors)


def _log_lengths(
    prior: Priors, whitened: WhitenedParameters, inherits: Array
) -> Float[Array, "levels d"]:
    """A level that `inherits` starts from the length scales of the one below."""
    centre = prior_centre(whitened.own_length.shape[1])

    def next_level(below: Array, level: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inherited, common, own = level
        capped = -jnp.logaddexp(-below, -centre - LONGEST_INHERITED)
        start = jnp.where(
            inherited,
            capped + _at(prior.inherited_length, common),
            centre + _at(prior.common_length, common),
        )
        return (lengths := start + _at(prior.own_length, own)), lengths

    levels = (inherits, whitened.common_length, whitened.own_length)
    return jax.lax.scan(next_level, jnp.zeros_like(whitened.own_length[0]), levels)[1]
