"""Decides which level readings to believe, and what the level is between and without them."""

import math
from dataclasses import dataclass
from datetime import timedelta

from controller.control.layout import EMPTY
from controller.control.status import Quality
from controller.control.timing import Pace, spoken
from controller.network.model import Tank
from controller.site.assets import TankRules

# Shares of the tank's range.
_OVER_RANGE = 0.1  # a reading may lie this far past the top, and a quarter of it below the floor
_JUMP = 0.05  # a change of this much is always possible, as noise
_SPIKE = 0.2  # one of this much more than is possible raises the alarm at once
_FROZEN = 0.1  # the model has moved this far while the reading has not changed at all
_SMOOTHING = 0.02  # the steadied level never lies further than this from the reading
_DISAGREEMENT = 0.3  # of the range and the model's recent movement together

_RATE_ALLOWANCE = 3  # times the model's fastest change: a burst outruns any demand
_FROZEN_AFTER = timedelta(minutes=15)
_LONGEST_CARRY = timedelta(minutes=15)
_CONFIRM_S = (5.0, 900.0)  # the least and the most time for which a jump has to stand
_CONFIRM_ZERO_S = 300.0  # a sensor without power reads zero
_SMOOTHING_S = 180.0
_MEMORY_S = 6 * 3600.0


@dataclass
class SensorMemory:
    reading_m: float  # the last one believed
    read_s: float
    changed_s: float  # when the believed value last changed
    at_s: float  # the time to which the next three have been carried
    level_m: float  # from the last reading
    steady_m: float  # from the last few minutes' readings
    unfrozen_m: float  # from the last reading that differed
    frozen_s: float | None = None
    unexplained_m: float = 0.0  # fading sums of what the model did not foresee, and of what it did
    moved_m: float = 0.0


@dataclass
class _Jump:
    level_m: float
    since_s: float
    wait_s: float


class LevelSensor:
    def __init__(self, tank: Tank, rules: TankRules, fastest_mps: float, pace: Pace, memory: SensorMemory | None):
        self.tank, self.memory = tank, memory
        self.max_age_s, self._estimate_s = pace.seconds(rules.max_age), rules.estimate_for.total_seconds()
        self._deadband_m = rules.deadband.span_m(tank) if rules.deadband else None
        self._fastest_mps, self._pace = _RATE_ALLOWANCE * fastest_mps, pace
        self._range_m = tank.range_m or 1.0
        self._rate_mps, self._certain = 0.0, False
        self._heard_s: float | None = None
        self._usual_gap_s = 0.0
        self._jump: _Jump | None = None
        self.fault: str | None = None  # what was wrong with the last reading
        self.jumped = False  # a jump has been believed, and no plan has been asked for since

    def read(self, level_m: float, time_s: float, now_s: float) -> bool:
        """Says whether the reading was believed."""
        tank, memory, margin_m = self.tank, self.memory, _OVER_RANGE * self._range_m
        if not -margin_m / 4 <= level_m <= tank.max_m + margin_m:
            self.fault = f"it read {level_m:.4g} m, where the tank is {tank.max_m:.2f} m deep"
        elif time_s > now_s + self._pace.slack_s:
            self.fault = f"its time is {spoken(time_s - now_s)} ahead of this machine's clock"
        elif memory and time_s < memory.read_s:
            return False  # overtaken on the way
        elif now_s - time_s > self.max_age_s + self._estimate_s:
            self.fault = f"its reading was {spoken(now_s - time_s)} old when it came"
        else:
            time_s = min(time_s, now_s)
            believed = self._judge(level_m, time_s, now_s)
            if self._heard_s is not None and (gap_s := time_s - self._heard_s) > 0:
                self._usual_gap_s += (gap_s - self._usual_gap_s) * (0.3 if self._usual_gap_s else 1)
            self._heard_s = time_s
            return believed
        self._jump = None
        return False

    def _judge(self, level_m: float, time_s: float, now_s: float) -> bool:
        if (memory := self.memory) is None:
            self._begin(level_m, time_s, now_s)
            return True
        self._carry(now_s)
        if level_m == memory.reading_m and self._is_frozen(memory, time_s, now_s):
            return False
        since_s = memory.read_s if memory.frozen_s is None else memory.changed_s
        excess_m = abs(level_m - memory.reading_m) - self._possible_m(time_s - since_s)
        if excess_m > 0:
            return self._doubt(level_m, excess_m, time_s, now_s)
        if self.quality(now_s) == "good":
            self._follow(memory, level_m, time_s, now_s)
        else:
            self._begin(level_m, time_s, now_s)
        return True

    def _possible_m(self, elapsed_s: float) -> float:
        return max(_JUMP * self._range_m, 2 * (self._deadband_m or 0)) + self._fastest_mps * max(elapsed_s, 0)

    def _is_frozen(self, memory: SensorMemory, time_s: float, now_s: float) -> bool:
        expected_m = memory.unfrozen_m - memory.reading_m
        is_long = time_s - memory.changed_s >= self._pace.seconds(_FROZEN_AFTER)
        if memory.frozen_s is None:
            if not is_long or abs(expected_m) <= max(_FROZEN * self._range_m, 3 * (self._deadband_m or 0)):
                return False
            memory.frozen_s, memory.level_m, memory.steady_m = now_s, memory.unfrozen_m, memory.unfrozen_m
        self._jump = None
        self.fault = f"it is frozen at {memory.reading_m:.2f} m, though the level should have changed"
        return True

    def _doubt(self, level_m: float, excess_m: float, time_s: float, now_s: float) -> bool:
        """Water cannot move that fast, so the reading has to stand for a few of the sensor's reports."""
        if self._jump and abs(level_m - self._jump.level_m) <= self._possible_m(time_s - (self._heard_s or time_s)):
            self._jump.level_m = level_m
        else:
            wait_s = min(max(2.5 * self._usual_gap_s, _CONFIRM_S[0]), _CONFIRM_S[1])
            self._jump = _Jump(level_m, now_s, max(wait_s, _CONFIRM_ZERO_S * (level_m <= 0)))
        if excess_m > _SPIKE * self._range_m:
            self.fault = f"it jumped to {level_m:.2f} m, faster than the tank can fill or drain"
        return self._confirm(now_s)

    def _confirm(self, now_s: float) -> bool:
        if self._jump is None or now_s - self._jump.since_s < self._jump.wait_s:
            return False
        self._begin(self._jump.level_m, now_s, now_s)
        self.jumped = True
        return True

    def _begin(self, level_m: float, time_s: float, now_s: float) -> None:
        self.memory = SensorMemory(level_m, time_s, time_s, time_s, level_m, level_m, level_m)
        self._jump = self.fault = None
        self._carry(now_s)

    def _follow(self, memory: SensorMemory, level_m: float, time_s: float, now_s: float) -> None:
        gap_s = time_s - memory.read_s
        present_m = level_m + self._certain * self._rate_mps * (now_s - time_s)
        fading = math.exp(-gap_s / _MEMORY_S)
        memory.unexplained_m = fading * memory.unexplained_m + self._certain * (present_m - memory.level_m)
        memory.moved_m = fading * memory.moved_m + abs(self._rate_mps) * gap_s
        lag_m, most_m = (memory.steady_m - present_m) * math.exp(-gap_s / _SMOOTHING_S), _SMOOTHING * self._range_m
        if level_m != memory.reading_m:
            memory.changed_s, memory.unfrozen_m = time_s, present_m
        memory.reading_m, memory.read_s, memory.level_m = level_m, time_s, present_m
        memory.steady_m = present_m + min(max(lag_m, -most_m), most_m)
        self._jump = self.fault = None

    def advance(self, now_s: float) -> None:
        self._carry(now_s)
        self._confirm(now_s)

    def expect(self, inflow_lps: float, certain: bool) -> None:
        """The model's inflow from now on. It is `certain` where the state of every link that matters is known."""
        self._rate_mps = inflow_lps / 1000 / self.tank.area_m2 if math.isfinite(inflow_lps) else 0.0
        self._certain = certain

    def _carry(self, now_s: float) -> None:
        if (memory := self.memory) is None or now_s <= memory.at_s:
            return
        # Over a longer gap the clock has jumped or the process has stood still, and the last rate says nothing.
        is_continuous = now_s - memory.at_s <= self._pace.seconds(_LONGEST_CARRY)
        change_m, memory.at_s = is_continuous * self._rate_mps * (now_s - memory.at_s), now_s
        is_good = self.quality(now_s) == "good"
        if is_good and not self._certain:
            return
        low_m, high_m = min(self.tank.min_m, memory.reading_m), max(self.tank.max_m, memory.reading_m)
        memory.unfrozen_m = min(max(memory.unfrozen_m + change_m, low_m), high_m)
        if is_good and self._deadband_m is not None:  # silence says that the level is still near the reading
            low_m = max(low_m, memory.reading_m - self._deadband_m)
            high_m = min(high_m, memory.reading_m + self._deadband_m)
        memory.level_m = min(max(memory.level_m + change_m, low_m), high_m)
        memory.steady_m = min(max(memory.steady_m + change_m, low_m), high_m)

    def quality(self, now_s: float) -> Quality:
        if (memory := self.memory) is None:
            return "lost"
        if memory.frozen_s is None and now_s - memory.read_s <= self.max_age_s:
            return "good"
        # A tank that really is empty reads the same as a frozen sensor, and no estimate may hide that.
        if memory.frozen_s is not None and memory.reading_m <= self.tank.min_m + EMPTY * self._range_m:
            return "lost"
        return "estimated" if now_s < self.estimate_ends_s else "lost"

    @property
    def estimate_ends_s(self) -> float:
        if (memory := self.memory) is None:
            return -math.inf
        return (memory.read_s + self.max_age_s if memory.frozen_s is None else memory.frozen_s) + self._estimate_s

    @property
    def level_m(self) -> float:
        """The best guess, however poor."""
        return self.memory.level_m if self.memory else self.tank.initial_m

    @property
    def steady_m(self) -> float:
        """With the noise smoothed out, for comparing with limits."""
        return self.memory.steady_m if self.memory else self.tank.initial_m

    @property
    def disagreement(self) -> float:
        """Past 1 or -1, the last hours' readings have run above or below what the model can explain."""
        memory = self.memory
        return memory.unexplained_m / (_DISAGREEMENT * (self._range_m + memory.moved_m)) if memory else 0.0

    def clock_set_back(self, now_s: float) -> None:
        self._jump = self._heard_s = None
        if memory := self.memory:
            # The reading keeps its age, so a dead feed does not come back to life.
            back_s = max(memory.at_s - now_s, 0)
            memory.read_s -= back_s
            memory.changed_s -= back_s
            memory.at_s -= back_s
            if memory.frozen_s is not None:
                memory.frozen_s -= back_s
