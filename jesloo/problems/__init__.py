"""Test problems. Each level maps a point to a number, as a user's simulator does."""
