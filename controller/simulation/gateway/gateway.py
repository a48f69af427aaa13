"""The plant on a broker, as a telemetry gateway would put it there."""

import logging
import queue
import time
from collections.abc import Iterable
from contextlib import suppress
from datetime import timedelta

from controller.control.inputs import DemandForecast
from controller.errors import InputError
from controller.mqtt.codec import Measurement
from controller.mqtt.connection import Broker, Connection, Message
from controller.mqtt.topics import Topics
from controller.simulation.gateway.codec import Wiring
from controller.simulation.plant.instruments import Sensors
from controller.simulation.plant.plant import Plant
from controller.timing import Pace, SiteClock

log = logging.getLogger(__name__)

REPORT_EVERY = timedelta(seconds=10)
_LEAST_REPORT_WALL_S = 0.1
_PAUSE_WALL_S = 0.05
_LEASE_WALL_S = 6
_MOST_WAITING = 10_000
_LONGEST_STRIDE_S = 6 * 3600  # after a leap of the clock, the plant catches up in strides, and can be stopped between


class Gateway:
    """Open its `connection`, then call `turn` again and again from one thread."""

    def __init__(self, plant: Plant, broker: Broker, clock: SiteClock, report_every: timedelta = REPORT_EVERY) -> None:
        site = plant.world.site
        self._plant, self._clock, self._sensors = plant, clock, Sensors(plant)
        self._wiring = Wiring(site, Pace(clock.speed).seconds(site.settings.control.lease, _LEASE_WALL_S))
        self._report_wall_s = max(clock.wall_s(report_every.total_seconds()), _LEAST_REPORT_WALL_S)
        self._report_at = 0.0
        self._reported: object = None
        self._leased: set[str] = set()
        self._inbox: queue.Queue[Message] = queue.Queue(_MOST_WAITING)
        self._poll = Message(Topics(site.prefix)("poll"), b"", False)
        self.commands = self.refused = self.lapses = 0
        self.connection = Connection(
            broker,
            "plant",
            [self._poll.topic, *self._wiring.command_topics],
            self._hear,
            on_connect=lambda: self._hear(self._poll),
        )

    def _hear(self, message: Message) -> None:
        with suppress(queue.Full):
            self._inbox.put_nowait(message)

    def turn(self, latest_s: int) -> None:
        """Waits a moment for messages, brings the plant up to the clock, obeys and reports."""
        plant, heard = self._plant, []
        with suppress(queue.Empty):
            heard.append(self._inbox.get(timeout=_PAUSE_WALL_S))
            while len(heard) < _MOST_WAITING:
                heard.append(self._inbox.get_nowait())
        now_s = int((self._clock.now() - plant.world.start).total_seconds())
        plant.advance(min(now_s, latest_s, plant.time_s + _LONGEST_STRIDE_S))
        self._note_leases()
        for message in heard:
            if message.topic != self._poll.topic and message.payload:
                self._obey(message)
        self._note_leases()
        self._publish(self._sensors.arrivals())
        states = self._sensors.discrete_states()
        if time.monotonic() >= self._report_at or any(message.topic == self._poll.topic for message in heard):
            self._report_at = time.monotonic() + self._report_wall_s
            self._publish(self._sensors.read())
        elif states != self._reported:
            self._publish(self._sensors.states())
        self._reported = states

    def _obey(self, message: Message) -> None:
        plant = self._plant
        try:
            if message.retained:
                raise InputError(f"{message.topic}: it is retained.")
            if not plant.obey(self._wiring.lease(message, plant.world.time(plant.time_s))):
                raise InputError(f"{message.topic}: it has expired, or its seq is not above the last.")
            self.commands += 1
        except InputError as error:
            self.refused += 1
            log.warning("A command is ignored. %s", error)

    def _note_leases(self) -> None:
        leased = set(filter(self._plant.is_leased, self._plant.world.site.links))
        for link in sorted(leased ^ self._leased):
            log.info("%s is under %s", link, "a lease" if link in leased else "local control")
        self.lapses += len(self._leased - leased)
        self._leased = leased

    def _publish(self, news: Iterable[Measurement | DemandForecast]) -> None:
        for topic, payload in self._wiring.encode(news, self._plant.world.time(self._plant.time_s)):
            self.connection.publish(topic, payload)
