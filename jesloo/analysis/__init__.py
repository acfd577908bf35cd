"""Numbers about a fitted emulator."""
