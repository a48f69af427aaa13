"""Hosts the web server on a real decision core and EPANET, with a clock that the test turns."""

import json
from datetime import datetime

from controller.control.inputs import OverrideOrder, TankOrder
from controller.monitoring.daemon_view import DaemonSnapshot
from controller.monitoring.monitor import DaemonMonitor
from tests.support.core_bench import MINUTE, Bench


class BenchHost:
    def __init__(self, site, **levels_m):
        self.bench = Bench(site, **levels_m)
        self.healthy, self.not_ready, self.standby = True, None, False
        self.stored, self.remembered, self.orders = [], None, []
        self.monitor = DaemonMonitor(self)
        self.publish()

    def publish(self):
        self.status = self.bench.core.status(self.bench.now)

    def follow(self, **moves):
        self.bench.follow(**moves)
        self.publish()
        self.monitor.sample()

    def run(self, span, step=5 * MINUTE):
        for _ in range(span // step):
            self.bench.run(step)
            self.publish()
            self.monitor.sample()

    def snapshot(self):
        status, plan = (None, None) if self.standby else (self.status, self.bench.core.plan)
        return DaemonSnapshot(self.bench.site, self.bench.now, 1.0, self.healthy, self.not_ready, status, plan)

    def status_payload(self):
        return json.dumps({"mode": self.status.mode}).encode()

    def plan_payload(self):
        return self.status.plan and json.dumps({"id": self.status.plan.id}).encode()

    def override(self, payload):
        self.orders.append(dict(fields := json.loads(payload)))
        if "until" in fields:
            fields["until"] = datetime.fromisoformat(fields["until"])
        order = TankOrder(**fields) if "tank" in fields else OverrideOrder(link=fields.pop("pump"), **fields)
        ack = self.bench.core.order(order, self.bench.now)
        self.bench.tick()
        self.publish()
        return ack

    def readings(self, since):
        return [reading for reading in self.stored if reading.time >= since]

    def recall(self):
        return self.remembered

    def remember(self, data):
        self.remembered = json.loads(json.dumps(data))
