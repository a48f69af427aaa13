import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from controller.control.core import Controller
from controller.planning.evaluation.verify import verify
from controller.service.records.plans import stored_plan
from storage.database import Database
from storage.records import AlarmRecord, CommandRecord, OrderRecord, PlanRecord, ReadingRecord
from storage.store import Store
from tests.support.twin_peaks import peaks


@pytest.fixture
def store(tmp_path):
    with closing(sqlite3.connect(tmp_path / "old.db")) as old:
        old.executescript(Path(__file__).with_name("format_0001.sql").read_text(encoding="utf-8"))
    with Database(f"sqlite:///{tmp_path}/old.db") as database:
        database.migrate()
        yield Store(database, "peaks")


def test_its_records_are_read(store):
    assert [(order.id, order.reason) for order in store.read(OrderRecord)] == [("a1", "flushing a main")]
    assert "unavailable.P2" in {alarm.key for alarm in store.read(AlarmRecord)}
    assert {reading.value for reading in store.read(ReadingRecord, asset="Low")} == {2.5}
    assert {command.source for command in store.read(CommandRecord, link="P1")} == {"plan", "override"}


def test_its_plans_replay_to_their_stored_cost(store):
    record = next(store.read(PlanRecord))
    stored = stored_plan(record, store.network(record.network_digest))
    assert verify(stored.problem, stored.plan.schedule).cost == pytest.approx(record.cost, rel=1e-3)


def test_a_daemon_carries_on_from_its_state(store):
    (last,) = store.latest(CommandRecord, 1)
    core = Controller(peaks(), last.time, store.states())
    commands = {command.link: command for command in core.step(last.time).commands}
    assert (commands["P1"].source, commands["P1"].on) == ("override", True)
    assert commands["P1"].seq > last.seq
    assert "saved_state" not in {alarm.key for alarm in core.status(last.time).alarms}
