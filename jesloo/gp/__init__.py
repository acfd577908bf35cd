"""Gaussian processes on the unit cube: kernels, conditioning, LOO, fitting and the emulator."""
