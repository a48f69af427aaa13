"""Every alarm in a healthy month with noisy instruments. It exits with 1 if there is any.

python -m benchmarks.false_alarms FOLDER [--networks NAME ...] [--days 30] [--seed 0] [--time-limit 3]
"""

import argparse
import sys
import time
from pathlib import Path

from controller.errors import InputError
from controller.network.conditions import DAY_S
from controller.simulation.disturbances import Disturbances
from controller.simulation.experiment import run_controlled
from controller.simulation.scenario import Scenario
from controller.site.loader import adjusted, load_target
from tests.support.fault_runs import QUICK, START, hilltown

DEMO_TOWN = "hilltown"


def site_of(folder, network):
    """The demo town, or a network with the default reserve; less where a tank starts below that."""
    if network == DEMO_TOWN:
        return hilltown()
    site = adjusted(load_target(folder / f"{network}.inp"), QUICK)
    # A tank that starts below its reserve would raise a true alarm.
    lower = {
        name: {"reserve": f"{50 * (tank.initial_m - tank.min_m) / tank.range_m:.3f}%"}
        for name, tank in site.network.tanks.items()
        if tank.initial_m < site.reserve_m(name, START)
    }
    return adjusted(site, {"tank": lower})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="of the public networks")
    parser.add_argument("--networks", nargs="+", default=[DEMO_TOWN, "anytown_modified_ATM"])
    parser.add_argument("--days", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--sensor-noise", type=float, default=0.002)
    parser.add_argument("--demand-noise", type=float, default=0.05)
    parser.add_argument("--time-limit", type=float, default=3, help="seconds for each plan")
    arguments, alarms = parser.parse_args(), 0
    if not 1 / 24 <= arguments.days <= 366:
        parser.error("--days: give from an hour to 366 days")
    try:
        limit = {"control": {"time_limit": f"{arguments.time_limit}s"}}
        sites = {network: adjusted(site_of(arguments.folder, network), limit) for network in arguments.networks}
    except InputError as error:
        parser.error(str(error))
    disturbances = Disturbances(arguments.demand_noise, arguments.sensor_noise, seed=arguments.seed)
    for network, site in sites.items():
        began, span_s = time.monotonic(), 60 * round(arguments.days * DAY_S / 60)
        result, stats = run_controlled(Scenario(site, START, disturbances, healthy_s=span_s), span_s, lambda _: None)
        took = f"{stats.plans} plans, {time.monotonic() - began:.0f} s"
        print(f"{network}: {len(stats.alarms)} alarms in {arguments.days:g} days ({took})")
        for alarm in stats.alarms:
            print(f"  minute {(alarm.raised_at - START).total_seconds() / 60:.0f}, {alarm.key}: {alarm.message}")
        for violation in result.recorder.violations:
            print(f"  A limit was broken: {violation}")
        sys.stdout.flush()
        alarms += len(stats.alarms)
    sys.exit(alarms > 0)


if __name__ == "__main__":
    main()
