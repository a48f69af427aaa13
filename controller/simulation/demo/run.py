"""Runs Hilltown twice: on a broker under the daemon, and under plain level control."""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from controller.monitoring.daemon_view import Costs
from controller.mqtt.credentials import broker_of
from controller.mqtt.embedded_broker import LOOPBACK, embedded_broker
from controller.service.daemon import Daemon
from controller.simulation.demo.files import write_town
from controller.simulation.disturbances import Disturbances
from controller.simulation.gateway.gateway import Gateway
from controller.simulation.plant.plant import Plant
from controller.simulation.results.limit_monitor import LimitMonitor
from controller.simulation.scenario import Scenario
from controller.site.loader import adjusted, load_site
from controller.timing import SiteClock

_FIRST_HOUR = 4  # of the local day, so that the end of the cheap hours comes soon


class Demo:
    def __init__(self, stack: ExitStack, scenario: Scenario, clock: SiteClock) -> None:
        self.scenario, self.limits = scenario, LimitMonitor(scenario)
        self.plant = stack.enter_context(Plant(scenario, on_interval=lambda interval, _: self.limits.add(interval)))
        self.baseline = stack.enter_context(Plant(scenario))
        self.costs = Costs(scenario.start, 0.0, 0.0, 0.0)
        self.gateway = Gateway(self.plant, broker_of(scenario.site), clock)
        stack.enter_context(self.gateway.connection)
        self.daemon = stack.enter_context(Daemon(scenario.site, clock, open_orders=True, true_costs=lambda: self.costs))

    def turn(self, latest_s: int) -> None:
        plant, baseline = self.plant, self.baseline
        self.gateway.turn(latest_s)
        baseline.advance(plant.time_s)
        share = baseline.account.share_to_match(self.scenario.site.network, baseline.levels_m, plant.levels_m)
        self.costs = Costs(
            self.scenario.start, plant.account.cost, baseline.account.cost, share * baseline.account.cost
        )


@contextmanager
def running_demo(disturbances: Disturbances, speed: float, web_port: int, broker_port: int | None) -> Iterator[Demo]:
    """Everything listens on loopback, and the database is deleted at the end."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pumphouse-demo-")))
        broker = stack.enter_context(embedded_broker(broker_port))
        addresses = {"mqtt": {"url": str(broker)}, "web": {"listen": f"{LOOPBACK}:{web_port}"}}
        site = adjusted(load_site(write_town(folder)), addresses)
        clock = SiteClock.reading(datetime.now(site.zone).replace(hour=_FIRST_HOUR, minute=0, second=1), speed)
        start = clock.now().astimezone(UTC).replace(second=0, microsecond=0)
        yield Demo(stack, Scenario(site, start, disturbances), clock)
