"""The error that users can mend."""


class StorageError(Exception):
    """The database cannot be used. The message names it, the cause and the mend."""
