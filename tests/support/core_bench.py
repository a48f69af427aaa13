"""Drives a decision core against EPANET on a virtual clock, with plans that a test dictates."""

import json
from datetime import UTC, datetime, timedelta
from itertools import count

from controller.control.core import Controller
from controller.control.inputs import (
    FloatSwitchReading,
    LevelReading,
    LinkReading,
    OverrideOrder,
    PlanFailed,
    TankOrder,
    WithdrawOrder,
)
from controller.mpc.problem_builder import build_problem, forecast_prices
from controller.mpc.request import PlanResult
from controller.network.conditions import DAY_S, Conditions, PatternClock
from controller.network.series import StepSeries
from controller.network.toolkit.steady_state import SteadyStateSolver
from controller.planning.evaluation.verify import verify

START = datetime(2027, 3, 1, tzinfo=UTC)
MINUTE, HOUR = timedelta(minutes=1), timedelta(hours=1)


class Bench:
    """Links obey their leases unless they are in `deaf`, and without one follow `local` or stay as they are."""

    def __init__(self, site, speed=1.0, **levels_m):
        self.site, self.now, self.speed = site, START, speed
        self.core = Controller(site, START, speed=speed)
        self.levels_m = {name: tank.initial_m for name, tank in site.network.tanks.items()} | levels_m
        self.settings = dict.fromkeys(site.links, 0.0)
        self.silent, self.deaf = set(), set()  # of tanks and links
        self.shown_m, self.leak_lps = {}, {}  # by tank: what its sensor shows instead of the level, and a burst
        self.is_metered = False  # pumps report their flow and power
        self.air_locked, self.shown = set(), {}  # `shown` has, by link, fields that it misreports
        self.floats_m = {}  # by tank: the levels of its low and high switches
        self.commands, self.alarms, self.saved, self.starts = [], [], {}, []
        self.lowest_m, self.highest_m = dict(self.levels_m), dict(self.levels_m)
        self.distort, self.local = {}, {}  # by tank, a function of its level; by link, a tank and two levels
        self.last = None
        self._ids = count(1)
        self._probe = SteadyStateSolver(site.network, Conditions(DAY_S, PatternClock(START, "UTC")), site.links)

    def take(self, news):
        self.core.handle(news, self.now)

    def report(self):
        for name, level_m in self.levels_m.items():
            if name not in self.silent:
                self.take(LevelReading(name, self.shown_m.get(name, self.distort.get(name, float)(level_m))))
        for name, (low_m, high_m) in self.floats_m.items():
            self.take(FloatSwitchReading(name, self.levels_m[name] < low_m, self.levels_m[name] > high_m))
        duties = {}
        if self.is_metered:
            snapshot = self._snapshot()
            for name, flow_lps, power_kw in zip(self.site.pumps, snapshot.flow_lps, snapshot.power_kw, strict=True):
                duties[name] = {"flow_lps": float(flow_lps), "power_kw": float(power_kw)}
        for name, setting in self.settings.items():
            if name not in self.silent:
                self.take(LinkReading(name, **{"on": setting > 0, **duties.get(name, {}), **self.shown.get(name, {})}))

    def tick(self):
        self.last = tick = self.core.step(self.now)
        self.commands += tick.commands
        self.alarms += tick.alarms
        for command in tick.commands:
            if command.link not in self.deaf:
                self.starts += [(command.link, self.now)] * (command.on and not self.settings[command.link])
                self.settings[command.link] = command.speed
        return tick

    def run(self, span, step=MINUTE):
        end = self.now + span
        while self.now < end:
            self._flow(step.total_seconds())
            self.now += step
            self.report()
            self.tick()
        return self.last

    def run_showing(self, tank, shown_m, span, step=2 * MINUTE):
        """`shown_m` gives the tank's reading from its level and the hours that have passed."""
        began = self.now
        self.distort[tank] = lambda level_m: shown_m(level_m, (self.now - began) / HOUR)
        return self.run(span, step)

    def _snapshot(self):
        settings = [setting * (name not in self.air_locked) for name, setting in self.settings.items()]
        return self._probe.snapshot((self.now - START).total_seconds() % DAY_S, list(self.levels_m.values()), settings)

    def _flow(self, seconds):
        for link, (tank, start_m, stop_m) in self.local.items():
            if not self.command(link) and not start_m < self.levels_m[tank] < stop_m:
                self.settings[link] = float(self.levels_m[tank] <= start_m)
        snapshot = self._snapshot()
        for (name, tank), inflow_lps in zip(self.site.network.tanks.items(), snapshot.inflow_lps.tolist(), strict=True):
            change_m = (inflow_lps - self.leak_lps.get(name, 0)) * seconds / 1000 / tank.area_m2
            self.levels_m[name] = min(max(self.levels_m[name] + change_m, tank.min_m), tank.max_m)
            self.lowest_m[name] = min(self.lowest_m[name], self.levels_m[name])
            self.highest_m[name] = max(self.highest_m[name], self.levels_m[name])

    def problem(self):
        self.request = self.core.plan_request(self.now)
        return build_problem(self.request, forecast_prices(self.request).prices)

    def outcome(self, **moves):
        """Each link's moves are a setting, or a mapping from minutes to settings. The others stay off."""
        problem, schedule = self.problem(), {}
        for link in problem.links:
            own = moves.get(link, 0)
            schedule[link] = StepSeries.of((60 * m, s) for m, s in (own if isinstance(own, dict) else {0: own}).items())
        return PlanResult(problem, verify(problem, schedule), self.request.start, "test", "patterns", None, None, ())

    def follow(self, **moves):
        self.report()
        self.core.activate_plan(f"plan{next(self._ids)}", self.outcome(**moves), self.now)
        return self.tick()

    def fail(self):
        self.report()
        self.core.plan_request(self.now)
        self.take(PlanFailed("the solver crashed"))
        return self.tick()

    def override(self, link, action, lasting=HOUR, **fields):
        fields = {"id": f"o{next(self._ids)}", "until": self.now + lasting, **fields}
        return self.core.order(OverrideOrder(link=link, action=action, **fields), self.now)

    def tank_order(self, tank, action, **fields):
        return self.core.order(
            TankOrder(**{"id": f"o{next(self._ids)}", "tank": tank, "action": action, **fields}), self.now
        )

    def withdraw(self, what, **fields):
        return self.core.order(WithdrawOrder(f"o{next(self._ids)}", what, **fields), self.now)

    def restart(self, site=None, away=timedelta()):
        """Only what has been through JSON survives."""
        self.saved |= json.loads(json.dumps(self.core.unsaved(), allow_nan=False))
        self.now += away
        self.site = site or self.site
        self.core = Controller(self.site, self.now, self.saved, self.speed)

    def command(self, link):
        """The lease that the link holds now, if any."""
        last = next((command for command in reversed(self.commands) if command.link == link), None)
        return last if last and last.valid_until > self.now else None

    def order_of(self, link):
        command = self.command(link)
        return command and (command.on, command.source)

    @property
    def status(self):
        return self.core.status(self.now)

    @property
    def active(self):
        return {alarm.key: alarm for alarm in self.status.alarms}

    @property
    def faults(self):
        """The active alarms, less the predictions that a dictated plan brings."""
        return {key for key in self.active if not key.startswith("predicted")}

    def raised(self, key):
        return sum(alarm.key == key and alarm.active for alarm in self.alarms)
