"""Where to run next: initial designs, strategies, batches and campaigns, as pure functions."""
