"""Decides when to ask for a new plan."""

import math
from datetime import timedelta

from controller.control.state import SiteState
from controller.text import format_duration

_WAIT_FOR_READINGS = timedelta(seconds=10)  # the first plan waits this long for the other tanks' readings
_FIRST_RETRY_S = 15.0
_BETWEEN_STRAYS_S = 30.0
# Levels may bring this many plans at once, and after those one in each such time. The guard needs no plan to act.
_LEVEL_PLANS, _LEVEL_PLAN_EVERY_S = 6, 2 * 3600.0
_KEPT_FROM_STRAYS, _KEPT_FROM_HEADROOM = 3, 1  # of those plans, for more urgent reasons
_WARNING_S = 900  # a plan is made this long before the last one would take a level to the guard
_LEAST_STRAY = 0.005  # of its range: a level that is closer to the plan's would get the same plan again
_EARLY_STRAY, _EARLY_S = 0.4, 2 * 3600  # this share of `stray` is enough, if it uses up the headroom this soon
_SOLVER_START_S = 60.0  # wall time, for the child process to start and to estimate


class ReplanTrigger:
    """The reason for the next plan, if one is due, and the state of the solve in progress."""

    def __init__(self, state: SiteState, now_s: float) -> None:
        self._state = state
        control = state.site.settings.control
        self._period_s = control.replan_every.total_seconds()
        self._solve_timeout_s = (control.time_limit.total_seconds() + _SOLVER_START_S) * state.time_scale.speed
        self._wanted: str | None = "first readings"
        self._ready_s: float | None = None  # since when there has been a level to plan from
        self._asked_s = now_s
        self._passed: str | None = None  # a tank that has passed a limit since the last request
        self._level_plans, self._counted_s = float(_LEVEL_PLANS), now_s  # those that are left
        self._assumptions: dict[str, object] = {}
        # Pumps that the last process still holds are not released just because there is no plan yet.
        leases = [link.memory.lease for link in state.links.values()]
        self._answered = any(each and each.until_s >= now_s and each.setpoint.source != "override" for each in leases)
        self.has_asked = self.solving = False
        self.latency_s = 0.0  # of the last plan, in site time
        self.failure: str | None = None
        self._retry_s, self._retry_gap_s = math.inf, _FIRST_RETRY_S

    def want(self, reason: str) -> None:
        self._wanted = self._wanted or reason

    def restart(self, reason: str) -> None:
        self._wanted = reason

    def notice_changes(self, newly_guarded: list[str]) -> bool:
        """Requests a plan if an assumption of the last one has changed, and returns whether one has."""
        state, reasons = self._state, list[str]()
        self._passed = self._passed or next(iter(newly_guarded), None)
        for name, sensor in state.sensors.items():
            if sensor.jumped:
                sensor.jumped = False
                reasons.append(f"tank {name}'s level jumped")
        present: dict[str, object] = {
            **{f"tank {name}'s sensor": quality for name, quality in state.quality.items()},
            **{
                f"{name}'s health": (link.is_healthy, link.memory.available, not link.is_healthy and link.setting)
                for name, link in state.links.items()
            },
            "the tanks in service": state.isolated,
        }
        reasons += [
            f"a change in {what}" for what, value in present.items() if self._assumptions.get(what, value) != value
        ]
        self._assumptions = present
        if reasons:
            self.want(reasons[0])
        return bool(reasons or newly_guarded)

    def is_awaiting_first_plan(self, now_s: float) -> bool:
        """Whether the pumps stay on local control for the seconds that the first plan takes."""
        if self._answered or self._state.current_plan(now_s):
            return False
        return self._ready_s is None or now_s - self._ready_s < self._solve_timeout_s

    def due(self, now_s: float) -> str | None:
        state = self._state
        if self.solving and now_s - self._asked_s > 5 * self._solve_timeout_s:
            self.failed(f"the solver gave no answer in {format_duration(now_s - self._asked_s)}", now_s)
        if state.orders.memory.mode == "off":
            self._answered, self._ready_s, self.failure = False, None, None
            return None
        if not self._has_levels(now_s) or self.solving:
            return None
        if now_s >= self._retry_s:
            self.want("the last attempt failed")
        elif now_s - self._asked_s > 2 * self._period_s:
            self.want("the plan is old")
        earned = max(now_s - self._counted_s, 0) / min(_LEVEL_PLAN_EVERY_S, self._period_s / 2)
        self._level_plans, self._counted_s = min(self._level_plans + earned, _LEVEL_PLANS), now_s
        if not self._wanted and self._level_plans >= 1 and (reason := self._level_reason(now_s)):
            self._level_plans -= 1
            self.want(reason)
        return self._wanted

    def _has_levels(self, now_s: float) -> bool:
        state = self._state
        known = [quality != "lost" for name, quality in state.quality.items() if name not in state.isolated]
        if known and not any(known) and not state.fed_directly:
            return False
        self._ready_s = now_s if self._ready_s is None else min(self._ready_s, now_s)
        return all(known) or now_s - self._ready_s >= self._state.time_scale.seconds(_WAIT_FOR_READINGS, 2)

    def _level_reason(self, now_s: float) -> str | None:
        state, plan = self._state, self._state.current_plan(now_s)
        if self._passed:
            return f"the guard acted for tank {self._passed}"
        if not plan or self.failure or now_s - self._asked_s < _BETWEEN_STRAYS_S:
            return None
        for name in state.known_tanks():
            tank, rules, level_m = state.site.network.tanks[name], state.site.tanks[name], state.sensors[name].steady_m
            error_m = level_m - plan.level_m(name, now_s)
            stray_m = error_m - plan.offsets_m.get(name, 0)
            if abs(stray_m) > rules.stray.span_m(tank) and self._level_plans >= 1 + _KEPT_FROM_STRAYS:
                return f"tank {name} strayed from the plan"
            if abs(stray_m) > _LEAST_STRAY * tank.range_m:
                (lowest_m, highest_m), top_m = plan.level_range_m(name, now_s, _WARNING_S), state.influence.top_m[name]
                low_m = state.lowest_m(name, now_s) + rules.margin.span_m(tank) / 2
                if (stray_m < 0 and lowest_m + error_m < low_m < level_m) or (
                    stray_m > 0 and top_m and level_m < (2 * top_m + tank.max_m) / 3 < highest_m + error_m
                ):
                    return f"tank {name} is nearing a limit"
            # Where pumps cannot outrun demand, waiting until the limit is near would be too late.
            # A plan that has no headroom to begin with already does what it can.
            early_m = _EARLY_STRAY * rules.stray.span_m(tank)
            may_plan = self._level_plans >= 1 + _KEPT_FROM_HEADROOM
            if may_plan and stray_m < -early_m < plan.headroom_m(name, now_s, _EARLY_S) < -error_m:
                return f"tank {name} is nearing a limit"
        return None

    def asked(self, now_s: float) -> str:
        reason, self._wanted = self._wanted or "on request", None
        self._passed = None
        self.has_asked = self.solving = True
        self._asked_s, self._retry_s = now_s, math.inf
        return reason

    def succeeded(self, now_s: float) -> None:
        self.solving, self._answered, self.failure = False, True, None
        self.latency_s = max(now_s - self._asked_s, 0)
        self._retry_s, self._retry_gap_s = math.inf, _FIRST_RETRY_S

    def failed(self, reason: str, now_s: float) -> None:
        self.solving, self._answered, self.failure = False, True, reason
        self._retry_s = now_s + self._retry_gap_s
        self._retry_gap_s = min(2 * self._retry_gap_s, max(self._period_s, _FIRST_RETRY_S))

    def clock_set_back(self, now_s: float) -> None:
        self._asked_s = min(self._asked_s, now_s)
