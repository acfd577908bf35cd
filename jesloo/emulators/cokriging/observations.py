"""The runs as one model sees them, once its hyperparameters are given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.emulators.assumptions import Assumptions
from jesloo.emulators.cokriging.priors import Parameters, Priors, parameters_of
from jesloo.emulators.cokriging.units import Extent, Units, extent_of, members_of
from jesloo.emulators.noise import Noise, scatter
from jesloo.emulators.points import Points
from jesloo.gp.linalg import least_jitter
from jesloo.gp.reml import Scatter


class Observations(NamedTuple):
    """What all the models are fitted to."""

    runs: Points
    extent: Extent
    jitter: Float[Array, ""]
    scatter: Scatter | None
    """A row for each level, in units of the outputs' range."""


class Observed(NamedTuple):
    """Standardised values, and how they came about."""

    parameters: Parameters
    units: Units
    t: Float[Array, " n"]
    slope: Float[Array, " n"]
    """The derivative of the output by `t`, over the outputs' range."""
    noise: Float[Array, " n"]
    """The variance that a stochastic simulator leaves in each `t`."""
    replicate_terms: Float[Array, " levels"]
    """Minus the log likelihood of the replicates about their means (Binois et al., 2018)."""
    replicate_information: Float[Array, " levels"]
    """The curvature of `replicate_terms` in the noise's log variance."""


def observations_of(
    model: Assumptions, runs: Points, noise: Noise | None, first: Array | int = 0
) -> Observations:
    """`noise` gives the shape of the noise, as last learnt. Levels below `first` set no scale."""
    extent, found = extent_of(model, runs, first), None
    if runs.replicates is not None and noise is not None and model.noise is not None:
        found = jax.vmap(scatter, (0, 0, None, None, 0, None))(
            model.noise, noise, runs.x, runs.replicates, members_of(model, runs), extent.width
        )
    jitter = least_jitter(jnp.sum(runs.finished, dtype=runs.y.dtype))
    return Observations(runs=runs, extent=extent, jitter=jitter, scatter=found)


def observed(
    model: Assumptions, prior: Priors, data: Observations, whitened: Float[Array, " p"]
) -> Observed:
    """Noise is in the user's units. On the modelled scale it is `variance / (dy/dt)^2`."""
    runs, extent = data.runs, data.extent
    parameters, units = parameters_of(model, prior, runs, extent, whitened)
    t = units.standardised(jnp.where(runs.finished, runs.y, extent.low), runs.level)
    slope, log_size = units.slope(t, runs.level) / extent.width, parameters.log_scatter
    noise, squares, freedom = jnp.zeros_like(t), jnp.zeros_like(log_size), jnp.zeros_like(log_size)
    if data.scatter is not None:
        noise = jnp.exp(log_size)[runs.level] * jnp.sum(data.scatter.shape, axis=0) / slope**2
        squares, freedom = data.scatter.squares * jnp.exp(-log_size), data.scatter.freedom
    return Observed(
        parameters=parameters,
        units=units,
        t=t,
        slope=slope,
        noise=noise,
        replicate_terms=(squares + freedom * log_size) / 2,
        replicate_information=jnp.maximum(squares, freedom) / 2,
    )
