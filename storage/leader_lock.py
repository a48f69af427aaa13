"""The leader lock: a row that daemons acquire by compare-and-swap, or a lock on an SQLite file."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sqlalchemy import select, update

from storage.errors import StorageError
from storage.store import Store, insert_into
from storage.tables import seats

_HANDOVER_S = 2.0  # time for a daemon that is stopping to release it


@dataclass(frozen=True)
class LeaderLease:
    """The leader's row. It holds no time, as clocks disagree: the leader is dead once `beat` stops rising."""

    holder: str | None
    term: int  # rises with each new holder
    beat: int


def read(store: Store) -> LeaderLease:
    with store.database.transaction() as connection:
        query = select(seats.c.holder, seats.c.term, seats.c.beat).where(seats.c.site == store.site)
        if connection.execute(query).first() is None:
            connection.execute(
                insert_into(connection, seats).values(site=store.site, term=0, beat=0).on_conflict_do_nothing()
            )
        return LeaderLease(*connection.execute(query).one())


def acquire(store: Store, seen: LeaderLease, holder: str) -> bool:
    """Begins the term after the one seen, unless the row has changed since."""
    return _change(store, seen.term, seats.c.beat == seen.beat, holder=holder, term=seen.term + 1)


def renew(store: Store, term: int) -> bool:
    return _change(store, term, beat=seats.c.beat + 1)


def release(store: Store, term: int) -> None:
    _change(store, term, holder=None)


def _change(store: Store, in_term: int, *conditions: Any, **values: Any) -> bool:
    with store.database.transaction() as connection:
        change = update(seats).where(seats.c.site == store.site, seats.c.term == in_term, *conditions).values(values)
        return connection.execute(change).rowcount == 1


@contextmanager
def sole_use(path: Path) -> Iterator[None]:
    """Refuses a second daemon on an SQLite file. The system frees the lock however its holder ends."""
    lock_path = path.with_name(f"{path.name}-lock")
    try:
        lock = sqlite3.connect(lock_path, timeout=_HANDOVER_S, isolation_level=None, check_same_thread=False)
    except sqlite3.Error as error:
        raise StorageError(f"{path}: {error}. Check that its folder exists and may be written.") from None
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                raise StorageError(f"{lock_path}: {error}. Let this user write the file and its folder.") from None
            raise StorageError(
                f"{path} is in use by another Pumphouse daemon. Stop that one, give this one a file of its own, "
                "or use PostgreSQL for a standby or for several sites."
            ) from None
        yield
