"""Integrate over the inputs where the integrand is rare: importance sampling from a mixture.

A population finds the places that matter, and normals are put on its clusters. The integral is then
unbiased however rough that population was, and independent Sobol sequences show its error.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import logsumexp

from jesloo._support.arrays import Floats
from jesloo._support.compiling.programs import compiled
from jesloo._support.compute import key_of
from jesloo.design.goals.goal import Emulators, Interest
from jesloo.design.goals.population import populate
from jesloo.space.distributions import FURTHEST_SCORE
from jesloo.space.domain import normal_scores, unit_on_host
from jesloo.study.analysis.paths import SEQUENCES, sobol_sequences
from jesloo.study.planning.fitter import Fitter
from jesloo.study.records.store import Store

ROUGH = 0.2  # An answer's precision past which more runs are advised.
POPULATION = 2048
CLUSTERS = 12
# Each cluster gets a normal of unit variance, which suits a tail, and one of its own shape, which
# suits an island. The rest of the mixture is the inputs' own normal, and the domain's wider one.
BROAD_SHARE = 0.1
INFLATION = 1.5
RIDGE = 1e-3  # Of a cluster's mean variance, so that its covariance has full rank.


class Weighted(NamedTuple):
    """Each row's mean of `weights * f(unit)` estimates that of `f` over the feasible inputs."""

    unit: Floats
    """`(SEQUENCES * rows, d)`."""
    weights: Floats
    """`(SEQUENCES, rows)`."""


def emulators_for(fitter: Fitter, interest: Interest) -> Emulators:
    return tuple(map(fitter.emulator, interest.outputs))


def population_of(fitter: Fitter, interest: Interest, seed: int) -> Floats:
    """The normal scores of points that follow the inputs' density times the interest."""
    emulators = emulators_for(fitter, interest)
    with fitter.computing():
        arguments = (key_of(seed), POPULATION, fitter.store.scope.contains, compiled)
        return np.asarray(populate(fitter.store.domain, interest, emulators, *arguments).scores)


def weighted_around(
    store: Store, population: Floats, rows: int, rng: np.random.Generator
) -> Weighted:
    """`rows` is a power of two."""
    dimension, spread = population.shape[1], np.asarray(store.domain.spread)
    shares, centres, roots = _mixture(population, spread, rng)
    # A component takes a stretch of each sequence, which is evenly spread in itself.
    ends = np.rint(np.cumsum(shares) * rows).astype(int)
    counts, scores = np.diff(ends, prepend=0), np.empty((SEQUENCES, rows, dimension))
    normals = normal_scores(sobol_sequences(dimension, rows, rng))
    for end, count, centre, root in zip(ends, counts, centres, roots, strict=True):
        scores[:, end - count : end] = centre + normals[:, end - count : end] @ root.T
    flat = scores.reshape(-1, dimension)
    logs = [
        np.log(count / rows) + _log_normal(flat, centre, root)
        for count, centre, root in zip(counts, centres, roots, strict=True)
        if count
    ]
    weights = np.exp(-np.sum(flat**2, axis=1) / 2 - logsumexp(logs, axis=0))
    weights *= np.all(np.abs(flat) <= FURTHEST_SCORE, axis=1)
    unit = store.space.runnable(unit_on_host(store.domain, flat))
    if store.region is None:
        return Weighted(unit, weights.reshape(SEQUENCES, rows))
    weights = (weights * store.region.contains(unit)).reshape(SEQUENCES, rows)
    return Weighted(unit, weights / _feasible_shares(store, rows, rng)[:, None])


def _mixture(
    population: Floats, spread: Floats, rng: np.random.Generator
) -> tuple[Floats, list[Floats], list[Floats]]:
    """Each component's share and centre, and a root of its covariance."""
    identity = np.eye(len(spread))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Of empty clusters.
        labels = scipy.cluster.vq.kmeans2(population, CLUSTERS, minit="points", rng=rng)[1]
    shares, centres = [BROAD_SHARE / 2] * 2, [np.zeros(len(spread))] * 2
    roots = [identity, np.diag(spread)]
    for label in np.unique(labels):
        members = population[labels == label]
        covariance = INFLATION * np.atleast_2d(np.cov(members.T, bias=True))
        ridge = RIDGE * np.trace(covariance) / len(spread) or RIDGE
        shares += [(1 - BROAD_SHARE) / 2 * len(members) / len(population)] * 2
        centres += [members.mean(axis=0)] * 2
        roots += [identity, np.linalg.cholesky(covariance + ridge * identity)]
    return np.array(shares), centres, roots


def _log_normal(points: Floats, centre: Floats, root: Floats) -> Floats:
    """A normal log density, without the constant that all share."""
    whitened = (points - centre) @ np.linalg.inv(root).T
    return np.asarray(-np.sum(whitened**2, axis=1) / 2 - np.sum(np.log(np.diag(root))))


def _feasible_shares(store: Store, rows: int, rng: np.random.Generator) -> Floats:
    """For each sequence, its own estimate of the region's probability."""
    domain, region = store.domain, store.region
    assert region is not None
    spread, shares = np.asarray(domain.spread), []
    for scores in spread * normal_scores(sobol_sequences(len(spread), rows, rng)):
        inside = region.contains(unit_on_host(domain, scores))
        shares.append(np.mean(np.exp(domain.log_weight(scores)) * inside))
    return np.where(np.array(shares) > 0, shares, np.mean(shares))
