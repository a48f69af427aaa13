"""The daemon as the web server sees it. Nothing here waits for the control loop."""

import json
import queue
from collections.abc import Iterable
from dataclasses import replace
from datetime import datetime
from typing import Any, Protocol

from controller.control import outputs
from controller.monitoring.daemon_view import DaemonSnapshot
from controller.mqtt.connection import Message
from controller.mqtt.payloads import AckPayload
from controller.mqtt.retained_payloads import PlanPayload
from controller.service.control_loop import ControlLoop
from controller.service.order_handler import Submission
from controller.site.model import Site
from controller.timing import SiteClock
from storage.records import ReadingRecord
from storage.store import Store

_ANSWER_WITHIN_S = 5.0


class _Daemon(Protocol):
    site: Site
    clock: SiteClock
    control_loop: ControlLoop | None
    store: Store

    @property
    def healthy(self) -> bool: ...

    @property
    def not_ready(self) -> str | None: ...


class WebAdapter:
    def __init__(self, daemon: _Daemon) -> None:
        self._daemon = daemon

    def snapshot(self) -> DaemonSnapshot:
        daemon, control_loop = self._daemon, self._daemon.control_loop
        bare = DaemonSnapshot(daemon.site, daemon.clock.now(), daemon.clock.speed, daemon.healthy, daemon.not_ready)
        if control_loop is None:
            return bare
        return replace(
            bare,
            status=control_loop.status,
            plan=control_loop.plan,
            commands=dict(control_loop.commands),
            solves=dict(control_loop.planning_loop.solves),
            records_waiting=control_loop.writer.waiting,
        )

    def status_payload(self) -> bytes:
        if control_loop := self._daemon.control_loop:
            return control_loop.publisher.status_payload(control_loop.status).encode()
        return json.dumps({"online": False, "mode": None, "standby": True}).encode()

    def plan_payload(self) -> bytes | None:
        control_loop = self._daemon.control_loop
        return PlanPayload.in_force(plan).encode() if control_loop and (plan := control_loop.plan) else None

    def override(self, payload: bytes) -> outputs.Ack | None:
        control_loop = self._daemon.control_loop
        if control_loop is None:
            return outputs.Ack("", False, "This daemon is on standby. Give the order to the one in command.")
        answers: queue.SimpleQueue[AckPayload] = queue.SimpleQueue()
        control_loop.submit(Submission(Message("override/set", payload, retained=False), "web", answers.put))
        try:
            ack = answers.get(timeout=_ANSWER_WITHIN_S)
        except queue.Empty:
            return None
        return outputs.Ack(ack.id or "", ack.accepted, ack.message)

    def readings(self, since: datetime) -> Iterable[ReadingRecord]:
        return self._daemon.store.read(ReadingRecord, since)

    def recall(self) -> Any:
        control_loop = self._daemon.control_loop
        return control_loop.page_memory if control_loop else None

    def remember(self, data: Any) -> None:
        if control_loop := self._daemon.control_loop:
            control_loop.remember_for_page(data)
