"""The decision core against the plant, on a virtual clock that stands still while a plan is made."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from controller.control.core import Core
from controller.control.inputs import CycleDue, DemandForecast, Level, PlanFailed, Trouble
from controller.control.outputs import Alarm, Tick
from controller.errors import InputError
from controller.mpc.prices import read_data
from controller.mpc.request import Outcome
from controller.mpc.step import solve
from controller.mqtt.codec import Measurement
from controller.simulation.gateway.codec import as_decoded
from controller.simulation.plant.instruments import Sensors
from controller.simulation.plant.plant import Lease, Plant

TICK_S = 60
_FREE_PLANS, _FIRST_WAIT_S = 6, 900  # in one period; then the wait between plans doubles
_NEXT_HOUR_S = np.arange(0, 3600, 60)


@dataclass
class Conduct:
    """What the controller did."""

    plans: int = 0
    plan_seconds: float = 0.0
    failures: Counter[str] = field(default_factory=Counter)  # of plans, by cause
    alarms: list[Alarm] = field(default_factory=list)  # as they were raised
    # For each re-plan, the share of the coming hour in which a link's state differs from the last plan's.
    changes: list[float] = field(default_factory=list)


class ClosedLoop:
    def __init__(self, plant: Plant) -> None:
        self._plant, self._sensors, self._world = plant, Sensors(plant), plant.world
        site, start = plant.world.site, plant.world.start
        self.core, self.conduct = Core(site, start, speed=TICK_S), Conduct()
        self.core.take(read_data(site), start)
        self._mapped_levels = {signal.asset: signal for signal in site.signals if signal.quantity == "level"}
        self._period_s = max(int(site.settings.control.replan_every.total_seconds()), 1)

    def run(self, until_s: int, progress: Callable[[int], None] = lambda _: None) -> Conduct:
        plant, core, cycle = self._plant, self.core, self._plant.time_s // self._period_s
        plans, ready_s = 0, 0
        while (time_s := plant.time_s) < until_s:
            now = self._world.time(time_s)
            self._tell([*self._sensors.arrivals(), *self._sensors.read()], now)
            if time_s // self._period_s > cycle:
                cycle, plans, ready_s = time_s // self._period_s, 0, 0
                core.take(CycleDue(), now)
            tick = self._tick(now)
            # A plant that no plan fits would have the solver run every minute, and a day would take hours.
            if tick.replan and time_s >= ready_s:
                self._replan(now)
                plans += 1
                ready_s = time_s + _FIRST_WAIT_S * 2 ** (plans - _FREE_PLANS) if plans >= _FREE_PLANS else 0
                tick = self._tick(now)
            wanted_s = math.ceil((tick.next_at - self._world.start).total_seconds())
            plant.advance(min(max(wanted_s, time_s + 1), time_s - time_s % TICK_S + TICK_S, until_s))
            progress(plant.time_s)
        return self.conduct

    def _tell(self, news: Iterable[Measurement | DemandForecast], now: datetime) -> None:
        for each in news:
            if isinstance(each, Level) and each.tank in self._mapped_levels:
                each = as_decoded(self._mapped_levels[each.tank], each)
            try:
                self.core.take(each, now)
            except InputError as error:  # as in the daemon, a refused input is an alarm
                self.core.take(Trouble("bad_message", str(error)), now)

    def _tick(self, now: datetime) -> Tick:
        tick = self.core.tick(now)
        self.conduct.alarms += [alarm for alarm in tick.alarms if alarm.active]
        for command in tick.commands:
            self._plant.obey(Lease(command.link, command.speed, command.valid_until, command.seq))
        if any(command.changed for command in tick.commands):
            self._tell(self._sensors.states(), now)
        return tick

    def _replan(self, now: datetime) -> None:
        conduct, began = self.conduct, time.monotonic()
        try:
            outcome = solve(self.core.plan_request(now))
        except Exception as error:  # as in the daemon, whose solver may die without stopping the pumps
            conduct.failures[repr(error)] += 1
            self.core.take(PlanFailed(repr(error)), now)
            return
        conduct.plans += 1
        conduct.plan_seconds += time.monotonic() - began
        if (change := _change(outcome)) is not None:
            conduct.changes.append(change)
        self.core.adopt(f"s{conduct.plans}", outcome, now)


def _change(outcome: Outcome) -> float | None:
    previous, schedule = outcome.problem.previous, outcome.plan.schedule
    if not (previous and schedule):
        return None
    was, now = (np.array([each[link].sample(_NEXT_HOUR_S) > 0 for link in schedule]) for each in (previous, schedule))
    return float(np.mean(was != now))
