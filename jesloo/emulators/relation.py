"""Whether a level has anything to do with the one below."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jesloo.gp.fit import Fit

# Before any run, the levels are as likely to be unrelated as related.
LOG_ODDS = 0.0


def related(found: Fit, plausible_rho: Float[Array, ""]) -> Float[Array, ""]:
    """The probability that `rho` is not zero, if otherwise its deviation is `plausible_rho`.

    The Bayes factor is a regression's, with the variance unknown and the length scales as fitted.
    A `rho` that was not estimated is taken on trust.
    """
    estimated = found.rho_variance > 0
    variance = jnp.where(estimated, found.rho_variance, 1)
    evidence = found.freedom * jnp.log1p(found.rho**2 / variance / found.freedom)
    occam = jnp.log1p(plausible_rho**2 / variance)
    return jnp.where(estimated, jax.nn.sigmoid(LOG_ODDS + (evidence - occam) / 2), 1)


def shrunk(found: Fit, probability: Float[Array, ""]) -> Fit:
    """The fit with the mean and variance of a `rho` that is zero unless the levels are related."""
    dropped = (1 - probability) * found.rho
    return found._replace(
        prior=found.prior._replace(intercept=found.prior.intercept + dropped * found.centre),
        rho=found.rho - dropped,
        rho_variance=probability * (found.rho_variance + dropped * found.rho),
    )
