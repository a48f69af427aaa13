"""Validates level readings by range, rate and flatline tests, and propagates the level between them."""

import math
from dataclasses import dataclass, field
from datetime import timedelta
from typing import NamedTuple

from controller.control.status import Quality
from controller.control.validation.flatline import FlatlineTest, FlatRun
from controller.network.model import Tank
from controller.site.influence import EMPTY, PumpTankInfluence
from controller.site.settings.assets import TankRules
from controller.text import format_duration
from controller.timing import TimeScale

# Shares of the tank's range.
_OVER_RANGE = 0.1  # a reading may lie this far past the top, and a quarter of it below the floor
_JUMP = 0.05  # a change of this much is always possible, as noise
_SPIKE = 0.2  # one of this much more than is possible raises the alarm at once
_UNFROZEN = 0.03  # a frozen reading has to move at least this far to be used again
_SMOOTHING = 0.02  # the smoothed level never lies further than this from the reading

_RATE_ALLOWANCE = 3  # times the model's fastest change: a burst is faster than any demand
_FROZEN_AFTER = timedelta(minutes=15)
_LONGEST_PROPAGATION = timedelta(minutes=15)
_CONFIRM_S = (5.0, 900.0)  # the least and the most time for which a jump has to persist
_CONFIRM_ZERO_S = 300.0  # a sensor without power reads zero
_SMOOTHING_S = 180.0


SPIKE_SHARE = _JUMP + _SPIKE  # of the tank's range: an instant change that is a fault


def is_in_range(tank: Tank, level_m: float) -> bool:
    """Whether a level reading is physically possible for the tank."""
    margin_m = _OVER_RANGE * (tank.range_m or 1.0)
    return -margin_m / 4 <= level_m <= tank.max_m + margin_m


@dataclass
class SensorMemory:
    reading_m: float  # the last valid one
    read_s: float
    changed_s: float  # when the valid value last changed
    at_s: float  # the time to which the next two have been carried
    level_m: float  # from the last reading
    steady_m: float  # from the last few minutes' readings
    frozen_s: float | None = None
    flicker_m: float = 0.0  # of a frozen reading
    has_estimate: bool = True  # False where it froze while some pump's state was unknown
    flat_runs: list[FlatRun] = field(default_factory=list)


@dataclass
class _Jump:
    level_m: float
    since_s: float
    wait_s: float


class Restart(NamedTuple):
    """A reading that does not follow on from the last."""

    step_m: float  # 0 after a mere gap
    was_stuck: bool


class LevelValidator:
    """One tank's level transmitter: its last valid reading, its quality, and the estimate that replaces it."""

    def __init__(
        self,
        tank: Tank,
        rules: TankRules,
        influence: PumpTankInfluence,
        time_scale: TimeScale,
        memory: SensorMemory | None,
    ):
        self.tank, self.memory, self.time_scale = tank, memory, time_scale
        self.max_age_s, self._estimate_s = time_scale.seconds(rules.max_age), rules.estimate_for.total_seconds()
        self._deadband_m = rules.deadband.span_m(tank) if rules.deadband else None
        self._fastest_mps = _RATE_ALLOWANCE * influence.fastest_mps[tank.id]
        self._range_m = tank.range_m or 1.0
        self.flatline = FlatlineTest(
            tank,
            self._deadband_m or 0.0,
            influence.top_m[tank.id] is None,
            time_scale.seconds(_FROZEN_AFTER),
            memory.flat_runs if memory else [],
        )
        self.rate_mps, self._certain = 0.0, False
        self._received_s: float | None = None
        self._usual_gap_s = 0.0
        self._jump: _Jump | None = None
        self._fault: str | None = None
        self._marked_s = math.inf  # when its sender first said that it was stale
        self._is_stale = False  # by its sender's word, whatever its age
        self.jumped = False  # a jump has been accepted, and no plan has been asked for since
        # Each is cleared by whoever acts on it.
        self.restart: Restart | None = None
        self.stuck_since_s: float | None = None

    @property
    def is_stuck(self) -> bool:
        return self.memory is not None and self.memory.frozen_s is not None

    @property
    def fault(self) -> str | None:
        """What is wrong with the reading."""
        if self.memory and self.is_stuck:
            burst = ", unless a burst takes the water" if self.memory.steady_m > self.memory.reading_m else ""
            return f"it is frozen at {self.memory.reading_m:.2f} m, though the level should have changed{burst}"
        return self._fault

    def reset(self) -> None:
        self.memory = self._jump = self._fault = None
        self.flatline.restart()

    @property
    def is_marked_stale(self) -> bool:
        return self._is_stale

    def mark_stale(self, reason: str, now_s: float) -> None:
        self._marked_s = min(self._marked_s, now_s) if self._is_stale else now_s
        self._is_stale, self._fault, self._jump = True, reason, None

    def read(self, level_m: float, time_s: float, now_s: float, fault: str | None = None) -> bool:
        """Takes a reading, and returns whether it is valid."""
        tank, memory = self.tank, self.memory
        if fault:
            self._fault = fault
        elif not is_in_range(tank, level_m):
            self._fault = f"it read {level_m:.4g} m, where the tank is {tank.max_m:.2f} m deep"
        elif time_s > now_s + self.time_scale.slack_s:
            self._fault = f"its time is {format_duration(time_s - now_s)} ahead of this machine's clock"
        elif memory and time_s < memory.read_s:
            return False  # overtaken on the way
        elif now_s - time_s > self.max_age_s + self._estimate_s:
            self._fault = f"its reading was {format_duration(now_s - time_s)} old when it came"
        else:
            time_s = min(time_s, now_s)
            is_valid = self._validate(level_m, time_s, now_s)
            if self._received_s is not None and (gap_s := time_s - self._received_s) > 0:
                self._usual_gap_s += (gap_s - self._usual_gap_s) * (0.3 if self._usual_gap_s else 1)
            self._received_s = time_s
            return is_valid
        self._jump = None
        return False

    def _validate(self, level_m: float, time_s: float, now_s: float) -> bool:
        if (memory := self.memory) is None:
            self._begin(level_m, time_s, now_s)
            return True
        self._propagate(now_s)
        if memory.frozen_s is not None and self._is_still_frozen(memory, level_m, time_s):
            self._jump = None
            return False
        since_s = memory.read_s if memory.frozen_s is None else memory.changed_s
        excess_m = abs(level_m - memory.reading_m) - self._possible_m(time_s - since_s)
        if excess_m > 0:
            return self._handle_jump(level_m, excess_m, time_s, now_s)
        if self.quality(now_s) != "good":
            # A gap does not clear the suspicion of a reading that comes back unchanged.
            self._begin(level_m, time_s, now_s, keeps_runs=memory.frozen_s is None)
        else:
            self._follow(memory, level_m, time_s, now_s)
        self._freeze(self.flatline.read(level_m, time_s, now_s), now_s)
        return not self.is_stuck

    def _possible_m(self, elapsed_s: float) -> float:
        return max(_JUMP * self._range_m, 2 * (self._deadband_m or 0)) + self._fastest_mps * max(elapsed_s, 0)

    def _is_still_frozen(self, memory: SensorMemory, level_m: float, time_s: float) -> bool:
        band_m = max(_UNFROZEN * self._range_m, 2 * memory.flicker_m)
        smoothed_m = self.flatline.smooth(level_m, time_s)
        return abs(smoothed_m - memory.reading_m) <= band_m and abs(level_m - memory.reading_m) <= 3 * band_m

    def _freeze(self, run: FlatRun | None, now_s: float) -> None:
        if not (memory := self.memory):
            return
        memory.flat_runs = self.flatline.runs
        if run:
            memory.frozen_s, memory.changed_s, memory.reading_m = now_s, run.since_s, run.reading_m
            memory.level_m = memory.steady_m = run.reading_m + run.net_m
            memory.flicker_m, memory.has_estimate = run.band_m, run.highest_m - run.lowest_m <= abs(run.net_m)
            self.stuck_since_s, self.flatline.doubt_m = run.since_s, (0.0, 0.0)

    def _handle_jump(self, level_m: float, excess_m: float, time_s: float, now_s: float) -> bool:
        """Handles a jump that is too fast for water. It is accepted once it has persisted for a few reports."""
        if self._jump and abs(level_m - self._jump.level_m) <= self._possible_m(time_s - (self._received_s or time_s)):
            self._jump.level_m = level_m
        else:
            wait_s = min(max(2.5 * self._usual_gap_s, _CONFIRM_S[0]), _CONFIRM_S[1])
            self._jump = _Jump(level_m, now_s, max(wait_s, _CONFIRM_ZERO_S * (level_m <= 0)))
        if excess_m > _SPIKE * self._range_m:
            self._fault = f"it jumped to {level_m:.2f} m, faster than the tank can fill or drain"
        return self._confirm(now_s)

    def _confirm(self, now_s: float) -> bool:
        if self._jump is None or now_s - self._jump.since_s < self._jump.wait_s:
            return False
        self._begin(self._jump.level_m, now_s, now_s, self._jump.level_m - self.level_m)
        self.jumped = True
        return True

    def _begin(self, level_m: float, time_s: float, now_s: float, step_m: float = 0, keeps_runs: bool = False) -> None:
        self.restart, self._is_stale = Restart(step_m, self.is_stuck), False
        self.memory = SensorMemory(level_m, time_s, time_s, time_s, level_m, level_m)
        self._jump = self._fault = None
        if keeps_runs:
            self.flatline.bridge_gap()
        else:
            self.flatline.restart()
            self.flatline.read(level_m, time_s, now_s)
        self.memory.flat_runs = self.flatline.runs
        self._propagate(now_s)

    def _follow(self, memory: SensorMemory, level_m: float, time_s: float, now_s: float) -> None:
        gap_s = time_s - memory.read_s
        present_m = level_m + self._certain * self.rate_mps * (now_s - time_s)
        lag_m, most_m = (memory.steady_m - present_m) * math.exp(-gap_s / _SMOOTHING_S), _SMOOTHING * self._range_m
        if level_m != memory.reading_m:
            memory.changed_s = time_s
        memory.reading_m, memory.read_s, memory.level_m = level_m, time_s, present_m
        memory.steady_m = present_m + min(max(lag_m, -most_m), most_m)
        self._jump = self._fault = None

    def advance(self, now_s: float) -> None:
        self._propagate(now_s)
        self._confirm(now_s)
        if self._deadband_m is not None and self.quality(now_s) == "good" and not (self._jump or self._fault):
            self._freeze(self.flatline.test(now_s, now_s), now_s)  # silence says that the reading has not changed

    def expect(self, inflow_lps: float, certain: bool) -> None:
        """The model's inflow from now on. It is `certain` where the state of every link that matters is known."""
        self.rate_mps = inflow_lps / 1000 / self.tank.area_m2 if math.isfinite(inflow_lps) else 0.0
        self._certain = certain

    def _propagate(self, now_s: float) -> None:
        if (memory := self.memory) is None or now_s <= memory.at_s:
            return
        # Over a longer gap the clock has jumped or the process has stood still, and the last rate says nothing.
        is_continuous = now_s - memory.at_s <= self.time_scale.seconds(_LONGEST_PROPAGATION)
        change_m, memory.at_s = is_continuous * self.rate_mps * (now_s - memory.at_s), now_s
        is_good = self.quality(now_s) == "good"
        if is_good and not self._certain:
            return
        low_m, high_m = min(self.tank.min_m, memory.reading_m), max(self.tank.max_m, memory.reading_m)
        if is_good and self._deadband_m is not None:  # silence says that the level is still near the reading
            low_m = max(low_m, memory.reading_m - self._deadband_m)
            high_m = min(high_m, memory.reading_m + self._deadband_m)
        memory.level_m = min(max(memory.level_m + change_m, low_m), high_m)
        memory.steady_m = min(max(memory.steady_m + change_m, low_m), high_m)

    def quality(self, now_s: float) -> Quality:
        if (memory := self.memory) is None:
            return "lost"
        if memory.frozen_s is None and now_s - memory.read_s <= self.max_age_s and not self._is_stale:
            return "good"
        # A tank that really is empty reads the same as a frozen sensor, and no estimate may hide that.
        if memory.frozen_s is not None and memory.reading_m <= self.tank.min_m + EMPTY * self._range_m:
            return "lost"
        return "estimated" if memory.has_estimate and now_s < self.estimate_ends_s else "lost"

    @property
    def estimate_ends_s(self) -> float:
        if (memory := self.memory) is None:
            return -math.inf
        stale_s = min(memory.read_s + self.max_age_s, self._marked_s if self._is_stale else math.inf)
        return (stale_s if memory.frozen_s is None else memory.frozen_s) + self._estimate_s

    @property
    def level_m(self) -> float:
        """The best estimate of the level, whatever its quality."""
        return self.memory.level_m if self.memory else self.tank.initial_m

    @property
    def steady_m(self) -> float:
        """The level with the noise filtered out, for comparing with limits."""
        return self.memory.steady_m if self.memory else self.tank.initial_m

    def clock_set_back(self, now_s: float) -> None:
        self._jump = self._received_s = None
        if memory := self.memory:
            # The reading keeps its age, so a dead feed does not come back to life.
            back_s = max(memory.at_s - now_s, 0)
            memory.read_s -= back_s
            memory.changed_s -= back_s
            memory.at_s -= back_s
            for run in self.flatline.runs:
                run.since_s -= back_s
            if memory.frozen_s is not None:
                memory.frozen_s -= back_s
