"""What `pumphouse simulate` saves, with an exact model and with noisy demand and worn pumps.

python -m benchmarks.closed_loop FOLDER [--networks NAME ...] [--plants exact noisy] [--days 14]
"""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

LIMITS = ["--reserve", "0.25", "--max-starts", "4"]
PLANTS = {"exact": [], "noisy": ["--demand-noise", "0.1", "--pump-wear", "0.05"]}
COLUMNS = (
    "Network",
    "Plant",
    "Saving",
    "Against tariff triggers",
    "Drift a day",
    "Most starts",
    "Next hour changed",
    "Plans",
    "Seconds",
    "Limits broken",
)


def simulate(network, flags):
    command = [sys.executable, "-m", "controller", "simulate", str(network), *LIMITS, *flags, "--json"]
    done = subprocess.run(command, stdout=subprocess.PIPE, check=False)
    if done.returncode not in (0, 3):
        sys.exit(done.returncode)
    return json.loads(done.stdout)


def share(value, digits=1):
    return "" if value is None else f"{value:.{digits}%}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--networks", nargs="+", default=["richmond_skeleton", "richmond_pruned_trigger_levels"])
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--days", default="14")
    parser.add_argument("--seed", default="0")
    arguments = parser.parse_args()
    print("|", " | ".join(COLUMNS), "|\n" + "|---" * len(COLUMNS) + "|")
    for name in arguments.networks:
        for plant in arguments.plants:
            began, flags = time.monotonic(), ["--days", arguments.days, "--seed", arguments.seed, *PLANTS[plant]]
            found = simulate(arguments.folder / f"{name}.inp", flags)
            cells = (
                name,
                plant,
                share(found["saving"]),
                share((found["tariff_triggers"] or {}).get("saving")),
                share(found["storage_drift"], 2),
                max(found["most_starts"].values(), default=0),
                share(found["next_hour_changed"]),
                found["plans"],
                round(time.monotonic() - began),
                "; ".join(found["violations"]) or "none",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
