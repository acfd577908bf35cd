"""Other libraries' multi-level emulators, set up as the benchmarks describe."""

import warnings

import numpy as np
from scipy.stats import qmc

TOP_SHARE = 0.7
RESTARTS = 3
NOISE = 1e-8
CANDIDATES = 512
REFIT_GROWTH = 1.3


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


def top_level(model, centre: float, scale: float):
    """A function from points to the mean and variance of an Emukit model's top level."""

    def predict(points):
        top = np.full(len(points), model.n_outputs - 1)
        mean, variance = model.predict(np.column_stack([points, top]))
        return centre + scale * mean.ravel(), scale**2 * variance.ravel()

    return predict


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
    """The predictor of `smt-mfk-KERNEL`, `top-only-KERNEL` or `emukit` at the problem's budget.

    With `log-` in front it is fitted to the log of the output, and predicts that.
    """
    simulators, dimension, budget, costs = problem
    if "top-only" in method:
        xs, simulators = [hypercube(int(budget / costs[-1]), dimension, seed)], simulators[-1:]
    else:
        xs = nested_design(costs, budget, dimension, seed)
    ys = outputs(simulators, xs)
    if method.startswith("log-"):
        ys = list(map(np.log, ys))
    if method.endswith("emukit"):
        model, centre, scale = emukit_model(xs, ys, seed)
        model.optimize()
        return top_level(model, centre, scale)
    return smt(xs, ys, method.rpartition("-")[2])


def emukit_adaptive(problem, seed: int):
    """The predictor after Emukit's variance per unit cost has spent the budget.

    It starts from our initial sizes. Each step takes the best of fresh random candidates on every
    level that the budget allows, and the model is refitted each time the spend grows by 30%.
    """
    from emukit.experimental_design.acquisitions import ModelVariance

    simulators, dimension, budget, costs = problem
    sizes = [4 * dimension] + [max(4, dimension + 2)] * (len(costs) - 1)
    xs = [hypercube(size, dimension, seed + 1000 * level) for level, size in enumerate(sizes)]
    xs = [np.vstack(xs[level : level + 2]) for level in range(len(xs))]
    ys, rng = outputs(simulators, xs), np.random.default_rng(seed)
    model, centre, scale = emukit_model(xs, ys, seed)
    spent, fitted = sum(len(x) * cost for x, cost in zip(xs, costs, strict=True)), 0
    while levels := [level for level, cost in enumerate(costs) if spent + cost <= budget]:
        if spent >= REFIT_GROWTH * fitted:
            model.optimize()
            model.n_optimization_restarts, fitted = 1, spent  # Later fits start from this one.
        level = np.repeat(levels, CANDIDATES)
        points = np.column_stack([rng.random((len(level), dimension)), level])
        best = np.argmax(ModelVariance(model).evaluate(points).ravel() / np.take(costs, level))
        y = (float(simulators[level[best]](points[best, :-1])) - centre) / scale
        model.set_data(np.vstack([model.X, points[best]]), np.vstack([model.Y, [y]]))
        spent += costs[level[best]]
    model.optimize()
    return top_level(model, centre, scale)
