"""Other libraries' multi-level emulators, set up as the benchmarks describe."""

import warnings

import numpy as np
from scipy.stats import qmc

TOP_SHARE = 0.7
RESTARTS = 3
NOISE = 1e-8


def emukit_model(xs: list, ys: list, seed: int):
    """Emukit's unfitted linear multi-fidelity model, and the outputs' mean and deviation."""
    import GPy
    from emukit.model_wrappers.gpy_model_wrappers import GPyMultiOutputWrapper
    from emukit.multi_fidelity.convert_lists_to_array import convert_xy_lists_to_arrays
    from emukit.multi_fidelity.kernels import LinearMultiFidelityKernel
    from emukit.multi_fidelity.models import GPyLinearMultiFidelityModel

    warnings.simplefilter("ignore", RuntimeWarning)
    np.random.seed(seed)  # noqa: NPY002  GPy draws its restarts from the global generator.
    x, y = convert_xy_lists_to_arrays(xs, [np.reshape(y, (-1, 1)) for y in ys])
    kernel = LinearMultiFidelityKernel([GPy.kern.RBF(xs[0].shape[1], ARD=True) for _ in xs])
    model = GPyLinearMultiFidelityModel(x, (y - y.mean()) / y.std(), kernel, len(xs))
    for likelihood in model.mixed_noise.likelihoods_list:
        likelihood.variance.fix(NOISE)
    wrapper = GPyMultiOutputWrapper(model, len(xs), RESTARTS, verbose_optimization=False)
    return wrapper, y.mean(), y.std()


def emukit_predictor(xs: list, ys: list, seed: int):
    """The fitted model, and a function from points to the top level's mean and variance."""
    model, centre, scale = emukit_model(xs, ys, seed)
    model.optimize()

    def predict(points):
        mean, variance = model.predict(np.column_stack([points, np.full(len(points), len(xs) - 1)]))
        return centre + scale * mean.ravel(), scale**2 * variance.ravel()

    return model, predict


def hypercube(count: int, dimension: int, seed: int) -> np.ndarray:
    return qmc.LatinHypercube(dimension, optimization="random-cd", rng=seed).random(count)


def nested_design(costs, budget: float, dimension: int, seed: int) -> list:
    """Optimised hypercubes, with 70% of the cost on top and the rest shared evenly below.

    Each upper point replaces the nearest point of the level below, which nests them.
    """
    shares = [(1 - TOP_SHARE) / (len(costs) - 1)] * (len(costs) - 1) + [TOP_SHARE]
    xs, left = [], budget
    for level in reversed(range(len(costs))):
        count = int((shares[level] * budget if level else left) / costs[level])
        if not xs:  # Leave enough for each top point's partners.
            count = min(count, int(budget / sum(costs)))
        x = hypercube(max(count, len(xs[0]) if xs else 0), dimension, seed + 1000 * level)
        free = np.ones(len(x), bool)
        for point in xs[0] if xs else []:
            nearest = np.where(free, np.sum((x - point) ** 2, axis=1), np.inf).argmin()
            x[nearest], free[nearest] = point, False
        xs.insert(0, x)
        left -= len(x) * costs[level]
    return xs


def outputs(simulators, xs: list) -> list:
    return [np.array([float(f(point)) for point in x]) for f, x in zip(simulators, xs, strict=True)]


def smt(xs: list, ys: list, kernel: str):
    """SMT's kriging for one level, and its MFK for more."""
    from smt.applications.mfk import MFK
    from smt.surrogate_models import KRG

    model = (MFK if len(xs) > 1 else KRG)(corr=kernel, print_global=False)
    for level, (x, y) in enumerate(zip(xs[:-1], ys[:-1], strict=True)):
        model.set_training_values(x, y, name=level)
    model.set_training_values(xs[-1], ys[-1])
    with warnings.catch_warnings(action="ignore"):
        model.train()
    return lambda x: (model.predict_values(x).ravel(), model.predict_variances(x).ravel())


def one_shot(method: str, problem, seed: int):
    """The predictor of `smt-mfk-KERNEL`, `top-only-KERNEL` or `emukit` at the problem's budget."""
    simulators, dimension, budget, costs = problem
    if method.startswith("top-only"):
        xs, simulators = [hypercube(int(budget / costs[-1]), dimension, seed)], simulators[-1:]
    else:
        xs = nested_design(costs, budget, dimension, seed)
    ys = outputs(simulators, xs)
    if method == "emukit":
        return emukit_predictor(xs, ys, seed)[1]
    return smt(xs, ys, method.rpartition("-")[2])
