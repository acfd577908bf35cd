"""SMT's likelihood gradient, in an equal form that takes a fraction of the time.

SMT spends most of a fit on two triangular solves for each input. The benchmark of several outputs
needs a thousand fits, so it sums over pairs of points instead. The model, the likelihood, the
optimiser and its starts stay SMT's. Running this file compares the two gradients, and their fits.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from harness import nrmse, print_table
from peers import nested_design, smt
from scipy.linalg import lapack
from smt.surrogate_models.krg_based import KrgBased
from smt.surrogate_models.krg_based.likelihood_eval import LikelihoodEvaluator

EVALUATE = LikelihoodEvaluator.evaluate


def evaluate(evaluator: LikelihoodEvaluator, theta: np.ndarray) -> tuple:
    """The optimiser asks for the value and then the gradient at each point, so keep the last."""
    model = evaluator._model
    key = (np.asarray(theta).tobytes(), model.options["nugget"])
    last = getattr(evaluator, "last", None)
    if last is None or last[0] is not model.D or last[1] != key:
        evaluator.last = last = (model.D, key, EVALUATE(evaluator, theta))
    return last[2]


def gradient(model: KrgBased, theta: np.ndarray) -> tuple:
    """`-sum_ab dR_ab (inv(R)_ab - gamma_a gamma_b / sigma^2) / log(10)`."""
    found = model._reduced_likelihood_function(theta)[1]
    if "gamma" not in found:
        return np.zeros(len(theta)), found
    (a, b), gamma, factor = model.ij.T, found["gamma"].ravel(), found["C"]
    variance = (found["sigma2"] + model.options["nugget"]) / model.y_std**2
    weights = lapack.dpotri(factor, lower=True)[0][b, a] - gamma[a] * gamma[b] / variance
    weights *= (factor @ factor.T)[a, b]
    log_slopes = model.D
    if model.options["corr"] == "matern52":
        s = 5**0.5 * np.ravel(theta) * model.D
        log_slopes = 5**0.5 * model.D * s * (1 + s) / (3 + s * (3 + s))
    slopes = 2 / np.log(10) * weights @ log_slopes
    return slopes[:, None] + model._reduced_log_prior(theta, grad=True), found


@contextmanager
def quickly() -> Iterator[None]:
    with (
        patch.object(KrgBased, "_reduced_likelihood_gradient", gradient),
        patch.object(LikelihoodEvaluator, "evaluate", evaluate),
    ):
        yield


def compare(kernel: str) -> list[str]:
    def level(x: np.ndarray, shift: float) -> np.ndarray:
        return np.sin(x @ np.arange(1, 6) / 3) + (1 + shift) * np.abs(x[:, 0] - 0.4)

    xs, points = nested_design((1, 8), 160, 5, 0), np.random.default_rng(0).random((500, 5))
    ys, gaps, own = (
        [level(x, 0.3 * at) for at, x in enumerate(xs)],
        [],
        LikelihoodEvaluator.gradient,
    )

    def both(evaluator: LikelihoodEvaluator, theta: np.ndarray) -> tuple:
        theirs, ours = own(evaluator, theta), gradient(evaluator._model, theta)
        gaps.append(np.abs(theirs[0] - ours[0]).max() / np.abs(theirs[0]).max())
        return theirs

    with patch.object(LikelihoodEvaluator, "gradient", both):
        slow = smt(xs, ys, kernel)(points)[0]
    with quickly():
        quick = smt(xs, ys, kernel)(points)[0]
    errors = (f"{nrmse(level(points, 0.3), mean):.4g}" for mean in (slow, quick))
    return [kernel, f"{np.nanmedian(gaps):.0e}", *errors]


if __name__ == "__main__":
    header = ["Kernel", "Median relative gap in the gradient", "SMT's NRMSE", "With this gradient"]
    print_table(header, map(compare, ("squar_exp", "matern52")))
