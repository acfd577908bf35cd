"""A smooth function on the unit cube with few weights, for the log of a noise or of a cost."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jesloo._support.arrays import EitherArray
from jesloo.gp.linalg import cholesky, diagonal, dot, inverse
from jesloo.gp.sequence import kronecker

# Each input has a slope and some cosines, and bumps follow what no single input explains. The
# amplitudes are prior deviations: together they make a hundredfold change unsurprising.
SLOPE = 6.0
COSINES = (1.0, 1.0, 0.5, 0.3)
BUMPS = 24
BUMP_HEIGHT = 0.6
BUMP_WIDTH = 0.16  # Of the cube's diagonal.
# The evidence weighs these factors on the slopes and on the rest: from all but constant, through
# all but linear, to rough.
AMPLITUDES = ((0.05, 0.05), (1.0, 0.05), (1.0, 0.4), (1.0, 1.0), (1.0, 2.0))
INTERCEPT = 100.0


def size(dimension: int) -> int:
    """The number of weights, the intercept included."""
    return 1 + dimension * (1 + len(COSINES)) + BUMPS


def features(x: EitherArray) -> EitherArray:
    """`(m, d)` points, in NumPy or JAX, as `(m, size)` features. The first is 1."""
    module, dimension = x.__array_namespace__(), x.shape[1]
    waves: list[EitherArray] = [
        height * module.cos(np.pi * k * x) for k, height in enumerate(COSINES, start=1)
    ]
    additive = module.concatenate([SLOPE * (x - 0.5), *waves], axis=1) / dimension**0.5
    centres = kronecker(BUMPS, dimension).astype(x.dtype)
    squares = module.sum((x[:, None, :] - centres[None]) ** 2, axis=2)
    bumps = BUMP_HEIGHT * module.exp(-squares / (2 * dimension * BUMP_WIDTH**2))
    return module.concatenate([module.ones_like(x[:, :1]), additive, bumps], axis=1)


def value(weights: Float[Array, " p"], x: Float[Array, "m d"]) -> Float[Array, " m"]:
    """The function at some points."""
    return dot(features(x), weights)


@jax.jit
def regress(x: Float[Array, "n d"], y: Array, precision: Array) -> Float[Array, " p"]:
    """The weights, from values with known precisions. A precision of zero leaves its row out.

    With features `F`, precisions `W` and the weights' prior covariance `S`, the posterior mean is
    `inv(F' W F + inv(S)) F' W y`. It is averaged over the `AMPLITUDES`, by their evidence.
    """
    basis, total = features(x), jnp.sum(precision)
    y = jnp.where(precision > 0, y, 0)
    centre = dot(precision, y) / jnp.where(total > 0, total, 1)
    weighted = basis * precision[:, None]
    gram, moments = dot(weighted.T, basis), dot(y - centre, weighted)
    first, linear = np.arange(len(gram)) == 0, np.arange(len(gram)) <= x.shape[1]

    def posterior(amplitudes: Array) -> tuple[Array, Array]:
        scale = jnp.where(first, INTERCEPT, jnp.where(linear, amplitudes[0], amplitudes[1]))
        factor = cholesky(gram * jnp.outer(scale, scale) + jnp.eye(len(gram), dtype=gram.dtype))
        inverse_factor = inverse(factor)
        whitened = dot(inverse_factor, scale * moments)
        evidence = jnp.sum(whitened**2) / 2 - jnp.sum(jnp.log(diagonal(factor)))
        return scale * dot(whitened, inverse_factor), evidence

    weights, evidence = jax.vmap(posterior)(jnp.asarray(AMPLITUDES, gram.dtype))
    # An average, so that the function does not jump when the best amplitudes change.
    return dot(jax.nn.softmax(evidence), weights) + jnp.where(first, centre, 0)
