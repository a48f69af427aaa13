"""One site's records in a database that other sites may share."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from datetime import datetime, timedelta
from typing import Any, TypeVar

from sqlalchemy import ColumnElement, Connection, Select, Table, delete, select, tuple_
from sqlalchemy.dialects import postgresql, sqlite

from storage import tables
from storage.database import Database
from storage.records import NetworkRecord, OrderRecord, Record, StateRecord, Timed

RENEWALS_KEPT = timedelta(days=7)
_PAGE_ROWS = 2000
_PLAN_PAGE_ROWS = 50
_Record = TypeVar("_Record", bound=Record)
_Timed = TypeVar("_Timed", bound=Timed)


def insert_into(connection: Connection, table: Table) -> postgresql.Insert | sqlite.Insert:
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


class Store:
    """Reads and writes one site's records."""

    def __init__(self, database: Database, site: str) -> None:
        self.database = database
        self.site = site

    def write(self, records: Iterable[Record], term: int | None = None) -> bool:
        """All or nothing. Returns False, and leaves the state alone, if another daemon has begun a later `term`."""
        with self.database.transaction() as connection:
            in_command = term is None or term == self._term(connection)
            rows: dict[Table, list[dict[str, Any]]] = {}
            for record in records if in_command else _without_effect(records):
                row = {field.name: getattr(record, field.name) for field in fields(record)}
                rows.setdefault(tables.TABLE_OF[type(record)], []).append({"site": self.site, **row})
            for table, batch in rows.items():
                insert = insert_into(connection, table)
                if table is tables.states:
                    replacing = insert.on_conflict_do_update(
                        index_elements=["site", "key"], set_={"data": insert.excluded.data}
                    )
                    connection.execute(replacing, batch)
                else:
                    connection.execute(insert.on_conflict_do_nothing(), batch)
        return in_command

    def _term(self, connection: Connection) -> int | None:
        # The lock makes a takeover wait for this write, so the new daemon reads all that the old one acknowledged.
        query = select(tables.seats.c.term).where(tables.seats.c.site == self.site).with_for_update(read=True)
        return connection.scalar(query)

    def states(self) -> dict[str, Any]:
        return {record.key: record.data for record in self.read(StateRecord)}

    def network(self, digest: str) -> NetworkRecord | None:
        return next(self.read(NetworkRecord, digest=digest), None)

    def read(
        self, kind: type[_Record], since: datetime | None = None, until: datetime | None = None, **equal: Any
    ) -> Iterator[_Record]:
        """Oldest first. It reads a page at a time, so a slow reader holds neither memory nor locks."""
        table = tables.TABLE_OF[kind]
        key = [column for column in table.primary_key if column.name != "site"]
        size = _PLAN_PAGE_ROWS if table is tables.plans else _PAGE_ROWS
        query = page = self._query(kind, since, until, equal).order_by(*key).limit(size)
        while True:
            records = self._fetch(kind, page)
            yield from records
            if len(records) < size:
                return
            page = query.where(tuple_(*key) > tuple(getattr(records[-1], column.name) for column in key))

    def latest(
        self,
        kind: type[_Timed],
        count: int,
        since: datetime | None = None,
        until: datetime | None = None,
        **equal: Any,
    ) -> list[_Timed]:
        """The newest records, oldest first."""
        newest_first = [column.desc() for column in tables.TABLE_OF[kind].primary_key]
        return self._fetch(kind, self._query(kind, since, until, equal).order_by(*newest_first).limit(count))[::-1]

    def _query(
        self, kind: type[Any], since: datetime | None, until: datetime | None, equal: dict[str, Any]
    ) -> Select[Any]:
        table = tables.TABLE_OF[kind]
        query = select(*(table.c[field.name] for field in fields(kind)))
        query = query.where(*(table.c[name] == value for name, value in {"site": self.site, **equal}.items()))
        if since is not None:
            query = query.where(table.c.time >= since)
        if until is not None:
            query = query.where(table.c.time <= until)
        return query

    def _fetch(self, kind: type[_Record], query: Select[Any]) -> list[_Record]:
        with self.database.transaction() as connection:
            return [kind(*row) for row in connection.execute(query)]

    def prune(self, now: datetime, retention: timedelta) -> bool:
        """Deletes a slice of what is too old, so that no lock is held for long. Returns whether there may be more."""
        oldest, commands = now - retention, tables.commands
        timed = [table for table in tables.TABLE_OF.values() if "time" in table.c]
        more = [self._delete_oldest(table, table.c.time < oldest) for table in timed]
        more.append(
            self._delete_oldest(commands, commands.c.renewal.is_(True) & (commands.c.time < now - RENEWALS_KEPT))
        )
        return any(more)

    def _delete_oldest(self, table: Table, too_old: ColumnElement[bool]) -> bool:
        chosen = too_old & (table.c.site == self.site)
        with self.database.transaction() as connection:
            edge = connection.scalar(
                select(table.c.time).where(chosen).order_by(table.c.time).offset(_PAGE_ROWS).limit(1)
            )
            connection.execute(delete(table).where(chosen if edge is None else chosen & (table.c.time <= edge)))
        return edge is not None


def _without_effect(records: Iterable[Record]) -> Iterator[Record]:
    """What a former leader may still write: the record of what it did."""
    for record in records:
        if isinstance(record, OrderRecord) and record.accepted:
            yield replace(
                record, accepted=False, message="Not acknowledged: another daemon took over before it was stored."
            )
        elif not isinstance(record, StateRecord):
            yield record
