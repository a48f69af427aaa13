"""The guard: protects tank limits whatever the plan says.

It acts only outside the band that plans use, and then makes the fewest switches that reverse the level's trend.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from controller.control.dispatch.demand_limit import DemandLimiter
from controller.control.dispatch.works_limit import WorksLimiter
from controller.control.outputs import Setpoint
from controller.control.state import SiteState
from controller.site.influence import TRICKLE_LPS

# Shares of the tank's range.
ALARM_MARGIN = 0.01  # a level this far below the reserve raises its alarm
_ACTION_MARGIN = 0.005  # the guard acts this far above the reserve, where plans keep a margin of four times as much
_ESCALATION_STEP = 0.02  # a level that moves this much further the wrong way needs another pump
_TREND = 0.01  # a level that has moved this far the wrong way since the last switch outweighs the model
_RECOVERED = 0.25  # without a new plan, the guard acts until the level is this far above the reserve
_DRAINED = 0.1  # without a new plan, the guard acts until the level is this far below the top
_FULL, _NO_LONGER_FULL = 0.998, 0.99

_DOUBTED_MARGIN = 0.8  # of the plans' margin: where the guard acts for a level that falls against the model
_RESPONSE_S = 120  # for the next reading to come, and a pump to start
_SHORT_RUN_S = 900
_SWITCH_TIMEOUT_S = 1200  # a low float switch that stays active for this long needs another pump


@dataclass
class Excursion:
    """A period in which a tank is outside its limits, and what the guard does about it."""

    sign: int  # 1 where the level has to rise, and -1 where it has to fall
    worst_m: float
    raised_s: float  # when it began, or `needed_lps` last rose
    by_switch: bool = False  # a float switch asks for it, whatever the reading says
    needed_lps: float = 0.0  # the model's net flow in that direction has to be above this
    planned_for: bool = False  # the plan in force was made knowing of it
    holds: dict[str, float] = field(default_factory=dict)


class Guard:
    """Detects excursions, and overrides setpoints until they end."""

    def __init__(self, state: SiteState, limiter: DemandLimiter, works: WorksLimiter) -> None:
        self._state, self._limiter, self._works = state, limiter, works
        self.excursions: dict[str, Excursion] = {}
        self._full: set[str] = set()
        self._in_plan_request: list[Excursion] = []
        # By tank: the settings of the links that act on it, and its lowest and highest level since they last changed.
        self._since_switch: dict[str, tuple[list[float], float, float]] = {}

    def plan_requested(self) -> None:
        self._in_plan_request = list(self.excursions.values())

    def plan_adopted(self) -> None:
        for excursion in self._in_plan_request:
            excursion.planned_for, excursion.holds = True, {}

    def update(self, now_s: float) -> list[str]:
        """Starts and ends excursions, and returns the tanks whose excursion has just begun."""
        state, begun = self._state, []
        known = state.known_tanks()
        read = [name for name, monitor in state.monitors.items() if name in known or monitor.may_be_burst(now_s)]
        self._since_switch = {name: self._levels_since_switch(name) for name in read}
        demands = {name: sign for name, monitor in state.monitors.items() if (sign := monitor.switch_demand(now_s))}
        bursts = [name for name in state.monitors if self._needs_more_than_local_control(name, now_s)]
        watched = dict.fromkeys([*known, *demands, *bursts])
        self.excursions = {tank: excursion for tank, excursion in self.excursions.items() if tank in watched}
        self._full &= set(known)
        for name in watched:
            tank, level_m = state.site.network.tanks[name], state.sensors[name].steady_m
            full_m = tank.min_m + tank.range_m * (_NO_LONGER_FULL if name in self._full else _FULL)
            if name in known and state.monitors[name].low_m >= full_m:
                self._full.add(name)
            else:
                self._full.discard(name)
            excursion, demand = self.excursions.get(name), demands.get(name)
            if excursion and (excursion.sign != demand if demand else self._is_over(name, now_s)):
                del self.excursions[name]
            if excursion := self.excursions.get(name):
                self._escalate(name, excursion, now_s)
            elif sign := demand or self._breach(name, now_s):
                excursion = self.excursions[name] = Excursion(sign, level_m, now_s)
                begun.append(name)
                if self._is_moving_away(name, sign):
                    self._need_more(name, excursion)
            if excursion:
                excursion.by_switch = bool(demand)
        return begun

    def _levels_since_switch(self, name: str) -> tuple[list[float], float, float]:
        state, level_m = self._state, self._state.sensors[name].steady_m
        settings = [state.settings[link] for link in (*state.influence.fillers(name), *state.influence.drawers(name))]
        before, lowest_m, highest_m = self._since_switch.get(name, (None, level_m, level_m))
        if before != settings:
            return settings, level_m, level_m
        return settings, min(lowest_m, level_m), max(highest_m, level_m)

    def _is_moving_away(self, name: str, sign: int) -> bool:
        """Whether the level has come to its limit with the links as they are now."""
        if name not in self._since_switch:
            return False
        (_, lowest_m, highest_m), level_m = self._since_switch[name], self._state.sensors[name].steady_m
        moved_m = highest_m - level_m if sign > 0 else level_m - lowest_m
        return moved_m >= _TREND * self._state.site.network.tanks[name].range_m

    def _need_more(self, name: str, excursion: Excursion) -> None:
        """What runs now has proved too little, whatever the model says of it."""
        excursion.needed_lps = max(excursion.needed_lps, 1.05 * excursion.sign * self._state.flows().inflow_lps[name])

    def _needs_more_than_local_control(self, name: str, now_s: float) -> bool:
        """In a possible burst, local control that runs every pump it has agrees with a low reading."""
        state = self._state
        if not state.monitors[name].may_be_burst(now_s):
            return False
        own = [link for link in state.influence.fillers(name) if link in state.site.locally_controlled]
        is_low = self.is_low(name) or self._breach(name, now_s) > 0
        return is_low and all(state.settings[link] or not state.links[link].is_healthy for link in own)

    def _breach(self, name: str, now_s: float) -> int:
        """The way in which the level has to move, by the worse of what it may be; 0 within the limits."""
        state = self._state
        tank, monitor, top_m = state.site.network.tanks[name], state.monitors[name], state.influence.top_m[name]
        margin_m = state.site.tanks[name].margin.span_m(tank)
        # For a tank with no margin, the guard acts at `ALARM_MARGIN` below the reserve.
        action_margin_m = min(0.75 * margin_m - ALARM_MARGIN * tank.range_m, _ACTION_MARGIN * tank.range_m)
        spare_m = monitor.low_m - state.lowest_m(name, now_s)
        if spare_m < action_margin_m:
            return 1
        if self._is_moving_away(name, 1):
            # A level that falls faster than the model has it leaves the smoothed one behind.
            sensor = monitor.sensor
            next_m = spare_m + min(sensor.level_m - sensor.steady_m, 0) + min(sensor.rate_mps, 0) * _RESPONSE_S
            if next_m < (_DOUBTED_MARGIN * margin_m if sensor.rate_mps > 0 else action_margin_m):
                return 1
        return -1 if top_m is not None and monitor.high_m >= (top_m + tank.max_m) / 2 else 0

    def _is_over(self, name: str, now_s: float) -> bool:
        state, excursion = self._state, self.excursions[name]
        tank, monitor = state.site.network.tanks[name], state.monitors[name]
        level_m = monitor.low_m if excursion.sign > 0 else monitor.high_m
        lowest_m, top_m = state.lowest_m(name, now_s), state.influence.top_m[name] or tank.max_m
        can_hand_over = excursion.planned_for or state.current_plan(now_s) is None
        half_m = (top_m - lowest_m) / 2
        if excursion.sign < 0:
            return level_m <= top_m - (
                ALARM_MARGIN * tank.range_m if can_hand_over else min(_DRAINED * tank.range_m, half_m)
            )
        margin_m = state.site.tanks[name].margin.span_m(tank)
        return level_m >= lowest_m + (margin_m if can_hand_over else min(_RECOVERED * tank.range_m, half_m))

    def _escalate(self, name: str, excursion: Excursion, now_s: float) -> None:
        state = self._state
        slip_m = excursion.sign * (excursion.worst_m - state.sensors[name].steady_m)
        step_m = _ESCALATION_STEP * state.site.network.tanks[name].range_m * (1 if excursion.sign > 0 else 0.25)
        has_only_switch = state.quality[name] == "lost" and state.monitors[name].low.is_active
        if slip_m >= step_m or (has_only_switch and now_s - excursion.raised_s >= _SWITCH_TIMEOUT_S):
            excursion.worst_m, excursion.raised_s = state.sensors[name].steady_m, now_s
            self._need_more(name, excursion)

    def is_low(self, tank: str) -> bool:
        return tank in self.excursions and self.excursions[tank].sign > 0

    def holds(self, link: str) -> bool:
        """Whether it has switched the link, or a low tank depends on it."""
        is_held = any(link in excursion.holds for excursion in self.excursions.values())
        return is_held or any(map(self.is_low, self._state.influence.fills[link]))

    def is_high(self, tank: str) -> bool:
        return tank in self.excursions and self.excursions[tank].sign < 0

    def is_urgent(self, tank: str, now_s: float) -> bool:
        """Half-way from the reserve to empty, supply matters more than the motors."""
        state, monitor = self._state, self._state.monitors[tank]
        if state.quality[tank] == "lost" and not monitor.may_be_burst(now_s):
            return monitor.low.is_active
        return monitor.low_m < (monitor.sensor.tank.min_m + state.lowest_m(tank, now_s)) / 2

    def protect(self, setpoints: dict[str, Setpoint], free: list[str], handed_back: list[str], now_s: float) -> None:
        """Changes the setpoints of `free` links; for a float switch or a burst, of those that are `handed_back` too.

        Low tanks come last, so that they have the last word.
        """
        for name, excursion in sorted(self.excursions.items(), key=lambda item: item[1].sign):
            is_lost, own = self._state.quality[name] == "lost", self._state.site.locally_controlled
            taken_back = [link for link in handed_back if excursion.by_switch or (is_lost and link not in own)]
            moves = self._moves(name, excursion, free + taken_back)
            excursion.holds = {link: setting for link, setting in excursion.holds.items() if link in moves}
            if excursion.by_switch and excursion.sign < 0:
                excursion.holds = moves
            while True:
                self._impose(name, excursion, setpoints, now_s)
                if not (more := self._next_moves(name, excursion, moves, setpoints, now_s)):
                    break
                excursion.holds |= more

    def _moves(self, name: str, excursion: Excursion, free: Collection[str]) -> dict[str, float]:
        """The switches that could help this tank without taking water from one that is low."""
        influence = self._state.influence
        if excursion.sign > 0:
            moves = dict.fromkeys(influence.fillers(name), 1.0) | dict.fromkeys(influence.drawers(name), 0.0)
        else:
            moves = dict.fromkeys(influence.fillers(name), 0.0)
        return {
            link: setting
            for link, setting in moves.items()
            if link in free and (setting or not any(map(self.is_low, influence.fills[link])))
        }

    def _impose(self, name: str, excursion: Excursion, setpoints: dict[str, Setpoint], now_s: float) -> None:
        state = self._state
        for link, setting in excursion.holds.items():
            if link not in setpoints or setpoints[link].setting != setting or setpoints[link].is_waiting:
                limit = f"reserve of {state.lowest_m(name, now_s):.2f}" if excursion.sign > 0 else None
                passed = f"fell to its {limit}" if limit else f"rose above its top of {state.influence.top_m[name]:.2f}"
                words = (
                    f"reached its {'low' if limit else 'high'} float switch" if excursion.by_switch else f"{passed} m"
                )
                if not excursion.by_switch and state.monitors[name].margins_m[excursion.sign < 0]:
                    words += ", allowing for doubt about its reading"
                setpoints[link] = Setpoint(setting, "fallback", f"guard: tank {name} {words}")

    def _next_moves(
        self,
        name: str,
        excursion: Excursion,
        moves: Mapping[str, float],
        setpoints: Mapping[str, Setpoint],
        now_s: float,
    ) -> dict[str, float]:
        state, settings = self._state, self.effective(setpoints)
        tank = state.site.network.tanks[name]
        # At the very top or bottom EPANET shuts the tank off, which would hide what the pumps do to it.
        inside_m = min(max(state.modelled_m(name), tank.min_m + 1e-3 * tank.range_m), tank.max_m - 1e-3 * tank.range_m)

        def help_lps(changes: Mapping[str, float]) -> float:
            return excursion.sign * state.flows({**settings, **changes}, {name: inside_m}).inflow_lps[name]

        if (present_lps := help_lps({})) > excursion.needed_lps + TRICKLE_LPS:
            return {}
        # A tank that only may be at its top can wait for the end of a short run.
        is_sure = excursion.by_switch or state.monitors[name].low_m >= (state.influence.top_m[name] or tank.max_m)

        def may_switch(link: str, on: bool) -> bool:
            if not (blocking_limit := state.links[link].blocking_limit(on, now_s)):
                return True
            return (
                self.is_urgent(name, now_s)
                if excursion.sign > 0
                else is_sure or blocking_limit[2] > now_s + _SHORT_RUN_S
            )

        options = {
            link: setting
            for link, setting in moves.items()
            if settings[link] != setting and link not in excursion.holds
            if may_switch(link, setting > 0)
            if not (setting and any(settings[partner] for partner in exclusive_partners(state, link)))
        }
        least_lps = max(0.02 * abs(present_lps), 10 * TRICKLE_LPS)
        gains = {link: gain for link in options if (gain := help_lps({link: options[link]}) - present_lps) > least_lps}
        if not gains:  # a booster, or a pump behind a valve, only helps together with another
            together = {
                link: setting for link, setting in options.items() if setting and not exclusive_partners(state, link)
            }
            return together if together and help_lps(together) - present_lps > least_lps else {}

        def preference(link: str) -> tuple[bool, bool, int, float, float, float]:
            tracker, on = state.links[link], options[link] > 0
            is_as_it_is, is_free = tracker.is_on_or_commanded == on, not tracker.blocking_limit(on, now_s)
            charge = self._limiter.added_charge({**settings, link: options[link]}, now_s)
            broken = self._works.severity({**settings, link: options[link]}, now_s)
            return is_as_it_is, is_free, -broken, -charge, options[link], gains[link]

        best = max(gains, key=preference)
        return {best: options[best]}

    def effective(self, setpoints: Mapping[str, Setpoint]) -> dict[str, float]:
        """What each link would be doing, were these setpoints sent."""
        state = self._state
        obeyed = {link: setpoint.setting for link, setpoint in setpoints.items() if state.links[link].is_healthy}
        unknown = [name for name, link in state.links.items() if link.setting is None and not link.memory.available]
        return {**state.settings, **dict.fromkeys(unknown, 0.0), **obeyed}

    def is_dead_headed(self, pump: str, setpoints: Mapping[str, Setpoint]) -> bool:
        """Whether a shut valve or a full tank leaves the pump nowhere to deliver."""
        state, tanks = self._state, self._state.site.network.tanks
        shut = [valve for valve in state.site.valves if not self.effective(setpoints)[valve]]
        if not (shut or self._full.intersection(state.influence.fills[pump])):
            return False
        settings = {**self.effective(setpoints), pump: setpoints[pump].setting}
        if state.flows(settings, {name: tanks[name].max_m for name in self._full}).pump_lps[pump] >= TRICKLE_LPS:
            return False
        with_room = {name: tanks[name].min_m + _NO_LONGER_FULL * tanks[name].range_m for name in self._full}
        return state.flows(settings | dict.fromkeys(shut, 1.0), with_room).pump_lps[pump] >= TRICKLE_LPS


def exclusive_partners(state: SiteState, link: str) -> list[str]:
    """The links that may not run together with this one."""
    groups = (group.pumps for group in state.site.settings.exclusive if link in group.pumps)
    return [other for group in groups for other in group if other != link]
