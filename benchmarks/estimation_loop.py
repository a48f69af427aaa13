"""`simulate` with and without the estimator, on an exact plant and on a noisy, worn one.

python benchmarks/estimation_loop.py NETWORK.inp [further flags of simulate]
"""

import json
import subprocess
import sys

COMMON = ["--days", "3", "--reserve", "0.25", "--max-starts", "4", "--json"]
PLANTS = {"exact": [], "noisy and worn": ["--demand-noise", "0.1", "--sensor-noise", "0.01", "--pump-wear", "0.1"]}


def main():
    for plant, flags in PLANTS.items():
        for choice in ("--no-estimator", "--estimator"):
            command = [sys.executable, "-m", "controller", "simulate", *COMMON, *flags, choice, *sys.argv[1:]]
            done = subprocess.run(command, capture_output=True, text=True, check=False)
            if not done.stdout:
                sys.exit(done.stderr)
            found = json.loads(done.stdout)
            print(f"{plant}, {choice}: saving {found['saving']:.1%}, {found['plans']} plans", flush=True)
            print("  violations:", found["violations"], "lowest levels:", found["lowest_level_m"], flush=True)


if __name__ == "__main__":
    main()
