"""Hilltown in closed loop, with quick plans; and its seeded runs of mixed faults."""

from datetime import UTC, datetime, timedelta

from controller.network.conditions import DAY_S
from controller.plant.faults import parse_fault, random_faults
from controller.plant.reality import Reality
from controller.plant.town import SITE_FILE
from controller.plant.trial import run_controlled, run_local
from controller.plant.world import World
from controller.site.loader import adjusted, load_site

START = datetime(2030, 1, 7, tzinfo=UTC)
FAULTS_IN_A_RUN = 4


def hilltown(**tables):
    quick = adjusted(load_site(SITE_FILE), {"control": {"replan_every": "4h", "time_limit": "0.3s"}})
    return adjusted(quick, tables)


def world_with(*faults, site=None, start=START, **differences):
    site = site or hilltown()
    return World(site, start, Reality(faults=tuple(parse_fault(text, site) for text in faults), **differences))


def emptied(result):
    return {found.asset for found in result.logbook.violations if found.limit == "tank_empty"}


def fault_run(seed):
    """A day that begins at an hour set by the seed. Gives the world, our result and conduct, and local control's."""
    site = hilltown()
    reality = Reality(0.1, 0.002, 0.05, seed, random_faults(site, FAULTS_IN_A_RUN, seed, DAY_S))
    world = World(site, START + timedelta(hours=seed % 24), reality)
    return world, *run_controlled(world, DAY_S, lambda _: None), run_local(world, DAY_S)
