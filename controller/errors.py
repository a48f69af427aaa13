"""The error for bad input, which the user can fix."""


class InputError(Exception):
    """Bad input. The message names the file or topic, the place and the fix."""
