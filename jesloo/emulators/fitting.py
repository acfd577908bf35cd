"""The two built-in models by name, and their fits to a caller's arrays."""

from collections.abc import Sequence, Sized
from dataclasses import replace
from typing import cast

import jax.numpy as jnp
import numpy as np

from jesloo._support.arrays import on_host
from jesloo._support.errors import InputError
from jesloo.emulators.assumptions import Kernels, Means, Noises, Rho
from jesloo.emulators.cokriging.ensemble import Ensemble
from jesloo.emulators.cokriging.training import Cokriging
from jesloo.emulators.models import Model
from jesloo.emulators.multilevel import Differences, MultiLevel
from jesloo.emulators.runs import Arrays, Runs

MODELS: dict[str, Model] = {model.name: model for model in (Cokriging(), Differences())}
NO_KEY = on_host(np.zeros(2, np.uint32))  # Neither draws anything.


def as_model(model: object) -> Model:
    """A model from its name, or as given."""
    if isinstance(found := MODELS.get(model) if isinstance(model, str) else model, Model):
        return found
    raise InputError(
        f'model is {model!r:.80}; use "cokriging" or "differences", or make one with'
        " jesloo.emulators.model"
    )


def fit(
    xs: Arrays,
    ys: Arrays,
    masks: Arrays | None = None,
    *,
    kernel: Kernels = None,
    mean: Means = "constant",
    rho: Rho = None,
    noise: Noises = "none",
    transform: str = "auto",
    choices: Sequence[int] = (),
) -> Ensemble:
    """The default emulator: a mixture of three co-kriging models, each of every run.

        f_l(x) = rho_l f_(l-1)(x) + Z_l(x)

    This is Kennedy and O'Hagan's (2000) model, and the levels need share no points. `jax.grad`
    differentiates the conditioning, and holds the searched hyperparameters as they are.

    Args:
        xs: Each level's `(n_l, d)` points of the unit cube, the cheapest first.
        ys: Each level's own `(n_l,)` outputs.
        masks: Which of each level's rows count. The others may hold anything.
        kernel: As in `gp.fit`, or a list with one for each level. The default is `"auto"`.
        mean: Likewise. A function's regressors are added to the model's own constant and trend.
        rho: As in `Study`.
        noise: As in `Study`.
        transform: As in `Study`.
        choices: For each input, how many unordered choices it has, or 0 for a number. Choice `i`
            of `k` is at `(i + 0.5) / k`.

    Examples:
        >>> import numpy as np
        >>> from jesloo import emulators
        >>> xs = [np.linspace(0, 1, 12)[:, None], np.array([[0.1], [0.4], [0.6], [0.9]])]
        >>> ys = [np.sin(6 * xs[0][:, 0]), 2 * np.sin(6 * xs[1][:, 0]) + 1]
        >>> mean, variance = emulators.fit(xs, ys).predict([[0.25]])
        >>> print(f"{mean[0]:.1f} {2 * np.sin(1.5) + 1:.1f}")
        3.0 3.0
    """
    runs = Runs.of(xs, ys, masks)
    model = Cokriging().assuming(
        runs.levels,
        kernel=kernel,
        mean=mean,
        rho=rho,
        noise=noise,
        transform=transform,
        choices=choices,
    )
    model.check(runs.x.shape[1])
    return cast(Ensemble, model.fit(NO_KEY, runs))


def fit_differences(
    xs: Arrays,
    ys: Arrays,
    rho: Rho = 1.0,
    masks: Arrays | None = None,
    *,
    kernel: Kernels = None,
    mean: Means = "constant",
    noise: Noises = "none",
) -> MultiLevel:
    """The paper's emulator: an independent GP on level 1, and one on each difference.

        f_L(x) = sum_l P_l Z_l(x),    P_l = rho_(l+1) ... rho_L,    Z_l = f_l - rho_l f_(l-1)

    It is that of Kimpton et al., section 2.1. Each GP is fitted as `gp.fit` fits one, and
    `jax.grad` differentiates it likewise.

    Args:
        xs: Each level's `(n_l, d)` points of the unit cube, the cheapest first.
        ys: Level 1's outputs, then each level's differences `f_l - rho_l f_(l-1)`.
        rho: The factor in those differences: one, or one for each level above the first.
        masks: Which of each level's rows count. The others may hold anything.
        kernel: As in `gp.fit`, or a list with one for each level. The default is `"matern52"`.
        mean: Likewise.
        noise: As in `Study`.

    Examples:
        >>> import numpy as np
        >>> from jesloo import emulators
        >>> xs = [np.linspace(0, 1, 12)[:, None], np.array([[0.1], [0.4], [0.6], [0.9]])]
        >>> emulator = emulators.fit_differences(xs, [np.sin(6 * xs[0][:, 0]), np.ones(4)], rho=2.0)
        >>> print(f"{emulator.predict([[0.25]])[0][0]:.1f} {2 * np.sin(1.5) + 1:.1f}")
        3.0 3.0
    """
    runs = replace(Runs.of(xs, ys, masks), capacity=max(len(cast(Sized, y)) for y in ys))
    model = Differences().assuming(runs.levels, kernel=kernel, mean=mean, rho=rho, noise=noise)
    if (given := model.assumed).estimate_rho.any():
        raise InputError(f"rho is {rho!r}; give the factor with which the differences were taken")
    model.check(runs.x.shape[1])
    unrelated = replace(model, assumptions=replace(given, rho=0 * given.rho))  # They are taken.
    found = cast(MultiLevel, unrelated.fit(NO_KEY, runs))
    misses = jnp.full_like(found.misses, jnp.nan)
    return replace(found, rho=jnp.asarray(given.rho, misses.dtype), misses=misses)
