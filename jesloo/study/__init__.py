"""The shell around the pure core: the user's units, runs, configs and simulators."""
