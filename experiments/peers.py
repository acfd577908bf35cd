"""Other libraries' multi-level emulators, set up as the benchmarks describe."""

import warnings

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

TOP_SHARE = 0.7
RESTARTS = 3
NOISE = 1e-8
CANDIDATES = 512
REFIT_GROWTH = 1.3
PYAPPROX_REFITS = (0.5, 0.75, 1.0)  # Shares of the budget.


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


def botorch(xs: list, ys: list, seed: int):
    """BoTorch's multi-fidelity model of a nested design.

    It has no factor between levels, so each is first regressed onto the top at their shared points.
    """
    import torch
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskMultiFidelityGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def at_fidelity(x, fidelity: float):
        return torch.tensor(np.column_stack([x, np.full(len(x), fidelity)]))

    def aligned(x, y):
        shared = y[cdist(xs[-1], x).argmin(axis=1)]
        return np.polyval(np.polyfit(shared, ys[-1], 1), y) if np.ptp(shared) else y

    torch.manual_seed(seed)
    x = torch.vstack(list(map(at_fidelity, xs, np.linspace(0, 1, len(xs)))))
    y = torch.tensor(np.concatenate(list(map(aligned, xs, ys))))[:, None]
    with warnings.catch_warnings(action="ignore"):
        noise = torch.full_like(y, 1e-6 * float(y.var()))  # The least that it takes.
        model = SingleTaskMultiFidelityGP(x, y, noise, data_fidelities=[-1], linear_truncated=False)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))

    def predict(points):
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            found = model.posterior(at_fidelity(points, 1.0)[:, None])
            return found.mean.numpy().ravel(), found.variance.numpy().ravel()

    return predict


def one_shot(method: str, problem, seed: int):
    """The predictor of `smt-mfk-KERNEL`, `top-only-KERNEL`, `emukit` or `botorch` at the budget."""
    simulators, dimension, budget, costs = problem
    if "top-only" in method:
        xs, simulators = [hypercube(int(budget / costs[-1]), dimension, seed)], simulators[-1:]
    else:
        xs = nested_design(costs, budget, dimension, seed)
    ys = outputs(simulators, xs)
    if method == "emukit":
        model, centre, scale = emukit_model(xs, ys, seed)
        model.optimize()
        return top_level(model, centre, scale)
    return botorch(xs, ys, seed) if method == "botorch" else smt(xs, ys, method.rpartition("-")[2])


def pyapprox(kernel: str, problem, seed: int):
    """The predictor after PyApprox's cost-aware sampler has followed half the budget on hypercubes.

    Each level is standardised on that first half. Each fit starts from the last, and takes
    L-BFGS-B with PyTorch's gradients: the default optimiser's finite differences take minutes.
    """
    import torch
    from pyapprox.optimization.minimize.scipy.lbfgsb import LBFGSBOptimizer
    from pyapprox.surrogates.gaussianprocess.adaptive.multioutput_ivar_sampler import (
        MultiOutputIVARSampler,
    )
    from pyapprox.surrogates.gaussianprocess.fitters import MultiOutputGPMaximumLikelihoodFitter
    from pyapprox.util.backends.numpy import NumpyBkd
    from pyapprox.util.backends.torch import TorchBkd

    (simulators, dimension, budget, costs), backend = problem, NumpyBkd()
    xs = nested_design(costs, PYAPPROX_REFITS[0] * budget, dimension, seed)
    ys, rng = outputs(simulators, xs), np.random.default_rng(seed)
    units = [(y.mean(), y.std() or 1.0) for y in ys]
    torch.set_default_dtype(torch.float64)
    fitter = MultiOutputGPMaximumLikelihoodFitter(TorchBkd(), LBFGSBOptimizer(maxiter=200))
    for_sampling = _pyapprox_model(kernel, len(costs), dimension, backend)

    def affordable(limit: float) -> np.ndarray:
        return np.dot(list(map(len, xs)), costs) + np.array(costs) <= limit

    def spend_on(levels: np.ndarray, limit: float) -> None:
        """Pick among fresh candidates, for as long as each of these levels is affordable."""
        candidates = [
            np.vstack([x, rng.random((CANDIDATES * is_open, dimension))]).T
            for x, is_open in zip(xs, levels, strict=True)
        ]
        sampler = MultiOutputIVARSampler(candidates, np.array(costs, float), backend, 1e-6, 2048)
        sampler.set_kernel(for_sampling.kernel())
        starts = np.cumsum([0, *(each.shape[1] for each in candidates)])
        sampler.set_initial_pivots(
            [int(start) + at for start, x in zip(starts, xs, strict=False) for at in range(len(x))]
        )
        while np.array_equal(affordable(limit), levels):
            for level, x in enumerate(sampler.select_samples(1)):
                xs[level] = np.vstack([xs[level], x.T])
                ys[level] = np.append(ys[level], [float(simulators[level](at)) for at in x.T])

    for share in PYAPPROX_REFITS:
        while share > PYAPPROX_REFITS[0] and (levels := affordable(share * budget)).any():
            spend_on(levels, share * budget)
        standard = [((y - mean) / sd)[None] for y, (mean, sd) in zip(ys, units, strict=True)]
        data = [torch.tensor(x.T) for x in xs], list(map(torch.tensor, standard))
        model = _pyapprox_model(kernel, len(costs), dimension, fitter.bkd())
        model.hyp_list().set_active_values(
            torch.tensor(for_sampling.hyp_list().get_active_values())
        )
        model = fitter.fit(model, *data).surrogate()
        learnt = model.hyp_list().get_active_values().detach().numpy()
        for_sampling.hyp_list().set_active_values(learnt)

    def predict(points):
        asked = list(map(torch.tensor, [points[:0].T] * (len(costs) - 1) + [points.T]))
        mean, sd = (at[-1].detach().numpy().ravel() for at in model.predict_with_uncertainty(asked))
        return units[-1][0] + units[-1][1] * mean, (units[-1][1] * sd) ** 2

    return predict


def _pyapprox_model(kernel: str, levels: int, dimension: int, backend):
    """Its multilevel GP, with a variance and length scales for each level, and a constant rho."""
    from pyapprox.surrogates.gaussianprocess.multioutput import MultiOutputGP
    from pyapprox.surrogates.kernels import matern, scalings
    from pyapprox.surrogates.kernels.multioutput import MultiLevelKernel

    kind = matern.Matern52Kernel if kernel == "matern52" else matern.SquaredExponentialKernel
    kernels = [
        scalings.PolynomialScalingKernel([0.3 if level else 1.0], (1e-3, 30), backend, dimension)
        * kind(np.ones(dimension), (0.02, 50), dimension, backend)
        for level in range(levels)
    ]
    rho = [
        scalings.PolynomialScalingFunction([1.0], (-3, 3), backend, dimension) for _ in kernels[1:]
    ]
    return MultiOutputGP(MultiLevelKernel(kernels, rho), nugget=1e-6)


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
