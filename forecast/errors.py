"""The error that users can mend."""


class DataError(Exception):
    """A file or series cannot be used. The message names the file, the place and the mend."""
