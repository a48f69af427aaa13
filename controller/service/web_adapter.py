"""The daemon as the web server sees it. Nothing here waits for the control loop."""

import json
import queue
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

from controller.control import outputs
from controller.monitoring.daemon_view import Snapshot
from controller.mqtt.connection import Message
from controller.mqtt.payloads import Ack
from controller.mqtt.retained_payloads import PlanBulletin
from controller.service.order_handler import Submission
from storage.records import ReadingRecord

if TYPE_CHECKING:
    from controller.service.daemon import Daemon

_ANSWER_WITHIN_S = 5.0


class DaemonHost:
    def __init__(self, daemon: "Daemon") -> None:
        self._daemon = daemon

    def snapshot(self) -> Snapshot:
        daemon, duty = self._daemon, self._daemon.duty
        bare = Snapshot(daemon.site, daemon.clock.now(), daemon.clock.speed, daemon.healthy, daemon.not_ready)
        if duty is None:
            return bare
        return replace(
            bare,
            status=duty.status,
            plan=duty.plan,
            commands=dict(duty.commands),
            solves=dict(duty.cycle.solves),
            records_waiting=duty.writer.waiting,
        )

    def status_payload(self) -> bytes:
        if duty := self._daemon.duty:
            return duty.voice.bulletin(duty.status).encode()
        return json.dumps({"online": False, "mode": None, "standby": True}).encode()

    def plan_payload(self) -> bytes | None:
        duty = self._daemon.duty
        return PlanBulletin.in_force(plan).encode() if duty and (plan := duty.plan) else None

    def override(self, payload: bytes) -> outputs.Ack | None:
        duty = self._daemon.duty
        if duty is None:
            return outputs.Ack("", False, "This daemon is on standby. Give the order to the one in command.")
        answers: queue.SimpleQueue[Ack] = queue.SimpleQueue()
        duty.submit(Submission(Message("override/set", payload, retained=False), "web", answers.put))
        try:
            ack = answers.get(timeout=_ANSWER_WITHIN_S)
        except queue.Empty:
            return None
        return outputs.Ack(ack.id or "", ack.accepted, ack.message)

    def readings(self, since: datetime) -> Iterable[ReadingRecord]:
        return self._daemon.store.read(ReadingRecord, since)

    def recall(self) -> Any:
        duty = self._daemon.duty
        return duty.page_memory if duty else None

    def remember(self, data: Any) -> None:
        if duty := self._daemon.duty:
            duty.remember_for_page(data)
