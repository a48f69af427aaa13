"""What the estimator gains, on networks that run under their own controls.

python -m benchmarks.estimation NETWORK.inp [NETWORK.inp ...]

Every six hours, the levels six hours on are predicted for the pump moves that were really made: once from the raw
readings and the file, and once from the estimate. The first day is left out of the figures.
"""

import sys
import time
from pathlib import Path

import numpy as np

from controller.network.conditions import Conditions, PatternClock
from controller.network.inp.reader import read_network
from controller.network.series import StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from tests.support.recorded_town import Run, at, noisy, wandering

HOURS, AHEAD_HOURS = 7 * 24, 6
CASES = {  # sensor noise in metres, demand noise, demand bias, flow factor
    "exact": (0.0, 0.0, 1.0, 1.0),
    "noisy and worn": (0.05, 0.1, 1.0, 0.9),
    "noisy, worn, demand +15%": (0.05, 0.1, 1.15, 0.9),
}


def predicted_m(run, hour, **conditions):
    start_s, settings = at(hour).timestamp(), run.recorder.log(at(hour + AHEAD_HOURS)).settings
    schedule = {
        pump: StepSeries.of((max(int(t - start_s), 0), on) for t, on in moves) for pump, moves in settings.items()
    }
    known = Conditions(AHEAD_HOURS * 3600, PatternClock(at(hour), "UTC"), 300, **conditions)
    with ExtendedPeriodSimulator(run.network, known, schedule) as simulator:
        return simulator.replay(schedule).levels_m[-1]


def measure(network, sensor_sd_m, demand_sd, bias, factor):
    random, noise, read_m = np.random.default_rng(0), noisy(sensor_sd_m), {}

    def sensor(tank, hours, level_m):
        read_m[tank] = noise(tank, hours, level_m)
        return read_m[tank]

    def demand(zone, hours, lps):
        return bias * lps * wandering(len(lps), 4, random, demand_sd)

    run, errors_m = Run(HOURS, network, demand, dict.fromkeys(network.pumps, factor)), []
    began_s = time.process_time()
    run.until(24, sensor=sensor)
    each_ms = 1000 * (time.process_time() - began_s) / len(run.estimates)
    for hour in range(24, HOURS, AHEAD_HOURS):
        found, raw_m = run.estimates[-1], dict(read_m)
        run.until(hour + AHEAD_HOURS, sensor=sensor)
        now_m, then_m = (np.array([run.level_m(t, h) for t in network.tanks]) for h in (hour, hour + AHEAD_HOURS))
        learnt = {"levels_m": found.levels_m, "demands": found.demands, "flow_factors": found.flow_factors}
        starts_m = [list(levels_m.values()) - now_m for levels_m in (raw_m, found.levels_m)]
        errors_m.append([*starts_m, *(predicted_m(run, hour, **c) - then_m for c in ({"levels_m": raw_m}, learnt))])
    millimetres = " | ".join(f"{1000 * rms:.0f}" for rms in np.sqrt(np.square(errors_m).mean(axis=(0, 2))))
    factors = sorted(set(run.estimates[-1].flow_factors.values())) or "none"
    bursts = {(burst.zone, burst.since) for found in run.estimates for burst in found.bursts}
    return f"{millimetres} | {factors} | {len(bursts)} | {each_ms:.0f}"


def main():
    print("| Network | Case | Start, raw | estimated | 6 h on, raw | estimated (mm RMS) | Flow factors | Bursts | ms |")
    for path in map(Path, sys.argv[1:]):
        for name, case in CASES.items():
            print(f"| {path.stem} | {name} | {measure(read_network(path), *case)} |", flush=True)


if __name__ == "__main__":
    main()
