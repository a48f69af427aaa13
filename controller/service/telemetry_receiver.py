"""Passes telemetry from the broker to the controller and the database."""

import logging
import math
import time
from datetime import datetime, timedelta

from controller.control.core import Controller
from controller.control.inputs import ServiceFault
from controller.errors import InputError
from controller.mqtt.codec import Decoder, Measurement, Telemetry, signals_in
from controller.mqtt.connection import Broker, Connection, Message
from controller.mqtt.inbound_queue import InboundQueue
from controller.site.model import Site
from controller.text import escaped
from storage.records import ReadingRecord
from storage.writer import Writer

log = logging.getLogger(__name__)

_BUSY_S = 0.05  # the longest that telemetry keeps the loop from orders and commands
_LOGGED_PER_MINUTE = 30
_KEEP_CHANGED = timedelta(seconds=1)
_KEEP_UNCHANGED = timedelta(minutes=1)
_FLAGS = ("on", "available", "low", "high")


class TelemetryReceiver:
    """The telemetry's own connection and queue, so that no order waits at the broker behind a flood of readings."""

    def __init__(self, site: Site, broker: Broker, writer: Writer) -> None:
        self._dropped = 0
        self._writer = writer
        self._decoder = Decoder(site)
        self.inbound = InboundQueue(self._decoder.knows)
        self.connection = Connection(broker, "telemetry", self._decoder.subscriptions, self.inbound.put)
        self._kept: dict[tuple[str, str], tuple[datetime, float]] = {}
        self._logged_faults: set[str] = set()
        self._logged_since = time.monotonic()

    def reload(self, site: Site, broker: Broker) -> None:
        before, self._decoder = self._decoder, Decoder(site)
        self.inbound.knows, self.connection.broker = self._decoder.knows, broker
        if self._decoder.subscriptions != before.subscriptions:
            self.connection.close(wait_s=0)
            self.connection = Connection(broker, "telemetry", self._decoder.subscriptions, self.inbound.put).start()

    def deliver_pending(self, core: Controller, now: datetime) -> None:
        deadline = time.monotonic() + _BUSY_S
        while time.monotonic() < deadline and (message := self.inbound.get()):
            for item in self._decoder.decode(message):
                fault = str(item) if isinstance(item, InputError) else self._take(core, item, message, now)
                if fault:
                    self._report_bad_message(core, fault, now)
        if self.inbound.dropped > self._dropped:
            self._dropped = self.inbound.dropped
            self._report_bad_message(
                core, "Telemetry comes faster than it can be read, so the oldest is dropped. Send less.", now
            )

    def _take(self, core: Controller, item: Telemetry, message: Message, now: datetime) -> str:
        try:
            core.handle(item, now)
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

    def _report_bad_message(self, core: Controller, fault: str, now: datetime) -> None:
        """Raises the `bad_message` alarm, and logs each distinct fault at most once a minute."""
        core.handle(ServiceFault("bad_message", fault), now)
        if time.monotonic() - self._logged_since > 60:
            self._logged_faults, self._logged_since = set(), time.monotonic()
        if fault not in self._logged_faults and len(self._logged_faults) < _LOGGED_PER_MINUTE:
            self._logged_faults.add(fault)
            log.warning("Ignored a message. %s", fault)
