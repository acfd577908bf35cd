"""A GP with given hyperparameters, and its leave-one-out errors."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike
from tinygp.kernels import Stationary

from jesloo.arrays import as_array
from jesloo.errors import InputError
from jesloo.gp.kernels import Correlation, as_kernel
from jesloo.gp.process import LeaveOneOut, Prior, Process, condition, leave_one_out


class Hyperparameters(eqx.Module):
    """A GP on the unit cube. It is a pytree, so `jit`, `vmap` and `grad` can take it.

    Attributes:
        lengthscales: One per input, or one for all.
        variance: The prior variance.
        noise: The variance of independent noise on each output.
        mean: The constant prior mean.
        kernel: `"matern52"`, `"squared_exponential"` or any stationary tinygp kernel. It is
            applied to the Euclidean distance of `x / lengthscales`.
    """

    lengthscales: ArrayLike
    variance: ArrayLike
    noise: ArrayLike = 0.0
    mean: ArrayLike = 0.0
    kernel: Stationary = eqx.field(default="matern52", converter=as_kernel, static=True)


@partial(jax.jit, static_argnames="capacity")
def conditioned(x: Array, y: Array, params: Hyperparameters, capacity: int = 0) -> Process:
    """Check the shapes, and condition the GP on data padded to `capacity`, in the data's dtype."""
    if x.ndim != 2 or y.shape != x.shape[:1]:
        raise InputError(f"x has shape {x.shape} and y {y.shape}; they must be (n, d) and (n,)")
    dtype, (count, dimension) = jnp.result_type(x, y, float), x.shape
    lengthscales, variance, noise, mean = (
        jnp.asarray(value, dtype)
        for value in (params.lengthscales, params.variance, params.noise, params.mean)
    )
    if lengthscales.shape not in ((), (1,), (dimension,)):
        raise InputError(
            f"lengthscales has shape {lengthscales.shape}; give one for each of x's"
            f" {dimension} inputs"
        )
    correlation = Correlation(jnp.broadcast_to(lengthscales, (dimension,)), 0, (params.kernel,))
    prior = Prior(
        correlation=correlation,
        variance=variance,
        noise=noise,
        intercept=mean,
        slopes=jnp.zeros(dimension, dtype),
    )
    rows = (0, max(capacity - count, 0))
    x, y = jnp.pad(x.astype(dtype), (rows, (0, 0))), jnp.pad(y.astype(dtype), rows)
    return condition(prior, x, y, jnp.arange(len(y)) < count)


@jax.jit
def _loo(x: Array, y: Array, params: Hyperparameters) -> LeaveOneOut:
    return leave_one_out(conditioned(x, y, params))


def loo(x: ArrayLike, y: ArrayLike, params: Hyperparameters) -> LeaveOneOut:
    """Leave-one-out errors and variances, in closed form, with the hyperparameters held fixed.

    `error_i = -(inv(K) (y - mean))_i / inv(K)_ii` is the prediction minus `y_i`, and
    `variance_i = 1 / inv(K)_ii` (Dubrule, 1983). The variance includes `params.noise`.

    >>> import jesloo
    >>> params = jesloo.Hyperparameters([0.5], 1.0)
    >>> result = jesloo.loo([[0.0], [0.5], [1.0]], [0.0, 1.0, 0.0], params)
    >>> print(f"{result.error[1]:.2f} {result.variance[1]:.2f}")
    -1.00 0.52
    """
    return _loo(as_array(x), as_array(y), params)
