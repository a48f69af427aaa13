"""The error that users can mend."""


class StorageError(Exception):
    """The database cannot be used. The message names it, the cause and the mend."""


class UnavailableError(StorageError):
    """The database is locked, full or away. Trying again later may work."""


class UnfitRecordError(StorageError):
    """The database will never take a value, however often it is tried."""
