"""Tests whether a pump really started or stopped, by whether its tank's level turned."""

from dataclasses import dataclass

from controller.control.validation.tank_monitor import TankMonitor

LONGEST_S = 3600
_SHORTEST_S = 900
# Shares of the tank's range.
_LEAST_GAP = 0.03  # between the levels that the two states would give
_LEAST_MOVE = 0.005  # a reading that has moved less may be stuck
_NEAR = 0.3  # of the gap: the reading has to be this close to one of the two
_MODEL_ERROR = 0.15  # of the tank's other flows
_STRICT = 3  # times the usual clearance from that error


@dataclass
class ResponseTest:
    """Compares the reading's change since a command with the model's, for the pump running and for it stopped."""

    monitor: TankMonitor
    since_s: float
    first_m: float
    before_mps: float  # the balance's error before the command, as from a burst
    at_s: float
    is_strict: bool  # nothing else is against the pump, so the level alone would take it out of use
    running_m: float = 0.0
    stopped_m: float = 0.0
    error_m: float = 0.0

    def advance(self, running_mps: float, stopped_mps: float, now_s: float) -> None:
        seconds, terms, self.at_s = max(now_s - self.at_s, 0), self.monitor.expected.terms, now_s
        self.running_m += running_mps * seconds
        self.stopped_m += stopped_mps * seconds
        unsure_mps = terms.demand + terms.metered_demand + terms.outflow + abs(terms.exchange)
        self.error_m += (_MODEL_ERROR * unsure_mps + terms.coupling + terms.unreported + abs(self.before_mps)) * seconds

    def verdict(self, now_s: float) -> bool | None:
        """Whether the pump delivers; None while the level does not tell."""
        sensor = self.monitor.sensor
        range_m, gap_m = sensor.tank.range_m, self.running_m - self.stopped_m
        if not sensor.memory or now_s - self.since_s < _SHORTEST_S or sensor.memory.read_s < self.since_s + _SHORTEST_S:
            return None
        change_m = (sensor.flatline.smoothed_m or sensor.memory.reading_m) - self.first_m
        if gap_m < max(_LEAST_GAP * range_m, self.error_m / _NEAR) or abs(change_m) < _LEAST_MOVE * range_m:
            return None
        if now_s - sensor.memory.read_s > (now_s - self.since_s) / 10:
            return None
        for is_running, expected_m in ((True, self.running_m), (False, self.stopped_m)):
            if abs(change_m - expected_m) <= _NEAR * gap_m and change_m * expected_m > expected_m**2 / 3:
                return None if self.is_strict and gap_m < _STRICT * self.error_m / _NEAR else is_running
        return None
