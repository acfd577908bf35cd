"""The error for a mistake that the user can mend."""


class InputError(ValueError):
    """A mistake in an argument, a config or a simulator. The message names the cause."""
