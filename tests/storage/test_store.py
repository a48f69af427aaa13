from dataclasses import replace
from datetime import timedelta
from zoneinfo import ZoneInfo

from storage import leader_lock
from storage.records import (
    AlarmRecord,
    CommandRecord,
    NetworkRecord,
    OrderRecord,
    PlanRecord,
    ReadingRecord,
    StateRecord,
    pack,
    unpack,
)
from storage.store import Store
from tests.support.records import NOON, command, order, plan, reading


def test_every_kind_of_record_comes_back_as_written_and_only_once(store):
    records = [
        reading(0, 1 / 3),
        command(2**52),
        order("a1", "'); DROP TABLE orders; -- %s :name"),
        AlarmRecord(NOON, "tank_low.T1", True, "critical", "T1", "T1 is low"),
        plan("p1"),
        NetworkRecord("abc", "città.inp", pack("[TITLE]\nCittà")),
        StateRecord("core", {"mode": "auto"}),
    ]
    store.write(records)
    store.write(records)
    for record in records:
        assert list(store.read(type(record))) == [record]
    assert unpack(store.network("abc").text) == "[TITLE]\nCittà"


def test_times_in_any_zone_keep_their_moment(store):
    local = NOON.astimezone(ZoneInfo("Asia/Kathmandu"))
    store.write([replace(reading(0), time=local)])
    assert [record.time for record in store.read(ReadingRecord, since=local, until=NOON)] == [NOON]


def test_sites_share_a_database_without_seeing_each_other(store):
    other = Store(store.database, "dale")
    store.write([reading(0, 1.0), StateRecord("core", 1)])
    other.write([reading(0, 2.0), StateRecord("core", 2)])
    other.prune(NOON + timedelta(days=2), timedelta(days=1))
    assert (store.states(), other.states()) == ({"core": 1}, {"core": 2})
    assert (list(store.read(ReadingRecord)), list(other.read(ReadingRecord))) == ([reading(0, 1.0)], [])


def test_reading_goes_on_past_a_page_in_order(store):
    records = [replace(reading(number // 3), asset=f"T{number % 3}") for number in range(4500)]
    store.write(reversed(records))
    assert list(store.read(ReadingRecord)) == records
    assert store.latest(ReadingRecord, 2, until=reading(10).time, asset="T0") == [records[27], records[30]]


def test_pruning_removes_what_is_old_in_slices_and_renewals_sooner(store):
    now, week_ago = NOON + timedelta(days=31), NOON + timedelta(days=20)
    kept = command(1, week_ago), command(3, now, renewal=True)
    store.write([*map(reading, range(4500)), plan("old"), plan("new", now), command(2, week_ago, renewal=True), *kept])
    store.write([StateRecord("core", 1)])
    assert [store.prune(now, timedelta(days=30)) for _ in range(3)] == [True, True, False]
    assert not list(store.read(ReadingRecord))
    assert [record.id for record in store.read(PlanRecord)] == ["new"]
    assert tuple(store.read(CommandRecord)) == kept
    assert store.states() == {"core": 1}


def test_only_one_of_two_daemons_takes_a_seat_and_not_while_it_beats(store):
    empty = leader_lock.read(store)
    assert [leader_lock.acquire(store, empty, name) for name in "ab"] == [True, False]
    seen = leader_lock.read(store)
    assert leader_lock.renew(store, seen.term)
    assert not leader_lock.acquire(store, seen, "b")
    assert leader_lock.acquire(store, leader_lock.read(store), "b")
    assert not leader_lock.renew(store, seen.term)
    leader_lock.release(store, seen.term)
    assert leader_lock.read(store).holder == "b"


def test_a_deposed_daemon_records_what_it_did_but_changes_no_state(store):
    for name in "ab":
        leader_lock.acquire(store, leader_lock.read(store), name)
    assert store.write([StateRecord("core", "new")], term=2)
    assert not store.write([StateRecord("core", "old"), command(1), order("a1")], term=1)
    assert store.states() == {"core": "new"}
    assert list(store.read(CommandRecord)) == [command(1)]
    assert [record.accepted for record in store.read(OrderRecord)] == [False]
