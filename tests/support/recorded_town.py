"""Runs a town under level controls in EPANET, and gives the estimator what its sensors would have reported."""

import copy
import json
from datetime import UTC, datetime, timedelta

import numpy as np

from controller.estimation.estimator import estimate
from controller.estimation.interface import EstimationInput
from controller.estimation.measurement_log import MeasurementRecorder
from controller.network.conditions import Conditions, Demand, PatternClock, file_demand_lps
from controller.network.inp.reader import parse_network
from controller.network.series import StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.network.topology import demand_zones, stations
from tests.support.twin_peaks import TEXT

START = datetime(2027, 3, 1, tzinfo=UTC)
_TRIGGERS = "[CONTROLS]\n" + "".join(
    f"LINK {pump} OPEN IF NODE Low BELOW {on}\nLINK {pump} CLOSED IF NODE Low ABOVE {off}\n"
    for pump, on, off in (("P1", 2.0, 3.2), ("P2", 1.2, 2.0))
)
TOWN_TEXT = TEXT.replace("[CONTROLS]\n", _TRIGGERS)
TOWN = parse_network(TOWN_TEXT, "peaks.inp")


def at(hours):
    return START + timedelta(hours=hours)


class Run:
    """`demand(zone, hours, file_lps)` gives the true demand, and `sensor(tank, hours, level_m)` a reading or None.

    `gauge(name, hours, flow_lps)` gives what a pump's or a zone's flow meter reads, and `claimed(pump, hours, on)` the
    state that a pump reports.
    """

    def __init__(self, hours, network=TOWN, demand=lambda zone, hours, lps: lps, flow_factors=None):
        self.network, clock, horizon_s = network, PatternClock(START, "UTC"), hours * 3600 + 900
        edges_s, self.demand_lps, zones = np.arange(0, horizon_s + 1, 900), {}, demand_zones(network)
        for zone, junctions in zones.items():
            flows_lps = demand(
                zone, edges_s[:-1] / 3600, file_demand_lps(network, junctions, clock, horizon_s).means(edges_s)
            )
            self.demand_lps[zone] = StepSeries.of(zip(edges_s[:-1].tolist(), flows_lps.tolist(), strict=True))
        demands = tuple(Demand(zones[zone], series) for zone, series in self.demand_lps.items())
        conditions = Conditions(horizon_s, clock, 60, demands=demands, flow_factors=flow_factors or {})
        with ExtendedPeriodSimulator(network, conditions, ()) as simulator:
            self._trace = simulator.replay({})
        self.recorder, self.learnt, self.estimates, self._row, self._trusted_m = MeasurementRecorder(), {}, [], 0, {}
        self.gauge, self.claimed = (lambda name, hours, flow_lps: flow_lps), (lambda pump, hours, on: on)

    def level_m(self, tank, hours):
        column = list(self.network.tanks).index(tank)
        return float(np.interp(hours * 3600, self._trace.times_s, self._trace.levels_m[:, column]))

    def until(
        self, hours, every=1, sensor=lambda tank, hours, level_m: level_m, trusts=True, signals=("states",), **fields
    ):
        """Estimates on the way, and returns the last estimate."""
        trace = self._trace
        while (time_s := int(trace.times_s[self._row])) <= hours * 3600:
            self._report(time_s, sensor, signals)
            if time_s % (every * 3600) == 0 or time_s == hours * 3600:
                now = at(time_s / 3600)
                trusted_m = {t: r for t, r in self._trusted_m.items() if trusts and now - r[0] < timedelta(minutes=20)}
                request = EstimationInput(
                    self.network,
                    PatternClock(now, "UTC"),
                    86400,
                    self.recorder.log(now),
                    self.learnt,
                    trusted_m,
                    **fields,
                )
                self.estimates.append(estimate(request))
                self.learnt = json.loads(json.dumps(self.estimates[-1].learnt, allow_nan=False))
            self._row += 1
        return self.estimates[-1]

    def _report(self, time_s, sensor, signals):
        now = at(time_s / 3600)
        for pump, flow_lps in zip(self.network.pumps, self._trace.flow_lps[self._row].tolist(), strict=True):
            is_on = self.claimed(pump, time_s / 3600, flow_lps > 0)
            self.recorder.setting(pump, now, float(is_on) if "states" in signals else None)
            if "flows" in signals:
                self.recorder.pump_flow(pump, now, self.gauge(pump, time_s / 3600, flow_lps))
        if time_s % 60 == 0:
            for zone, series in self.demand_lps.items() if "meters" in signals else ():
                self.recorder.metered(zone, now, self.gauge(zone, time_s / 3600, series.at(time_s)))
            for tank, level_m in zip(self.network.tanks, self._trace.levels_m[self._row].tolist(), strict=True):
                if (read_m := sensor(tank, time_s / 3600, level_m)) is not None:
                    self.recorder.level(tank, now, read_m)
                    self._trusted_m[tank] = now, read_m

    def branch(self):
        """A copy that goes on by itself."""
        return copy.deepcopy(self, {id(shared): shared for shared in (self.network, self._trace, *self.estimates)})

    def history_lps(self, zone):
        """The zone's learnt demand, by hours since the start."""
        first = int(START.timestamp()) // 3600
        return {int(hour) - first: lps for hour, lps in self.learnt["zones"][zone]["demand_lps"].items()}

    def factors(self):
        """As they are stored: the demand factors by zone, and the flow factors by each station's first pump."""
        names = [*self.learnt["zones"], *(pumps[0] for pumps in stations(self.network))]
        return dict(zip(names, self.learnt["belief"]["mean"], strict=False))

    def restart(self):
        """Only what was learnt survives."""
        self.recorder, self._trusted_m = MeasurementRecorder(), {}


def noisy(sd_m, seed=0):
    random = np.random.default_rng(seed)
    return lambda tank, hours, level_m: level_m + sd_m * random.normal()


def wandering(count, steps_an_hour, random, sd=0.1, memory_h=3.0):
    """Factors about 1 that stay correlated for some hours."""
    left, values = np.exp(-1 / steps_an_hour / memory_h), [random.normal()]
    for shock in random.normal(size=count - 1):
        values.append(left * values[-1] + np.sqrt(1 - left**2) * shock)
    return 1 + sd * np.array(values)
