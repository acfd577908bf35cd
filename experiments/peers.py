"""Other libraries' multi-level emulators, set up as the benchmarks describe."""

import warnings

import numpy as np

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
