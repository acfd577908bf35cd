"""One Gaussian process on the unit cube: kernels, conditioning, LOO and fitting."""
