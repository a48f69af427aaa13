"""Carries telemetry from the broker to the core and the database."""

import logging
import math
import time
from datetime import datetime, timedelta

from controller.control.core import Core
from controller.control.inputs import Trouble
from controller.errors import InputError
from controller.mqtt.codec import Decoder, Measurement, Telemetry, signals_in
from controller.mqtt.connection import Broker, Connection, Message
from controller.mqtt.inbound_queue import Mailbox
from controller.site.model import Site
from controller.text import escaped
from storage.records import ReadingRecord
from storage.writer import Writer

log = logging.getLogger(__name__)

_BUSY_S = 0.05  # the longest that telemetry keeps the loop from orders and commands
_COMPLAINTS_PER_MINUTE = 30
_KEEP_CHANGED = timedelta(seconds=1)
_KEEP_UNCHANGED = timedelta(minutes=1)
_FLAGS = ("on", "available", "low", "high")


class Intake:
    """It has a connection of its own, so that no order queues at the broker behind a flood of readings."""

    def __init__(self, site: Site, broker: Broker, writer: Writer) -> None:
        self._dropped = 0
        self._writer = writer
        self._decoder = Decoder(site)
        self.mailbox = Mailbox(self._decoder.knows)
        self.connection = Connection(broker, "telemetry", self._decoder.subscriptions, self.mailbox.put)
        self._kept: dict[tuple[str, str], tuple[datetime, float]] = {}
        self._complaints: set[str] = set()
        self._complaints_since = time.monotonic()

    def reload(self, site: Site, broker: Broker) -> None:
        before, self._decoder = self._decoder, Decoder(site)
        self.mailbox.knows, self.connection.broker = self._decoder.knows, broker
        if self._decoder.subscriptions != before.subscriptions:
            self.connection.close(wait_s=0)
            self.connection = Connection(broker, "telemetry", self._decoder.subscriptions, self.mailbox.put).start()

    def feed(self, core: Core, now: datetime) -> None:
        deadline = time.monotonic() + _BUSY_S
        while time.monotonic() < deadline and (message := self.mailbox.get()):
            for item in self._decoder.decode(message):
                fault = str(item) if isinstance(item, InputError) else self._take(core, item, message, now)
                if fault:
                    self._complain(core, fault, now)
        if self.mailbox.dropped > self._dropped:
            self._dropped = self.mailbox.dropped
            self._complain(
                core, "Telemetry comes faster than it can be read, so the oldest is dropped. Send less.", now
            )

    def _take(self, core: Core, item: Telemetry, message: Message, now: datetime) -> str:
        try:
            core.take(item, now)
        except InputError as error:
            return escaped(f"{message.topic}: {error}")
        if isinstance(item, Measurement) and (item.time or not item.retained):
            self._keep(item, now)
        return ""

    def _keep(self, measurement: Measurement, now: datetime) -> None:
        for asset, signal, value in signals_in(measurement):
            if last := self._kept.get((asset, signal)):
                since = abs(now - last[0])
                if since < _KEEP_UNCHANGED if value == last[1] else (since < _KEEP_CHANGED and signal not in _FLAGS):
                    continue
            if math.isfinite(value):
                self._kept[asset, signal] = now, value
                self._writer.put(ReadingRecord(min(measurement.time or now, now), asset, signal, value))

    def _complain(self, core: Core, fault: str, now: datetime) -> None:
        """A sender that repeats its mistake must not fill the log."""
        core.take(Trouble("bad_message", fault), now)
        if time.monotonic() - self._complaints_since > 60:
            self._complaints, self._complaints_since = set(), time.monotonic()
        if fault not in self._complaints and len(self._complaints) < _COMPLAINTS_PER_MINUTE:
            self._complaints.add(fault)
            log.warning("Ignored a message. %s", fault)
