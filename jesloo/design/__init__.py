"""Where to run next: initial designs, strategies, batches and the one step, all pure."""
