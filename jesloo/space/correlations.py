"""Rank correlations between inputs, as a Gaussian copula."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from jesloo._support.arrays import Floats
from jesloo._support.checks import finite, suggestion
from jesloo._support.errors import InputError
from jesloo.space.inputs import Input

Correlation = tuple[str, str, float]
"""Two inputs' names, and Spearman's correlation between them."""

LEAST_EIGENVALUE = 1e-8  # Below this, one input is a function of the others.
MOST_SUSPECTS = 8


def correlations_of(given: object, inputs: Sequence[Input]) -> list[Correlation]:
    """Check a user's list, and put it in the order of the inputs."""
    form = 'give two names and a number for each pair, as in [("load", "wind", 0.6)]'
    if not isinstance(given, list | tuple):
        raise InputError(f"correlations is {given!r:.80}; {form}")
    names, found = [entry.name for entry in inputs], dict[tuple[int, int], float]()
    for entry in given:
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            raise InputError(f"correlations has {entry!r:.80}; {form}")
        for name in entry[:2]:
            if name not in names:
                fix = suggestion(str(name), names)
                raise InputError(f"correlations has {name!r}, which is not an input; {fix}")
            if (own := inputs[names.index(name)]).is_fixed or own.choices:
                what = "fixed" if own.is_fixed else "a choice, and so has no order"
                raise InputError(f"correlations has {name}, which is {what}")
        first, second = sorted(map(names.index, entry[:2]))
        subject = f"the correlation of {entry[0]} and {entry[1]}"
        if first == second or (first, second) in found:
            raise InputError(f"{subject} {'is always 1' if first == second else 'is given twice'}")
        if not -1 < (rank := finite(subject, entry[2])) < 1:
            raise InputError(f"{subject} is {rank:g}; use a number above -1 and below 1")
        found[first, second] = rank
    return [(names[a], names[b], rank) for (a, b), rank in sorted(found.items()) if rank]


def mixing_of(correlations: Sequence[Correlation], names: list[str]) -> Floats | None:
    """The Cholesky factor that takes independent normal scores to the copula's.

    Normals with the correlation `2 sin(pi r / 6)` have the rank correlation `r`.
    """
    if not correlations:
        return None
    matrix = np.eye(len(names))
    for first, second, rank in correlations:
        a, b = names.index(first), names.index(second)
        matrix[a, b] = matrix[b, a] = 2 * np.sin(np.pi * rank / 6)
    if np.linalg.eigvalsh(matrix)[0] < LEAST_EIGENVALUE:
        raise InputError(f"the correlations cannot all hold: {_culprit(matrix, names)}")
    return np.asarray(np.linalg.cholesky(matrix), np.float64)


def _culprit(matrix: Floats, names: list[str]) -> str:
    """The pair that the least change would make possible, with the range that the others leave."""
    worst = np.linalg.eigh(matrix)[1][:, 0]
    suspects = sorted(np.argsort(-np.abs(worst))[:MOST_SUSPECTS].tolist())
    fixes = []
    for a, b in combinations(suspects, 2):
        rest = np.delete(np.arange(len(matrix)), [a, b])
        others, cross = matrix[np.ix_(rest, rest)], matrix[np.ix_(rest, [a, b])]
        if np.any(np.linalg.eigvalsh(others) < LEAST_EIGENVALUE):
            continue
        explained = cross.T @ np.linalg.solve(others, cross)
        if np.all((left := 1 - np.diag(explained)) > 0):
            centre, reach = explained[0, 1], np.sqrt(np.prod(left))
            fixes.append((round(abs(matrix[a, b] - centre) - reach, 9), a, b, centre, reach))
    if not fixes:
        strain = np.outer(worst, worst) * (matrix - np.eye(len(matrix)))
        a, b = divmod(int(strain.argmin()), len(matrix))
        return f"that of {names[a]} and {names[b]} conflicts most with the others; weaken it"
    _, a, b, centre, reach = min(fixes)
    rank, low, high = (
        6 / np.pi * np.arcsin(np.array([matrix[a, b], centre - reach, centre + reach]) / 2)
    )
    return (
        f"that of {names[a]} and {names[b]} is {rank:.3g}, but given the others it must be between"
        f" {low:.3g} and {high:.3g}. A pair that is left out has 0"
    )
