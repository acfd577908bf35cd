"""The parts of the ES-LOO criterion: the E-statistic, expected improvement and repulsion."""
