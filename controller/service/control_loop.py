"""One spell in command of a site: the fast loop, and all that only the active daemon has."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Literal

from controller.control.core import Core
from controller.control.inputs import Trouble
from controller.control.orders import Start
from controller.control.outputs import Alarm, Command
from controller.mqtt.connection import Broker
from controller.service.order_handler import Desk, Submission
from controller.service.planning_loop import Cycle
from controller.service.publisher import Voice
from controller.service.telemetry_receiver import Intake
from controller.site.model import Site
from controller.text import setting_text
from controller.timing import SiteClock
from storage.records import AlarmRecord, CommandRecord, Record, StateRecord
from storage.writer import Writer

log = logging.getLogger(__name__)

FAULT_PATIENCE_S = 3.0  # a broker or a database that is back within this raises no alarm
_STATUS_EVERY_S = 0.5
_POLL_EVERY_S = 10.0  # while a level is missing
_PRUNE_EVERY_S = 600.0
_PAGE_STATE = "saving"


class Duty:
    def __init__(
        self,
        site: Site,
        broker: Broker,
        clock: SiteClock,
        writer: Writer,
        may_command: Callable[[], bool],
        wake: Callable[[], None],
        start: Start = "alone",
    ) -> None:
        """Raises `StorageError` if the last daemon's state cannot be read."""
        self._site, self._clock, self._wake, self.writer = site, clock, wake, writer
        self._began = clock.now(), time.monotonic()
        saved = writer.states()
        self.page_memory = saved.pop(_PAGE_STATE, None)
        self.core = Core(site, clock.now(), saved or None, clock.speed, start)
        self.status, self.plan = self.core.status(clock.now()), self.core.plan  # for other threads to read
        self.commands: Counter[str] = Counter()  # by source
        self.desk = Desk(writer, self._remember)
        self.intake = Intake(site, broker, writer)
        self.voice = Voice(
            site, broker, self.core.mode, clock.speed, may_command, lambda order: self.submit(Submission(order, "mqtt"))
        )
        self.cycle = Cycle(site, clock, writer, wake)
        self._done_at: dict[str, float] = {}
        self._well_at: dict[str, float] = {}
        self._sent: dict[str, tuple[float, str]] = {}
        for part in (writer, self.intake.connection, self.voice.connection):
            part.start()

    @property
    def alive(self) -> bool:
        return self.writer.alive and self.intake.connection.alive and self.voice.connection.alive

    @property
    def connected(self) -> bool:
        return self.voice.connection.connected and self.intake.connection.connected

    def submit(self, submission: Submission) -> None:
        """From any thread."""
        self.desk.submit(submission)
        self._wake()

    def remember_for_page(self, data: object) -> None:
        """From any thread."""
        self.page_memory = data
        self.writer.put(StateRecord(_PAGE_STATE, data))

    def step(self) -> datetime:
        """One turn of the fast loop. It waits for nothing, and gives the time at which it next has work."""
        core, now = self.core, self._clock.now()
        if self.voice.regained():
            core.renew()
        ordered = self.desk.work(core, now)
        self.intake.feed(core, now)
        self.cycle.advance(core, now, poll=lambda: self.voice.poll(now))
        if core.plan is not self.plan:
            self._done_at.pop("status", None)
        if core.plan and self.writer.is_safe(self.cycle.plan_ticket):
            self.voice.plan(core.plan)
        tick = core.tick(now)
        for command in tick.commands:
            self._send(command)
        if tick.replan:
            self.cycle.begin(core, now)
        if tick.save or tick.alarms:
            self._remember(*map(_logged, tick.alarms))
        self._announce(now, changed=ordered or bool(tick.alarms) or any(command.changed for command in tick.commands))
        self._keep_house(now)
        return tick.next_at

    def reload(self, site: Site, broker: Broker) -> None:
        self.core = self.core.reloaded(site, self._clock.now())
        self._site, self.voice.connection.broker = site, broker
        self.intake.reload(site, broker)
        self.cycle.reload(site)
        self._done_at.clear()
        self._remember()

    def close(self) -> None:
        """Leases are left to run, so that a daemon that starts in time carries on without a break."""
        self.intake.connection.close(wait_s=0)
        self.cycle.close()
        self._remember()
        self.writer.close()
        self.desk.answer(self.voice.ack)
        self.voice.close(self.core.mode)
        self.intake.connection.close()

    def _send(self, command: Command) -> None:
        if not self.voice.command(self._site, command):
            return
        self.commands[command.source] += 1
        news = command.changed or self._sent.get(command.link) != (command.speed, command.source)
        self._sent[command.link] = command.speed, command.source
        if news:
            state = setting_text(command.speed)
            log.info("%s %s %s (%s): %s", command.kind.title(), command.link, state, command.source, command.reason)
        same = {name: value for name, value in vars(command).items() if name not in ("kind", "changed")}
        self.writer.put(CommandRecord(**same, renewal=not news))

    def _remember(self, *records: Record) -> int:
        return self.writer.put(*records, *(StateRecord(part, data) for part, data in self.core.unsaved().items()))

    def _announce(self, now: datetime, changed: bool) -> None:
        if changed or self._is_time_for("status", _STATUS_EVERY_S):
            self.status, self.plan = self.core.status(now), self.core.plan
            self.voice.status(self.status, changed)
        self.desk.answer(self.voice.ack)

    def _keep_house(self, now: datetime) -> None:
        listening = self.connected and self.voice.heard
        in_want = "poll" not in self._done_at or any(
            tank.in_service and tank.quality != "good" for tank in self.status.tanks.values()
        )
        if not listening:
            self._done_at.pop("poll", None)
        elif in_want and self._is_time_for("poll", max(self._clock.wall_s(_POLL_EVERY_S), 1)):
            self.voice.poll(now)
        problem = self.voice.connection.problem or self.intake.connection.problem
        self._watch("broker", problem and f"No connection to {self.voice.connection.broker}: {problem}.", now)
        self._watch("storage", self.writer.problem, now)
        if self._is_time_for("prune", _PRUNE_EVERY_S):
            # A clock that leaps ahead must not erase the records.
            steady = self._began[0] + timedelta(seconds=(time.monotonic() - self._began[1]) * self._clock.speed)
            self.writer.prune(min(now, steady), self._site.settings.storage.retention)

    def _watch(self, part: Literal["broker", "storage"], problem: str, now: datetime) -> None:
        if not problem:
            self._well_at[part] = time.monotonic()
        if not problem or time.monotonic() - self._well_at.get(part, self._began[1]) > FAULT_PATIENCE_S:
            self.core.take(Trouble(part, problem or None), now)

    def _is_time_for(self, chore: str, every_s: float) -> bool:
        if time.monotonic() - self._done_at.get(chore, -math.inf) < every_s:
            return False
        self._done_at[chore] = time.monotonic()
        return True


def _logged(alarm: Alarm) -> AlarmRecord:
    if alarm.active:
        log.log(
            logging.ERROR if alarm.severity == "critical" else logging.WARNING, "Alarm %s: %s", alarm.key, alarm.message
        )
    else:
        log.info("Alarm %s has cleared", alarm.key)
    return AlarmRecord(
        alarm.cleared_at or alarm.raised_at, alarm.key, alarm.active, alarm.severity, alarm.asset, alarm.message
    )
