"""The daemon's endurance, against real processes. It needs Mosquitto and the `test` extra.

python -m benchmarks.service kills|cycles|flood
"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from tests.support import trials
from tests.support.daemons import Gateway
from tests.support.servers import Mosquitto

FULL_COUNTS = {"kills": 100, "cycles": 1000, "flood": 1000}
FLOOD_S = 30


def cycles(*bench, count):
    daemon_mb, solver_mb = zip(*trials.cycles(*bench, count), strict=True)
    tenth = max(count // 10, 1)
    return {
        "cycles": count,
        "daemon_mb_by_tenth": [round(max(daemon_mb[start : start + tenth]), 1) for start in range(0, count, tenth)],
        "solver_peak_mb": round(max(solver_mb), 1),
    }


def flood(*bench, count):
    rate, delays = trials.flood(*bench, rate=count, seconds=FLOOD_S)
    result = {"messages_per_s": round(rate), "orders": len(delays)}
    for name, seconds in zip(("command", "ack"), zip(*delays, strict=True), strict=True):
        result[f"{name}_ms"] = {"median": round(1000 * statistics.median(seconds)), "worst": round(1000 * max(seconds))}
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=FULL_COUNTS)
    parser.add_argument("--count", type=int, help="kills, cycles, or messages a second")
    parser.add_argument("--seed", type=int, default=0, help="for the moments of the kills")
    flags = parser.parse_args()
    count = flags.count or FULL_COUNTS[flags.experiment]
    with tempfile.TemporaryDirectory() as folder, Mosquitto() as mosquitto, Gateway(mosquitto.broker) as gateway:
        bench = Path(folder), mosquitto, gateway
        if flags.experiment == "kills":
            print(json.dumps(trials.kills(*bench, count, flags.seed)))
        else:
            print(json.dumps({"cycles": cycles, "flood": flood}[flags.experiment](*bench, count=count)))


if __name__ == "__main__":
    main()
