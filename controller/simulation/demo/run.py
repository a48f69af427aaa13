"""Hilltown twice over: once on a broker under the daemon, and once under plain level control."""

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
from controller.simulation.disturbances import Reality
from controller.simulation.gateway.gateway import Gateway
from controller.simulation.plant.plant import Plant
from controller.simulation.results.limit_monitor import Extremes
from controller.simulation.scenario import World
from controller.site.loader import adjusted, load_site
from controller.timing import SiteClock

_FIRST_HOUR = 4  # of the local day, so that the end of the cheap hours comes soon


class Demo:
    def __init__(self, stack: ExitStack, world: World, clock: SiteClock) -> None:
        self.world, self.extremes = world, Extremes(world)
        self.plant = stack.enter_context(Plant(world, watch=lambda stretch, _: self.extremes.add(stretch)))
        self.twin = stack.enter_context(Plant(world))
        self.costs = Costs(world.start, 0.0, 0.0, 0.0)
        self.gateway = Gateway(self.plant, broker_of(world.site), clock)
        stack.enter_context(self.gateway.connection)
        self.daemon = stack.enter_context(Daemon(world.site, clock, open_orders=True, true_costs=lambda: self.costs))

    def turn(self, latest_s: int) -> None:
        plant, twin = self.plant, self.twin
        self.gateway.turn(latest_s)
        twin.advance(plant.time_s)
        share = twin.account.share_to_match(self.world.site.network, twin.levels_m, plant.levels_m)
        self.costs = Costs(self.world.start, plant.account.cost, twin.account.cost, share * twin.account.cost)


@contextmanager
def running_demo(reality: Reality, speed: float, web_port: int, broker_port: int | None) -> Iterator[Demo]:
    """Everything listens on loopback, and the database is deleted at the end."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pumphouse-demo-")))
        broker = stack.enter_context(embedded_broker(broker_port))
        wiring = {"mqtt": {"url": str(broker)}, "web": {"listen": f"{LOOPBACK}:{web_port}"}}
        site = adjusted(load_site(write_town(folder)), wiring)
        clock = SiteClock.reading(datetime.now(site.zone).replace(hour=_FIRST_HOUR, minute=0, second=1), speed)
        start = clock.now().astimezone(UTC).replace(second=0, microsecond=0)
        yield Demo(stack, World(site, start, reality), clock)
