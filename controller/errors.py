"""The error that users can mend."""


class InputError(Exception):
    """Bad input. The message names the file or topic, the place and the mend."""
