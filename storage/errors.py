"""The errors of the database."""


class StorageError(Exception):
    """The database cannot be used. The message names it, the cause and the fix."""


class UnavailableError(StorageError):
    """The database is locked, full or unreachable. Trying again later may work."""


class UnfitRecordError(StorageError):
    """The database will never take a value, however often it is tried."""
