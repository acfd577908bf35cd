"""The default emulator: a mixture of co-kriging models, each of every run of every level."""
