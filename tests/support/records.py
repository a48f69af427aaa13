"""Sample records."""

from datetime import UTC, datetime, timedelta

from storage.records import CommandRecord, OrderRecord, PlanRecord, ReadingRecord, pack

NOON = datetime(2030, 6, 1, 12, tzinfo=UTC)


def reading(second, value=3.2):
    return ReadingRecord(NOON + timedelta(seconds=second), "T1", "level", value)


def command(seq, time=NOON, renewal=False):
    return CommandRecord(time, seq, "P1", True, 1.0, "plan", "p1", time + timedelta(minutes=1), "as planned", renewal)


def order(name, reason="seal leak"):
    return OrderRecord(
        NOON, name, "mqtt", True, "Done.", name, "Zoë", reason, "off", "P1", None, NOON + timedelta(hours=2)
    )


def plan(name, time=NOON):
    return PlanRecord(
        time, name, time, "abc", True, 12.5, 100.0, 0.3, "timer", "patterns", pack({"in": 1}), pack({"out": 2})
    )
