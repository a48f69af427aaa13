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
from controller.simulation.gateway.codec import GatewayCodec
from controller.simulation.plant.instruments import Instruments
from controller.simulation.plant.plant import Plant
from controller.timing import SiteClock, TimeScale

log = logging.getLogger(__name__)

REPORT_EVERY = timedelta(seconds=10)
_LEAST_REPORT_WALL_S = 0.1
_PAUSE_WALL_S = 0.05
_LEASE_WALL_S = 6
_MOST_WAITING = 10_000
_LONGEST_STEP_S = 6 * 3600  # after a clock jump, the plant catches up in such steps, and can be stopped between


class Gateway:
    """The simulated plant's gateway. Open its `connection`, then call `turn` repeatedly from one thread."""

    def __init__(self, plant: Plant, broker: Broker, clock: SiteClock, report_every: timedelta = REPORT_EVERY) -> None:
        site = plant.scenario.site
        self._plant, self._clock, self._sensors = plant, clock, Instruments(plant)
        self._codec = GatewayCodec(site, TimeScale(clock.speed).seconds(site.settings.control.lease, _LEASE_WALL_S))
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
            [self._poll.topic, *self._codec.command_topics],
            self._on_message,
            on_connect=lambda: self._on_message(self._poll),
        )

    def _on_message(self, message: Message) -> None:
        with suppress(queue.Full):
            self._inbox.put_nowait(message)

    def turn(self, latest_s: int) -> None:
        """Waits a moment for messages, brings the plant up to the clock, obeys and reports."""
        plant, received = self._plant, []
        with suppress(queue.Empty):
            received.append(self._inbox.get(timeout=_PAUSE_WALL_S))
            while len(received) < _MOST_WAITING:
                received.append(self._inbox.get_nowait())
        now_s = int((self._clock.now() - plant.scenario.start).total_seconds())
        plant.advance(min(now_s, latest_s, plant.time_s + _LONGEST_STEP_S))
        self._note_leases()
        for message in received:
            if message.topic != self._poll.topic and message.payload:
                self._obey(message)
        self._note_leases()
        self._publish(self._sensors.arrivals())
        states = self._sensors.discrete_states()
        if time.monotonic() >= self._report_at or any(message.topic == self._poll.topic for message in received):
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
            if not plant.obey(self._codec.lease(message, plant.scenario.time(plant.time_s))):
                raise InputError(f"{message.topic}: it has expired, or its seq is not above the last.")
            self.commands += 1
        except InputError as error:
            self.refused += 1
            log.warning("A command is ignored. %s", error)

    def _note_leases(self) -> None:
        leased = set(filter(self._plant.is_leased, self._plant.scenario.site.links))
        for link in sorted(leased ^ self._leased):
            log.info("%s is under %s", link, "a lease" if link in leased else "local control")
        self.lapses += len(self._leased - leased)
        self._leased = leased

    def _publish(self, inputs: Iterable[Measurement | DemandForecast]) -> None:
        for topic, payload in self._codec.encode(inputs, self._plant.scenario.time(self._plant.time_s)):
            self.connection.publish(topic, payload)
