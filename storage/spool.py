"""A second SQLite file, which takes what must not be lost while the first is locked."""

from collections.abc import Iterable
from itertools import islice
from pathlib import Path
from typing import Any

from storage.database import Database
from storage.errors import UnavailableError
from storage.records import Record
from storage.store import Store
from storage.tables import TABLE_OF

MAX_SPOOL_BYTES = 2**30
_COPIED_AT_ONCE = 50


class Spool:
    """The spool file. It exists only while it holds records, which are newer than all in the main file."""

    def __init__(self, main: Store, main_path: Path) -> None:
        self._main = main
        self._path = main_path.with_name(f"{main_path.name}-spool")
        self._store = Store(Database(f"sqlite:///{self._path}"), main.site)
        self._migrated = False

    def write(self, records: Iterable[Record]) -> bool:
        if self._path.exists() and self._path.stat().st_size > MAX_SPOOL_BYTES:
            raise UnavailableError(f"{self._path} is full.")
        return self._opened().write(records)

    def states(self) -> dict[str, Any]:
        return self._opened().states() if self._path.exists() else {}

    def drain(self) -> None:
        """Moves everything to the main file. After a failure part of the way, it is safe to do again."""
        if not self._path.exists():
            return
        for kind in TABLE_OF:
            records = self._opened().read(kind)
            while batch := list(islice(records, _COPIED_AT_ONCE)):
                self._main.write(batch)
        self.close()
        self._migrated = False
        self._path.unlink()

    def close(self) -> None:
        self._store.database.close()

    def _opened(self) -> Store:
        if not self._migrated:
            self._store.database.migrate()
            self._migrated = True
        return self._store
