import sqlite3
from contextlib import closing, contextmanager

import pytest

from storage import writer as writer_module
from storage.database import Database
from storage.records import OrderRecord, PlanRecord, ReadingRecord, StateRecord
from storage.store import Store
from storage.writer import Writer
from tests.support.records import order, plan, reading
from tests.support.waiting import wait_for

on_sqlite = pytest.mark.parametrize("url", ["sqlite"], indirect=True)
on_postgres = pytest.mark.parametrize("url", ["postgres"], indirect=True)


@contextmanager
def running(store):
    with closing(Writer(store)) as writer:
        writer.start()
        yield writer


@contextmanager
def locked(store):
    with closing(sqlite3.connect(store.database.path, timeout=60)) as other:
        other.execute("BEGIN EXCLUSIVE")
        yield


def test_closing_writes_all_that_waits(store):
    with running(store) as writer:
        writer.put(*map(reading, range(5000)), StateRecord("core", 1), StateRecord("core", 2))
    assert len(list(store.read(ReadingRecord))) == 5000
    assert store.states() == {"core": 2}


def test_an_unfit_record_holds_up_no_other(store):
    with running(store) as writer:
        writer.put(reading(0), reading(1, None), order("a1", "\ud800"), reading(2))
    assert list(store.read(ReadingRecord)) == [reading(0), reading(2)]
    assert writer.dropped == 2


@on_sqlite
def test_orders_are_safe_while_the_file_is_locked_and_reach_it_later(store):
    store.write([StateRecord("core", "old"), StateRecord("learnt", "kept")])
    with locked(store), running(store) as writer:
        ticket = writer.put(order("a1"), plan("p1"), StateRecord("core", "new"))
        wait_for(lambda: writer.is_stored(ticket) and "locked" in writer.problem, "the spool")
    assert not list(store.read(OrderRecord))
    with closing(Writer(store)) as successor:
        assert successor.states() == {"core": "new", "learnt": "kept"}
        successor.start()
    assert (list(store.read(OrderRecord)), list(store.read(PlanRecord))) == ([order("a1")], [plan("p1")])
    assert store.states()["core"] == "new"
    assert not list(store.database.path.parent.glob("*spool*"))


@on_sqlite
def test_buffers_are_bounded_and_readings_never_push_out_an_order(store, monkeypatch):
    monkeypatch.setattr(writer_module, "MAX_ROUTINE", 100)
    with running(store) as writer, locked(store):
        writer.put(order("a1"), *map(reading, range(250)))
        wait_for(lambda: writer.problem, "the write to fail")
        assert writer.waiting <= 101
    assert writer.dropped == 150
    assert list(store.read(ReadingRecord)) == [reading(second) for second in range(150, 250)]
    assert list(store.read(OrderRecord)) == [order("a1")]


def test_records_wait_while_the_disk_is_full(tmp_path):
    def limit(pages):
        with database.transaction() as connection:
            connection.exec_driver_sql(f"PRAGMA max_page_count = {pages}")

    with Database(f"sqlite:///{tmp_path}/full.db") as database:
        database.migrate()
        limit(1)  # SQLite then refuses to grow, as it does on a full disk
        with running(Store(database, "hilltown")) as writer:
            writer.put(*map(reading, range(1000)))
            assert "full" in wait_for(lambda: writer.problem, "the write to fail")
            database.close()  # the limit goes with the connection
            wait_for(lambda: not writer.problem, "the write to succeed")
        assert len(list(Store(database, "hilltown").read(ReadingRecord))) == 1000


@on_postgres
def test_nothing_is_safe_until_the_server_is_back(store, postgres):
    with running(store) as writer:
        postgres.stop()
        try:
            ticket = writer.put(order("a1"), reading(0))
            wait_for(lambda: writer.problem, "the write to fail")
            assert not writer.is_stored(ticket)
        finally:
            postgres.start()
        wait_for(lambda: writer.is_stored(ticket), "the write to succeed")
    assert (list(store.read(OrderRecord)), list(store.read(ReadingRecord))) == ([order("a1")], [reading(0)])
