"""The operators' orders: the mode, the overrides, and the ids already seen."""

import hashlib
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from controller.control.inputs import ModeOrder, Order, OverrideOrder
from controller.control.outputs import Ack
from controller.control.status import Override
from controller.control.timing import Pace, spoken
from controller.site.model import Site
from controller.site.settings import Mode
from controller.site.values import suggestion

MOST_OVERRIDES = 200
MOST_IDS = 1000
FURTHEST = timedelta(days=366)
_OLDEST_ORDER = timedelta(minutes=5)
_KEPT_EXPIRED = 50  # should the clock have jumped ahead, they hold again when it is put right
_MODE_EFFECTS = {
    "auto": "pumps follow the plan",
    "advisory": "plans are made but no commands are sent, so the pumps return to local control as their leases lapse",
    "off": "no plans are made and no commands are sent, so the pumps return to local control as their leases lapse",
}


class RefusalError(Exception):
    """Says why an order changes nothing."""


@dataclass
class OrderMemory:
    mode: Mode
    file_mode: Mode  # what the site file said when `mode` was last settled
    overrides: list[Override] = field(default_factory=list)  # of two that hold at once, the later wins
    seen: dict[str, tuple[str, str]] = field(default_factory=dict)  # by id: the order's fingerprint, and the answer


def _fingerprint(order: Order) -> str:
    times = (order.start, order.until) if isinstance(order, OverrideOrder) else ()
    gist = (order.link, order.action, order.speed, order.target) if isinstance(order, OverrideOrder) else (order.mode,)
    return hashlib.sha256(ascii((gist, [time and time.timestamp() for time in times])).encode()).hexdigest()[:16]


class OrderBook:
    def __init__(self, site: Site, pace: Pace, memory: OrderMemory | None) -> None:
        self._site, self._pace = site, pace
        file_mode = site.settings.control.mode
        self.memory = memory or OrderMemory(file_mode, file_mode)
        if self.memory.file_mode != file_mode:  # editing the file is an order too, and the later one
            self.memory.mode = self.memory.file_mode = file_mode
        self.memory.overrides = [override for override in self.memory.overrides if override.link in site.scheduled]

    def in_force(self, now: datetime) -> dict[str, Override]:
        return {override.link: override for override in self.memory.overrides if override.holds(now)}

    def pending(self, now: datetime) -> list[Override]:
        """Those in force or booked."""
        return [override for override in self.memory.overrides if override.until > now]

    def earlier_answer(self, order: Order) -> Ack | None:
        if order.id not in self.memory.seen:
            return None
        fingerprint, message = self.memory.seen[order.id]
        if fingerprint == _fingerprint(order):
            return Ack(order.id, True, f"Repeated id; nothing changed. It was answered: {message}", repeated=True)
        return Ack(order.id, False, "This id was already used for another order. Send it with a new id.", repeated=True)

    def accept(self, order: Order, message: str) -> Ack:
        seen = self.memory.seen
        seen[order.id] = _fingerprint(order), message
        if len(seen) > MOST_IDS:
            standing = {override.id for override in self.memory.overrides}
            del seen[next(old for old in seen if old not in standing)]
        return Ack(order.id, True, message)

    def check_delivery(self, order: Order, now: datetime) -> None:
        if order.retained:
            raise RefusalError("This order was retained by the broker, so it may be old. Send it without retain.")
        if not order.id:
            raise RefusalError("An order needs an id.")
        age_s = (now - order.time).total_seconds() if order.time else 0
        if age_s > self._pace.seconds(_OLDEST_ORDER, 30):
            raise RefusalError(f"This order has expired: it was sent {spoken(age_s)} ago. Send it again if it stands.")

    def set_mode(self, order: ModeOrder) -> str:
        self.memory.mode = order.mode
        return f"The mode is {order.mode}: {_MODE_EFFECTS[order.mode]}."

    def check_link(self, link: str) -> None:
        site = self._site
        if link not in site.links:
            raise RefusalError(f"There is no pump or scheduled valve '{link[:80]}'. {suggestion(link, site.scheduled)}")
        if link not in site.scheduled:
            raise RefusalError(f"The site file leaves pump {link} to its local control, so it takes no commands.")

    def release(self, order: OverrideOrder, now: datetime) -> str:
        own = [override for override in self.pending(now) if override.link == order.link]
        ended = [override for override in own if override.id == order.target] if order.target else own
        if order.target and not ended:
            raise RefusalError(f"{order.link} has no override with the id '{order.target[:80]}'.")
        if not order.target and (current := self.in_force(now).get(order.link)):
            ended = [current]
        self.memory.overrides = [override for override in self.memory.overrides if override not in ended]
        words = [f"Released: {self.describe(override)}." for override in ended] or [f"{order.link} had no override."]
        return " ".join(words + [f"Still standing: {self.describe(other)}." for other in own if other not in ended])

    def override_for(self, order: OverrideOrder, now: datetime) -> Override:
        """The override that an order to run or to stop asks for."""
        site = self._site
        if any(time and abs(time - now) > FURTHEST for time in (order.start, order.until)):
            raise RefusalError(f"Give times within {FURTHEST.days} days of now, which is {site.local_text(now)}.")
        start = max(order.start or now, now).astimezone(UTC)
        until = (order.until or start + site.settings.control.override_for).astimezone(UTC)
        if until <= now:
            raise RefusalError(f"This order has expired: it ended at {site.local_text(until)}. Give a later `until`.")
        if until <= start:
            raise RefusalError("This order ends before it begins. Give an `until` later than its `from`.")
        if len(self.pending(now)) >= MOST_OVERRIDES:
            raise RefusalError(f"{MOST_OVERRIDES} overrides already stand. Release some.")
        slowest = site.pumps[order.link].min_speed if order.link in site.pumps else 1.0
        speed = 1.0 if order.speed is None else order.speed
        if order.action == "on" and not slowest <= speed <= 1:
            allowed = f"from {slowest:g} to 1" if slowest < 1 else "of 1, or none"
            raise RefusalError(f"{order.link} cannot run at a speed of {speed:g}. Give a speed {allowed}.")
        setting = speed if order.action == "on" else 0.0
        return Override(order.id, order.link, setting, start, until, order.operator, order.reason, booked=start > now)

    def with_override(self, new: Override, now: datetime) -> list[Override]:
        """An order for now replaces the last such order. A booking gives way only for as long as the two overlap."""
        kept = [old for old in self.memory.overrides if new.booked or old.booked or old.link != new.link]
        expired = [old for old in kept if old.until <= now][-_KEPT_EXPIRED:]
        return sorted([*expired, *(old for old in kept if old.until > now), new], key=lambda each: each.start)

    def place(self, new: Override, warning: str | None, now: datetime) -> str:
        others = [old for old in self.pending(now) if old.link == new.link]
        self.memory.overrides = self.with_override(replace(new, warning=warning), now)
        words = [f"Accepted: {self.describe(new)}."]
        for old in others:
            if old not in self.memory.overrides:
                words.append(f"It replaces: {self.describe(old)}.")
            elif old.start < new.until and new.start < old.until and old.setting != new.setting:
                words.append(f"It overlaps with: {self.describe(old)}. The one that begins later holds while it lasts.")
        if self.memory.mode != "auto":
            words.append(f"The mode is {self.memory.mode}, so no command is sent until it is auto.")
        return " ".join([*words, f"Warning: {warning}."] if warning else words)

    def describe(self, override: Override) -> str:
        site = self._site
        state = "off" if not override.setting else "on" if override.setting == 1 else f"at speed {override.setting:g}"
        since = f" from {site.local_text(override.start)}" if override.booked else ""
        return f"{site.kind(override.link)} {override.link} {state}{since} until {site.local_text(override.until)}"
