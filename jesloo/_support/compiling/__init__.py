"""Compile the core for the shell, once on each machine."""
