"""The audit trail: one line for each stored record, or the full explanation of why a command was sent."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime

from controller.site.model import Site
from controller.text import setting_text
from storage.records import AlarmRecord, CommandRecord, OrderRecord, PlanRecord, ReadingRecord, Timed
from storage.store import Store

_ALARMS_LOOKED_BACK = 5000
_ORDERS_LOOKED_BACK = 1000


@dataclass(frozen=True)
class Event:
    time: datetime
    kind: str
    id: str
    asset: str
    text: str


def event(site: Site, record: Timed) -> Event:
    match record:
        case CommandRecord():
            text = f"{setting_text(record.speed)} ({record.source}): {record.reason}"
            return Event(record.time, "renewal" if record.renewal else "command", str(record.seq), record.link, text)
        case PlanRecord():
            cost = f"{record.cost:,.2f} {site.settings.currency}".strip()
            limits = "keeps every limit" if record.feasible else "breaks a limit"
            text = f"costs {cost} for {record.energy_kwh:,.0f} kWh and {limits}; made for {record.trigger}"
            return Event(record.time, "plan", record.id, "", text)
        case OrderRecord():
            who = f"{record.operator or 'unsigned'} by {record.via}" + (f" ({record.reason})" if record.reason else "")
            text = f"{who}: {'' if record.accepted else 'Refused. '}{record.message}"
            return Event(record.time, "order", record.id or "", record.link or "", text)
        case AlarmRecord():
            text = f"{record.severity}: {record.message}" if record.active else "cleared"
            return Event(record.time, "alarm", record.key, record.asset or "", text)
        case ReadingRecord():
            return Event(record.time, "reading", record.signal, record.asset, f"{record.value:g}")


@dataclass(frozen=True)
class Explanation:
    """A command, and what the daemon knew when it sent it."""

    command: CommandRecord
    first: CommandRecord | None  # the one that it renews
    order: OrderRecord | None  # the override behind it
    plan: PlanRecord | None
    levels: tuple[ReadingRecord, ...]  # the last of each tank
    alarms: tuple[AlarmRecord, ...]  # those that were active


def find_command(store: Store, subject: str, at: datetime | None) -> CommandRecord | None:
    """`subject` is a link, for its last command by that time; or else a command's `seq`."""
    found = store.latest(CommandRecord, 1, until=at, link=subject)
    if not found and subject.isdecimal() and len(subject) < 19:
        found = store.latest(CommandRecord, 1, seq=int(subject))
    return found[0] if found else None


def explain(site: Site, store: Store, command: CommandRecord) -> Explanation:
    then = command.time
    first = store.latest(CommandRecord, 1, until=then, link=command.link, renewal=False) if command.renewal else []
    alarms = {alarm.key: alarm for alarm in store.latest(AlarmRecord, _ALARMS_LOOKED_BACK, until=then)}
    return Explanation(
        command,
        first[0] if first else None,
        next(_overrides(store, command), None),
        next(store.read(PlanRecord, id=command.plan_id), None) if command.plan_id else None,
        tuple(
            last
            for tank in site.tanks
            for last in store.latest(ReadingRecord, 1, until=then, asset=tank, signal="level")
        ),
        tuple(alarm for alarm in alarms.values() if alarm.active),
    )


def _overrides(store: Store, command: CommandRecord) -> Iterator[OrderRecord]:
    """The orders that asked for this at that time, the latest to begin first."""
    if command.source == "override":
        asked = {"link": command.link, "accepted": True, "action": "on" if command.on else "off"}
        orders = store.latest(OrderRecord, _ORDERS_LOOKED_BACK, None, command.time, **asked)
        for order in sorted(orders, key=lambda order: order.start or order.time, reverse=True):
            if (order.start or order.time) <= command.time < (order.until or command.valid_until):
                yield order
