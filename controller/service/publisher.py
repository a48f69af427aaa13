"""All that the daemon in command says on the broker, on the connection that also brings its orders."""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from importlib.metadata import version

from controller.control.outputs import Command
from controller.control.status import Status
from controller.mpc.request import PlanInForce
from controller.mqtt.codec import encode_command
from controller.mqtt.connection import Broker, Connection, Message
from controller.mqtt.payloads import Ack, Poll
from controller.mqtt.retained_payloads import AlarmBulletin, OfflineBulletin, PlanBulletin, StatusBulletin
from controller.mqtt.topics import Topics
from controller.site.model import Site
from controller.site.settings.root import Mode

STATUS_EVERY_S = 5.0
_MOST_FOUND_ALARMS = 10_000


class Voice:
    """It keeps the broker's retained messages true, and says nothing while `may_speak` is false."""

    def __init__(
        self,
        site: Site,
        broker: Broker,
        mode: Mode,
        clock_speed: float,
        may_speak: Callable[[], bool],
        on_order: Callable[[Message], None],
    ) -> None:
        self._topics = topics = Topics(site.prefix)
        self._may_speak, self._on_order = may_speak, on_order
        self._about = {
            "online": True,
            "clock_speed": clock_speed,
            "version": version("pumphouse"),
            "host": socket.gethostname(),
        }
        self._fresh = threading.Event()  # the broker may have forgotten all that we told it
        self._was_heard = False
        self._found_alarms: deque[str] = deque(maxlen=_MOST_FOUND_ALARMS)
        self._told_alarms: dict[str, datetime] = {}
        self._told_plan: str | None = None
        self._status_due_at = 0.0
        self.connection = Connection(
            broker,
            "commands",
            [topics(name) for name in ("override/set", "mode/set", "status", "alarm/+")],
            self._hear,
            on_connect=self._fresh.set,
            will=self._farewell(mode),
            reveal_retained=True,
        )

    @property
    def heard(self) -> bool:
        return self.connection.connected and self._may_speak()

    def regained(self) -> bool:
        """True once after each spell in which messages were dropped."""
        was_heard, self._was_heard = self._was_heard and not self._fresh.is_set(), self.heard
        if was_heard or not self._was_heard:
            return False
        self._fresh.clear()
        self._told_alarms, self._told_plan, self._status_due_at = {}, None, 0.0
        return True

    def command(self, site: Site, command: Command) -> bool:
        """At most once and never retained: a broker holds no such message for a gateway that is away."""
        return self._say(*encode_command(site, command), qos=0)

    def poll(self, now: datetime) -> None:
        self._say(self._topics("poll"), Poll(time=now).encode(), qos=0)

    def ack(self, ack: Ack) -> bool:
        return self._say(self._topics("override/ack"), ack.encode())

    def plan(self, plan: PlanInForce) -> None:
        if plan.id != self._told_plan and self.heard:
            self._say(self._topics("plan"), PlanBulletin.in_force(plan).encode(), retain=True)
            self._told_plan, self._status_due_at = plan.id, 0.0

    def status(self, status: Status, changed: bool) -> None:
        if not self.heard:
            return
        self._alarms(status)
        if changed or time.monotonic() >= self._status_due_at:
            self._status_due_at = time.monotonic() + STATUS_EVERY_S
            self.connection.will = self._farewell(status.mode)
            self._say(self._topics("status"), self.bulletin(status).encode(), retain=True)

    def bulletin(self, status: Status) -> StatusBulletin:
        return StatusBulletin.model_validate(vars(status) | self._about | {"sent_at": datetime.now(UTC)})

    def close(self, mode: Mode) -> None:
        self._say(*self._farewell(mode), retain=True)
        self.connection.close()

    def _alarms(self, status: Status) -> None:
        standing = {self._topics.alarm(alarm.key): alarm for alarm in status.alarms}
        found = {self._found_alarms.popleft() for _ in range(len(self._found_alarms))}
        for topic in {*found, *self._told_alarms} - standing.keys():
            self._say(topic, b"", retain=True)
        for topic, alarm in standing.items():
            if self._told_alarms.get(topic) != alarm.raised_at:
                self._say(topic, AlarmBulletin.model_validate(alarm).encode(), retain=True)
        self._told_alarms = {topic: alarm.raised_at for topic, alarm in standing.items()}

    def _farewell(self, mode: Mode) -> tuple[str, bytes]:
        return self._topics("status"), OfflineBulletin(online=False, mode=mode).encode()

    def _say(self, topic: str, payload: bytes, qos: int = 1, retain: bool = False) -> bool:
        return self._may_speak() and self.connection.publish(topic, payload, qos=qos, retain=retain)

    def _hear(self, message: Message) -> None:
        if not message.payload:
            return
        if message.topic == self._topics("status"):
            if message.payload.startswith(b'{"online":false'):  # the late will of a daemon that we replaced
                self._status_due_at = 0.0
        elif message.topic.startswith(self._topics("alarm/")):
            self._found_alarms.append(message.topic)
        else:
            self._on_order(message)
