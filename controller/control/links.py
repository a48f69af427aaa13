"""What each pump and valve is doing, what it was told, and what it has done."""

import math
from dataclasses import dataclass, field

from controller.control.inputs import LinkState
from controller.control.outputs import Source
from controller.control.timing import Pace, spoken
from controller.network.conditions import DAY_S
from controller.site.assets import LinkRules

_MOST_STARTS = 256  # kept by count, not by age, so that a clock that jumps ahead and back loses none
_FASTEST = 2.0


@dataclass(frozen=True)
class Wish:
    setting: float  # 0 is off, 1 on, and a fraction a speed
    source: Source
    reason: str
    is_waiting: bool = False  # its source wants a switch that has to wait


@dataclass
class Lease:
    wish: Wish
    since_s: float  # from when it has had the chance to obey
    until_s: float


@dataclass
class LinkMemory:
    reported_on: bool | None = None
    reported_s: float = 0.0
    repeats: bool = False  # it reports on a timer, so its silence proves nothing
    available: bool = True
    lease: Lease | None = None
    differs_s: float | None = None  # since when its reports have gone against the lease
    stuck_s: float | None = None  # since when it has counted as deaf to commands, in the state last reported
    on: bool | None = None  # by the best knowledge at the time; None until there has been any
    since_s: float | None = None
    starts_s: list[float] = field(default_factory=list)
    run_s: float = 0.0


class LinkTracker:
    def __init__(self, rules: LinkRules, pace: Pace, memory: LinkMemory | None) -> None:
        self.rules, self.memory = rules, memory or LinkMemory()
        self.max_age_s, self.respond_s = pace.seconds(rules.max_age), pace.seconds(rules.respond_within)
        self._measured: dict[str, tuple[float, float]] = {}
        self._counted_s: float | None = None
        self.setting: float | None = None  # at this moment; None where it is unknown

    def report(self, state: LinkState, time_s: float) -> None:
        memory = self.memory
        for name, value in (("speed", state.speed), ("flow", state.flow_lps), ("power", state.power_kw)):
            if value is not None and math.isfinite(value):
                self._measured[name] = time_s, max(value, 0.0)
        if state.available is not None:
            if state.available and not memory.available:
                memory.stuck_s = memory.differs_s = None
            memory.available = state.available
        if state.on is not None:
            memory.repeats = state.on == memory.reported_on
            if not memory.repeats:
                memory.stuck_s = None
            memory.reported_on, memory.reported_s = state.on, time_s

    def measured(self, name: str, now_s: float) -> float | None:
        """The speed, flow or power, unless it is stale or from before the last switch."""
        time_s, value = self._measured.get(name, (-math.inf, None))
        return value if time_s >= max(now_s - self.max_age_s, self.memory.since_s or 0) else None

    def reported(self, now_s: float) -> bool | None:
        return self.memory.reported_on if now_s - self.memory.reported_s <= self.max_age_s else None

    @property
    def commanded(self) -> float | None:
        return self.memory.lease.wish.setting if self.memory.lease else None

    @property
    def is_stuck(self) -> bool:
        return self.memory.stuck_s is not None

    @property
    def is_going(self) -> bool:
        """Whether a command to run would be nothing new."""
        return bool(self.memory.on if self.commanded is None else self.commanded)

    def observe(self, now_s: float) -> bool:
        """Brings the state and its history up to date, and says whether the link has switched."""
        memory = self.memory
        if memory.lease and now_s > memory.lease.until_s:
            memory.lease = memory.stuck_s = None
        self._check_obedience(now_s)
        if self._counted_s is not None and self.setting:
            memory.run_s += min(max(now_s - self._counted_s, 0), self.max_age_s)
        self._counted_s, self.setting = now_s, self._best_setting(now_s)
        if self.setting is None or (on := self.setting > 0) == memory.on:
            return False
        if memory.on is not None or (on and memory.lease):
            memory.since_s = now_s
            if on:
                memory.starts_s = [*memory.starts_s[-_MOST_STARTS:], now_s]
        memory.on = on
        return True

    def _check_obedience(self, now_s: float) -> None:
        memory, lease = self.memory, self.memory.lease
        if not lease or not memory.available or memory.reported_on in (None, lease.wish.setting > 0):
            memory.differs_s = None
            return
        memory.differs_s = max(now_s if memory.differs_s is None else memory.differs_s, lease.since_s)
        due_s = memory.differs_s + self.respond_s
        silent_on_change = not memory.repeats and self.reported(memory.differs_s) is not None
        if memory.stuck_s is None and (memory.reported_s >= due_s or (silent_on_change and now_s >= due_s)):
            memory.stuck_s = now_s

    def _best_setting(self, now_s: float) -> float | None:
        memory, lease, reported = self.memory, self.memory.lease, self.reported(now_s)
        if self.is_stuck:
            reported = memory.reported_on
        elif lease and (reported is None or memory.reported_s < lease.since_s + self.respond_s):
            return lease.wish.setting  # it has not yet had the time to say otherwise
        if not reported:
            return None if reported is None and memory.available else 0.0
        speed = self.measured("speed", now_s)
        return speed if speed and speed <= _FASTEST else self.commanded or 1.0

    def excuse(self, now_s: float) -> None:
        """Gives it its full time to respond again."""
        if self.memory.lease:
            self.memory.lease.since_s = now_s

    def recent_starts_s(self, now_s: float) -> list[float]:
        return [time_s for time_s in self.memory.starts_s if time_s > now_s - DAY_S]

    def objection(self, on: bool, now_s: float) -> tuple[str, str, float] | None:
        """The limit that a switch to this state would break now: its name, why, and when it would no longer."""
        memory, rules = self.memory, self.rules
        if on == self.is_going or on == memory.on:
            return None
        least_s = (rules.min_rest if on else rules.min_run).total_seconds()
        if memory.since_s is not None and now_s < memory.since_s + least_s:
            limit, verb = ("min_rest", "rested") if on else ("min_run", "run")
            return limit, f"it has not yet {verb} for {spoken(least_s)}", memory.since_s + least_s
        if on and rules.max_starts is not None and len(starts_s := self.recent_starts_s(now_s)) >= rules.max_starts:
            free_s = starts_s[-rules.max_starts] + DAY_S if rules.max_starts else math.inf
            return "max_starts", f"it has had its {rules.max_starts} starts in 24 hours", free_s
        return None

    def clock_set_back(self, now_s: float) -> None:
        """What now lies in the future counts as having just happened, which errs towards fewer starts."""
        memory = self.memory
        memory.starts_s = [min(time_s, now_s) for time_s in memory.starts_s]
        memory.reported_s = min(memory.reported_s, now_s)
        memory.since_s = memory.since_s and min(memory.since_s, now_s)
        memory.stuck_s = memory.stuck_s and min(memory.stuck_s, now_s)
        memory.differs_s = self._counted_s = None
        self._measured.clear()
        if memory.lease:
            memory.lease.since_s = min(memory.lease.since_s, now_s)
            memory.lease.until_s = min(memory.lease.until_s, now_s + self.respond_s)
