"""Seeded days of mixed faults in the demo town. No tank may empty unless it also does under local control.

python -m benchmarks.faults [--runs 100] [--first-seed 0]
"""

import argparse
import sys
from collections import Counter

from tests.support.fault_runs import emptied, fault_run


def lowest_share(world, result):
    tanks, lowest_m = world.site.network.tanks, result.logbook.extremes.lowest_m
    return min((lowest_m[name] - tank.min_m) / tank.range_m for name, tank in tanks.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments, counts = parser.parse_args(), Counter()
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.runs):
        world, controlled, conduct, local = fault_run(seed)
        findings = {
            "a tank emptied under Pumphouse alone": emptied(controlled) - emptied(local),
            "a tank emptied under local control": emptied(local),
            "a plan failed": conduct.failures,
        }
        for name, result in (("Pumphouse", controlled), ("local control", local)):
            findings |= {f"{found.limit} under {name}": True for found in result.logbook.violations}
        counts.update({finding: int(bool(holds)) for finding, holds in findings.items()})
        lowest = f"lowest {lowest_share(world, controlled):4.0%} against {lowest_share(world, local):4.0%}"
        broken = sorted({f"{found.limit}.{found.asset}" for found in controlled.logbook.violations})
        print(f"{seed:4} {lowest}", *world.reality.faults, broken, file=sys.stderr, flush=True)
    for finding, count in sorted(counts.items()):
        print(f"{count} of {arguments.runs} runs: {finding}")
    sys.exit(counts["a tank emptied under Pumphouse alone"] > 0)


if __name__ == "__main__":
    main()
