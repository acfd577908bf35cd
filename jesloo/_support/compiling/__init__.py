"""Compile the core for the shell: once on each machine, and ahead of need."""
