"""Multi-level emulators on the unit cube: the published one, and the default."""
