"""Independent computations and small data sets that several test files share."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from tinygp import kernels, transforms

import jesloo
from jesloo._support.compiling import cache, programs
from jesloo.emulators import Cokriging, Differences, Runs
from jesloo.problems.paper import coarse, fine

SQUARE = {"x1": (0, 1), "x2": (0, 1)}
PAPER = [coarse, fine]
GRID = np.reshape(np.meshgrid(*[np.linspace(0, 1, 100)] * 2), (2, -1)).T


@contextmanager
def afresh():
    """Trace everything anew, and keep none of it."""

    def forget():
        with programs._tracing:
            programs._programs.clear()
            jax.clear_caches()

    with mock.patch.object(cache, "folder", return_value=None):
        forget()
        try:
            yield
        finally:
            forget()


def dense_gp(x, lengthscales, variance, noise=0.0, mean=0.0, kind=kernels.Matern52):
    shape = transforms.Linear(
        1 / jax.numpy.asarray(lengthscales), kind(distance=kernels.L2Distance())
    )
    return tinygp.GaussianProcess(variance * shape, x, diag=noise + 1e-10 * variance, mean=mean)


@partial(jax.jit, static_argnames="kind")
def dense_predict(x, y, points, lengthscales, variance, noise=0.0, mean=0.0, kind=kernels.Matern52):
    posterior = dense_gp(x, lengthscales, variance, noise, mean, kind).condition(
        y, points, diag=0.0
    )
    return posterior.gp.loc, posterior.gp.variance


def sample(seed, count, dimension=2):
    rng = np.random.default_rng(seed)
    x = rng.random((count, dimension))
    return x, np.sin(x @ rng.uniform(2, 6, dimension)) + x[:, 0] ** 2


def design_of(xs, functions, capacity=32, partners=True):
    """Each level's runs and their partners, padded."""
    ys = [function(x.T) for x, function in zip(xs, functions, strict=True)]
    below = [function(x.T) for x, function in zip(xs[1:], functions, strict=False)]
    runs = jax.device_get(Runs.of(xs, ys, partner_ys=below if partners else None))
    return runs.resized(max(len(runs.x), 3 * capacity), capacity)


def awaiting(runs, rows):
    """The table in which these rows have no result yet."""
    mask = runs.mask & ~np.isin(np.arange(len(runs.x)), rows)
    return replace(runs, mask=mask, y=np.where(mask, runs.y, np.nan))


def random_points(seed, sizes, dimension=2):
    rng = np.random.default_rng(seed)
    return [rng.random((size, dimension)) for size in sizes]


def fitted(model, design):
    return Differences(assumptions=model).fit(jax.random.key(0), design)


def paper_study(**options):
    defaults = {"inputs": SQUARE, "costs": [1, 8], "initial": [8, 4], "rho": [1.0]}
    return jesloo.Study(**defaults | {"strategy": "esloo"} | options)


def paper_state(sampler, xs, capacity=32):
    ys = [coarse(xs[0].T), fine(xs[1].T)]
    return sampler.init(jax.random.key(0), xs, ys, [coarse(xs[1].T)], capacity)


def started(**options):
    study = paper_study(**options)
    study.run(PAPER, steps=0)
    return study


def points_of(runs):
    return np.array([run.x for run in runs])


def nrmse(study, function=fine):
    truth = function(GRID.T)
    return np.sqrt(np.mean((study.predict(GRID)[0] - truth) ** 2)) / np.ptp(truth)


def central_difference(function, at, step=1e-5):
    at = np.asarray(at, float)
    steps = step * np.eye(at.size).reshape(-1, *at.shape)
    slopes = [(function(at + move) - function(at - move)) / (2 * step) for move in steps]
    return np.reshape(slopes, at.shape)


@contextmanager
def compilations():
    """Collects one entry for each program that is lowered inside."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def counting(function, calls):
    """The function, which adds to `calls` how many members it runs for, whenever it really runs."""

    def counted(*arguments):
        (first, *rest), structure = jax.tree.flatten(function(*arguments))

        def note(leaves):
            calls.append(leaves.size // first.size)
            return leaves

        noted = jax.pure_callback(note, jax.typeof(first), first, vmap_method="expand_dims")
        return jax.tree.unflatten(structure, [noted, *rest])

    return counted


def cokriged(model, design):
    return Cokriging(assumptions=model).fit(jax.random.key(0), design)


def last_prior():
    """That of the mixture's model which has every ingredient."""
    priors = Cokriging().priors
    return priors._replace(**{name: getattr(priors, name)[-1] for name in priors._fields[:5]})


def one_model(emulator, index=2):
    """By default the last, which has every ingredient."""
    return jax.tree.map(lambda part: np.array(part)[index], emulator.models)


def dense_cokriging(model, runs, y, targets, noise=0.0):
    """Kennedy and O'Hagan's posterior of standardised values at `(level, x)` targets.

    It is for Matérn 5/2. Each level is built in turn, with the mean of the one below as an input.
    """
    level, x = map(np.array, zip(*runs, *targets, strict=True))
    parameters, n = model.parameters, len(runs)
    t = np.array(model.units.standardised(np.array(y), level[:n]))
    warped = np.expm1(parameters.warp.values * x) / np.expm1(parameters.warp.values)
    extra = np.diag(parameters.nugget[level[:n]] + noise)
    mean, prior = np.zeros(len(x)), 0
    for j in range(len(parameters.rho)):
        part = jax.tree.map(lambda entry, j=j: entry[j], parameters.components)
        u = mean - mean[:n][level[:n] == j].mean()
        size = np.sqrt(part.variance * np.exp((x - 0.5) @ part.tilt) + part.drift * u**2)
        s = (x - 0.5) * part.relevance @ (x - 0.5).T
        scaled = np.c_[warped, u] * part.inverse_lengthscales
        own = np.outer(size, size) * np.array(
            correlations(scaled, np.ones_like(part.inverse_lengthscales))
        )
        own += (
            part.offset
            + part.rho_prior_variance * np.outer(u, u)
            + part.linear * s
            + part.quadratic * s**2
        )
        factor = np.where(level >= j, parameters.rho[j], 1)
        prior = np.outer(factor, factor) * prior + np.outer(level >= j, level >= j) * own
        seen = np.flatnonzero(level[:n] <= j)
        gain = np.linalg.solve((prior[:n, :n] + extra)[seen][:, seen], prior[seen]).T
        mean = gain @ t[seen]
    return mean[n:], (prior - gain @ prior[:n])[n:, n:]


@jax.jit
def correlations(x, lengthscales):
    shape = kernels.Matern52(distance=kernels.L2Distance())
    return transforms.Linear(1 / lengthscales, shape)(x, x)


ALONG = np.linspace(0, 1, 40)
SEVERAL = {"lift": {}, "drag": {"weight": 2}, "mass": {}, "pressure": {"shape": [40]}}


def bump(x, shift=0.0, module=np):
    """A curve whose first element is constant. It takes one point, in NumPy or JAX."""
    curve = (1 + x[1]) * module.exp(-(((ALONG - 0.35 - 0.3 * x[0] - shift) / 0.25) ** 2))
    return module.where(ALONG == 0, 7.0, curve)


def wing(level, x, module=np):
    """A constant mass, and a drag in other units that the cheap level does not give."""
    lift = module.sin(3 * x[0]) + (1 + 0.2 * level) * x[1] ** 2
    outputs = {"lift": lift, "mass": 3.0, "pressure": bump(x, 0.02 * (1 - level), module)}
    return outputs | ({"drag": 1e6 * (2 + module.cos(2 * x[0] + x[1]))} if level else {})


WING = [partial(wing, 0), partial(wing, 1)]


class Dense(NamedTuple):
    """A user's emulator with nothing to fit: each level adds a smaller GP to the one below."""

    runs: Runs
    inverse: jax.Array
    noise: jax.Array

    @classmethod
    def fit(cls, key, runs, previous, noise=0.0):
        prior = dense_prior(runs.x, runs.x, runs.level[:, None], runs.level[None, :])
        both = runs.mask[:, None] & runs.mask[None, :]
        diagonal = jnp.diag(jnp.where(runs.mask, noise + runs.se**2 + 1e-10, 1))
        return cls(runs, both * jnp.linalg.inv(both * prior + diagonal), jnp.asarray(noise))

    def with_runs(self, points, level):
        return dense_prior(points, self.runs.x, level, self.runs.level[None, :])

    def predict(self, points, level):
        shared = self.with_runs(points, level)
        mean = shared @ self.inverse @ jnp.where(self.runs.mask, self.runs.y, 0)
        prior = dense_prior(points[:1], points[:1], level, level)[0, 0]
        return mean, prior - jnp.sum(shared @ self.inverse * shared, axis=1)

    def covariance(self, a, b, levels):
        ours, theirs = map(self.with_runs, (a, b), levels)
        return dense_prior(a, b, *levels) - ours @ self.inverse @ theirs.T

    def noise_variance(self, points, level):
        return self.noise


def dense_prior(a, b, ours, theirs):
    squared = jnp.sum((a[:, None] - b[None]) ** 2, axis=-1)
    return (0.8 + 0.2 * jnp.minimum(ours, theirs)) * (1 + squared / 0.1) ** -2


DENSE = jesloo.emulators.model(Dense.fit)
