"""Runs of the simulated plant with quick plans: driven by hand, or through seeded days of mixed faults."""

from datetime import UTC, datetime, timedelta

from controller.network.conditions import DAY_S
from controller.simulation.demo.files import SITE_FILE
from controller.simulation.disturbances import Reality
from controller.simulation.experiment import Result, Trial, run_controlled, run_local
from controller.simulation.faults import parse_fault, random_faults
from controller.simulation.plant.plant import Lease, Plant
from controller.simulation.results.recorder import Logbook
from controller.simulation.scenario import World
from controller.site.loader import adjusted, load_site, load_target

START = datetime(2030, 1, 7, tzinfo=UTC)
FAULTS_IN_A_RUN = 4
NOISE = {"demand_noise": 0.1, "sensor_noise": 0.002, "pump_wear": 0.05}
QUICK = {"control": {"mode": "auto", "replan_every": "4h", "time_limit": "0.3s"}}


def hilltown(**tables):
    return adjusted(adjusted(load_site(SITE_FILE), QUICK), tables)


def plain_site(path, reserve="25%"):
    """A site file or a network, with quick plans and the same reserve in every tank."""
    site = adjusted(load_target(path), QUICK)
    return adjusted(site, {"tank": {tank: {"reserve": reserve} for tank in site.tanks}})


def world_with(*faults, site=None, start=START, **differences):
    site = site or hilltown()
    return World(site, start, Reality(faults=tuple(parse_fault(text, site) for text in faults), **differences))


def driven(world, until_s, *orders):
    """A run in which each (time, link, setting) holds until that link's next."""
    logbook = Logbook(world)
    with Plant(world, watch=logbook.add) as plant:
        for seq, (time_s, link, setting) in enumerate(orders):
            plant.advance(time_s)
            plant.obey(Lease(link, setting, world.time(until_s + 1), seq))
        plant.advance(until_s)
        logbook.sample()
        return Result("orders", plant.account, logbook, plant.levels_m)


def broken(result):
    return {(found.limit, found.asset) for found in result.logbook.violations}


def emptied(result):
    return {asset for limit, asset in broken(result) if limit == "tank_empty"}


def fault_world(site, seed, **differences):
    """A day of mixed faults, which begins at an hour set by the seed."""
    reality = Reality(seed=seed, faults=random_faults(site, FAULTS_IN_A_RUN, seed, DAY_S), **NOISE, **differences)
    return World(site, START + timedelta(hours=seed % 24), reality)


def fault_run(site, seed, **differences):
    """That day under Pumphouse and under local control."""
    world = fault_world(site, seed, **differences)
    return Trial(world, *run_controlled(world, DAY_S, lambda _: None), run_local(world, DAY_S), None)
