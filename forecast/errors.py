"""The error for a bad file or series."""


class DataError(Exception):
    """A file or series cannot be used. The message names the file, the place and the fix."""
