"""Decides what each link should do now, in the one order of precedence."""

import math
from dataclasses import replace

from controller.control.guard import Guard, rivals
from controller.control.links import Wish
from controller.control.request import PlanInForce
from controller.control.state import State
from controller.control.status import Override
from controller.control.timing import utc
from controller.control.triggers import level_triggers, triggered, within_limits

_LOOK_AHEAD_S = 7200  # level rules begin to fill this long before a reserve rises
_NEAR = 0.05  # of its range: a tank this close to its reserve cannot wait for a motor


class Dispatcher:
    def __init__(self, state: State, guard: Guard) -> None:
        self._state, self._guard = state, guard
        self._triggers = level_triggers(state.site, state.layout)
        self._last_start_s = max([0.0, *(time_s for link in state.links.values() for time_s in link.memory.starts_s)])
        self.on_rules = False  # some link followed a level rule at the last decision
        self.next_s = math.inf  # when a wish that had to wait can be granted

    def decide(self, now_s: float, awaiting_first_plan: bool) -> dict[str, Wish]:
        """A link that is left out gets no command, and returns to its local control."""
        state = self._state
        self.on_rules, self.next_s = False, math.inf
        if state.orders.memory.mode != "auto":
            return {}
        overrides = state.orders.in_force(utc(now_s))
        wishes: dict[str, Wish] = {}
        free: list[str] = []
        for link in state.site.scheduled:
            if not state.links[link].memory.available:
                wishes[link] = Wish(0.0, "fallback", "it reports itself unavailable")
            elif link in overrides:
                wishes[link] = self._overridden(overrides[link])
            elif not (awaiting_first_plan or state.missing_tank(link)):
                free.append(link)
                if wish := self._routine(link, now_s):
                    wishes[link] = wish
        self._guard.protect(wishes, [link for link in free if not state.links[link].is_stuck], now_s)
        self._interlock(wishes, free, now_s)
        self._stagger(wishes, now_s)
        return wishes

    def _overridden(self, override: Override) -> Wish:
        who = f" by {override.operator}" if override.operator else ""
        why = f": {override.reason}" if override.reason else ""
        until = self._state.site.local_text(override.until)
        return Wish(override.setting, "override", f"override {override.id}{who}, until {until}{why}")

    def _routine(self, link: str, now_s: float) -> Wish | None:
        """The plan, or else the level rule; held back where the switch would be hard on the motor."""
        state, tracker = self._state, self._state.links[link]
        if tracker.is_stuck:
            return self._retried(link, now_s)
        plan = state.current_plan(now_s)
        if plan and (setting := plan.setting(link, now_s)) is not None:
            wish = Wish(setting, "plan", f"plan {plan.id}")
        elif link in self._triggers:
            wish, plan, self.on_rules = self._by_rule(link, now_s), None, True
        else:
            return None
        if objection := tracker.objection(wish.setting > 0, now_s):
            limit, words, over_s = objection
            if not (plan and _plans_to_break(plan, limit, link, now_s) and self._cannot_wait(link, wish, now_s)):
                self.next_s = min(self.next_s, over_s)
                setting = 0.0 if wish.setting else tracker.commanded or tracker.setting or 1.0
                return Wish(setting, wish.source, f"{wish.reason} has to wait: {words}", is_waiting=True)
        return wish

    def _cannot_wait(self, link: str, wish: Wish, now_s: float) -> bool:
        """Supply outranks a motor's limits. An end level does not, nor does a plan that ran out of time."""
        state, layout = self._state, self._state.layout
        if state.site.min_pressure_m or layout.pumped_customers or not layout.fills[link]:
            return True  # only the plan knows what pressures need
        return any(
            state.sensors[tank].steady_m - state.lowest_m(tank, now_s) < _NEAR * state.site.network.tanks[tank].range_m
            for tank in (layout.fills if wish.setting else layout.draws)[link]
        )

    def _by_rule(self, link: str, now_s: float) -> Wish:
        state, triggers = self._state, []
        for trigger in self._triggers[link]:
            name, tank = trigger.tank, state.site.network.tanks[trigger.tank]
            reserve_m = max(state.lowest_m(name, now_s), state.lowest_m(name, now_s + _LOOK_AHEAD_S))
            triggers.append(within_limits(trigger, tank.range_m, reserve_m, state.layout.top_m[name] or tank.max_m))
        levels_m = {trigger.tank: state.sensors[trigger.tank].steady_m for trigger in triggers}
        setting, why = triggered(triggers, levels_m, state.links[link].is_going)
        return Wish(setting, "fallback", f"level rule ({why})")

    def _retried(self, link: str, now_s: float) -> Wish:
        """Only obeying shows that a link has recovered, so it is asked again."""
        state, tracker = self._state, self._state.links[link]
        if tracker.memory.reported_on:
            return Wish(0.0, "fallback", "it did not stop when told, and is still being told")
        watches = [self._guard.watches[tank] for tank in state.layout.fills[link] if tank in self._guard.watches]
        cycle_s = state.site.settings.control.retry_after.total_seconds() + tracker.respond_s
        is_due = (now_s - (tracker.memory.stuck_s or now_s)) % cycle_s >= cycle_s - tracker.respond_s
        if any(watch.sign > 0 for watch in watches) or (is_due and not watches):
            return Wish(1.0, "fallback", "it did not run when told, and is being tried again")
        return Wish(0.0, "fallback", "it did not run when told, so the plan does without it")

    def _interlock(self, wishes: dict[str, Wish], free: list[str], now_s: float) -> None:
        state = self._state
        # Of two that may not run together, one that is already running keeps its turn.
        for link in sorted(free, key=lambda link: state.links[link].is_going):
            if link not in wishes or not wishes[link].setting:
                continue
            for rival in rivals(state, link):
                is_stopping = not state.links[link].is_going and state.links[rival].reported(now_s)
                if self._guard.effective(wishes)[rival] or is_stopping:
                    wishes[link] = replace(wishes[link], setting=0.0, reason=f"it may not run together with {rival}")
        for pump in [link for link in free if link in state.site.pumps and link in wishes]:
            if wishes[pump].setting and self._guard.is_dead_headed(pump, wishes):
                wishes[pump] = Wish(0.0, "fallback", "guard: it would pump against a shut valve or a full tank")

    def _stagger(self, wishes: dict[str, Wish], now_s: float) -> None:
        """Overrides never wait. Valves open before pumps start."""
        state, gap_s = self._state, self._state.site.settings.control.stagger.total_seconds()
        self._last_start_s = min(self._last_start_s, now_s)
        starting = [link for link, wish in wishes.items() if wish.setting and not state.links[link].is_going]
        for link in sorted(starting, key=lambda link: (wishes[link].source != "override", link in state.site.pumps)):
            wish = wishes[link]
            if wish.source == "override" or now_s >= self._last_start_s + gap_s:
                self._last_start_s = now_s
                continue
            self.next_s = min(self.next_s, self._last_start_s + gap_s)
            if state.links[link].setting is None:
                del wishes[link]  # it may be running already, so it is not told to stop
            else:
                wishes[link] = replace(wish, setting=0.0, reason=f"{wish.reason} has to wait: starts are staggered")


def _plans_to_break(plan: PlanInForce, limit: str, link: str, now_s: float) -> bool:
    elapsed_s = plan.elapsed_s(now_s)
    return any(
        (found.limit, found.asset) == (limit, link) and found.time_s <= elapsed_s for found in plan.plan.violations
    )
