"""A database and a spool that release 202d382 wrote: every stored value comes back."""

import json
import sqlite3
from contextlib import closing
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path

import pytest
from pydantic import TypeAdapter

from controller.control import checkpoint
from controller.control.core import Controller
from controller.estimation.memory import restore, store
from controller.estimation.zones import map_zones
from controller.monitoring.savings import SavingTotals
from controller.planning.evaluation.verify import verify
from controller.planning.serialization import plan_to_json, problem_to_json
from controller.service.records.plans import stored_plan
from storage.database import Database
from storage.records import PlanRecord, unpack
from storage.spool import Spool
from storage.store import Store
from storage.tables import TABLE_OF
from tests.support.twin_peaks import peaks

SITE = peaks(
    control={"time_limit": "0.2s", "horizon": "6h"},
    tariff={"price": 0.15, "peak_price_per_kw": 9, "cap": [{"kw": 60}]},
    source={"Well": {"daily_limit_m3": 5000, "price_per_m3": 0.01}},
    pump={"P1": {"min_speed": 0.8}},
    exclusive=[{"pumps": ["P1", "P2"]}],
)
FILES = {"database_0001.sql": "old.db", "spool_0001.sql": "old.db-spool"}
# Filter states of a level's tests. They are converted, as the last test here shows.
CONVERTED = {"unfrozen_m", "unexplained_m", "moved_m"}


def rows(folder, table):
    """As they are in the two files, by SQL alone."""
    found = []
    for name in FILES.values():
        with closing(sqlite3.connect(folder / name)) as old:
            old.row_factory = sqlite3.Row
            found += map(dict, old.execute(f"SELECT * FROM {table}"))
    return found


@pytest.fixture
def old(tmp_path):
    """The store once the spool has moved to it, and the rows that both held before."""
    for script, name in FILES.items():
        with closing(sqlite3.connect(tmp_path / name)) as file:
            file.executescript(Path(__file__).with_name(script).read_text(encoding="utf-8"))
    before = {table.name: rows(tmp_path, table.name) for table in TABLE_OF.values()}
    with Database(f"sqlite:///{tmp_path}/old.db") as database:
        database.migrate()
        Spool(Store(database, "peaks"), tmp_path / "old.db").drain()
        yield Store(database, "peaks"), before


def lost(stored, restored, path=()):
    """The paths of the stored values that are missing or changed. New keys do not count."""
    if isinstance(stored, dict) and isinstance(restored, dict):
        missing = [(*path, key) for key in stored.keys() - restored.keys()]
        return missing + [
            p for key in stored.keys() & restored.keys() for p in lost(stored[key], restored[key], (*path, key))
        ]
    if isinstance(stored, list) and isinstance(restored, list) and len(stored) == len(restored):
        return [p for index, pair in enumerate(zip(stored, restored, strict=True)) for p in lost(*pair, (*path, index))]
    return [] if stored == restored else [path]


def as_json(value):
    return json.loads(json.dumps(value))


def test_the_comparison_sees_a_renamed_or_changed_value():
    assert sorted(lost({"a": [{"b": 1}], "c": 2}, {"a": [{"renamed": 1}], "c": 3, "new": 4})) == [("a", 0, "b"), ("c",)]


@pytest.mark.parametrize("kind", [kind for kind, table in TABLE_OF.items() if table.name != "states"])
def test_every_row_of_both_files_is_read_with_its_values(old, kind):
    records, before = old[0].read(kind), old[1][TABLE_OF[kind].name]

    def as_stored(value):
        return f"{value.astimezone(UTC):%Y-%m-%d %H:%M:%S.%f}" if isinstance(value, datetime) else value

    read = [{"site": "peaks"} | {key: as_stored(value) for key, value in asdict(each).items()} for each in records]
    assert before and all(any(not lost(row, each) for each in read) for row in before)


def test_every_value_of_the_controllers_state_is_restored(old):
    saved = old[0].states()
    assert saved == {row["key"]: json.loads(row["data"]) for row in old[1]["states"]}, "the spool's are the newer"
    parts, unreadable = checkpoint.restore(saved)
    assert not unreadable and saved.keys() == {"field", "orders", "plan", "feeds", "learnt", "saving"}
    for part in saved.keys() - {"saving"}:
        paths = lost(saved[part]["value"], as_json(checkpoint.dump(part, parts[part])["value"]))
        assert [path for path in paths if path[-1] not in CONVERTED] == []


def test_what_was_learnt_and_saved_is_restored(old):
    saved, account = old[0].states(), TypeAdapter(SavingTotals)
    memory, notices = restore(saved["learnt"]["value"], map_zones(SITE.network, "UTC", {}))
    assert not notices and {path[-1] for path in lost(saved["learnt"]["value"], as_json(store(memory)))} <= {
        "signature"
    }
    assert saved["saving"]["cost"] > 0
    assert not lost(saved["saving"], account.dump_python(account.validate_python(saved["saving"]), mode="json"))


def test_plans_are_restored_and_replay_to_their_stored_cost(old):
    records = list(old[0].read(PlanRecord))
    assert len(records) == 2
    for record in records:
        plan = stored_plan(record, old[0].network(record.network_digest))
        assert not lost(unpack(record.inputs)["problem"], as_json(problem_to_json(plan.problem)))
        assert not lost(unpack(record.result), as_json(plan_to_json(plan.plan)))
        assert verify(plan.problem, plan.plan.schedule).cost == pytest.approx(record.cost, rel=1e-3)


def test_a_daemon_carries_on_from_that_state(old):
    saved = old[0].states()
    field = saved["field"]["value"]
    now = datetime.fromtimestamp(field["time_s"], UTC)
    core = Controller(SITE, now, saved)
    commands, status = {command.link: command for command in core.step(now).commands}, core.status(now)
    assert (commands["P1"].source, commands["P1"].speed) == ("override", 0.9) and commands["P1"].seq > field["seq"]
    assert status.plan.id == saved["plan"]["value"]["id"] and [each.id for each in status.overrides] == ["a1", "a2"]
    assert {alarm.key for alarm in status.alarms} == {alarm["key"] for alarm in field["alarms"]}
    assert status.peak_kw["tariff"] > 0 and status.links["P1"].starts_24h > 0


def test_evidence_against_a_level_is_converted(old):
    saved = old[0].states()
    field = saved["field"]["value"]
    high = field["sensors"]["High"]
    high["unexplained_m"] = 1.4
    field["alarms"].append(
        field["alarms"][0] | {"key": "level_disagrees.High", "kind": "level_disagrees", "asset": "High"}
    )
    now = datetime.fromtimestamp(field["time_s"], UTC)
    (run,) = checkpoint.restore(saved)[0]["field"].sensors["High"].flat_runs
    assert (run.since_s, run.reading_m + run.net_m) == pytest.approx((high["changed_s"], high["unfrozen_m"]))
    raised = {alarm.key: alarm for alarm in Controller(SITE, now, saved).step(now).alarms if alarm.active}
    assert "1.40 m higher" in raised["level_stepped.High"].message and "level_stepped.Low" not in raised
