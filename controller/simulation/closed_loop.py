"""The controller in closed loop on a virtual clock."""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np

from controller.control.core import Controller
from controller.control.inputs import CycleDue, DemandForecast, LevelReading, PlanFailed, ServiceFault
from controller.control.outputs import Alarm, Command, StepResult
from controller.errors import InputError
from controller.estimation.interface import Estimate
from controller.mpc.request import PlanResult
from controller.mpc.step import mpc_step
from controller.mqtt.codec import Measurement
from controller.simulation.gateway.codec import as_decoded
from controller.simulation.plant.instruments import Instruments
from controller.simulation.plant.plant import Plant, PlcLease
from controller.simulation.publication import published, published_until_s
from controller.site.data_files import read_data
from controller.site.model import Site

STEP_S, QUIET_STEP_S = 60, 300  # between reports: near a limit, and otherwise
_NEAR = 0.01  # of a tank's range
_PREDICTION_S = 1800
_NEXT_HOUR_S = np.arange(0, 3600, 60)


@dataclass
class ControllerStats:
    """Statistics of the controller over a run."""

    plans: int = 0
    plan_seconds: float = 0.0
    failures: Counter[str] = field(default_factory=Counter)  # of plans, by cause
    alarms: list[Alarm] = field(default_factory=list)  # as they were raised, with the time that each cleared
    # For each re-plan, the share of the coming hour in which a link's state differs from the last plan's.
    changes: list[float] = field(default_factory=list)
    triggers: Counter[str] = field(default_factory=Counter)  # of plans, by why they were made
    # Every half hour: the time, and each tank's level as the plan then in force had predicted it.
    predicted_m: list[tuple[int, dict[str, float]]] = field(default_factory=list)
    estimate: Estimate | None = None  # the last

    def note_alarm(self, alarm: Alarm) -> None:
        if alarm.active:
            self.alarms.append(alarm)
            return
        for index, raised in enumerate(self.alarms):
            if raised.active and raised.key == alarm.key:
                self.alarms[index] = replace(raised, cleared_at=alarm.cleared_at)


class SynchronousLoop:
    """The fast and the slow loop in one thread. The clock does not advance while a plan is made.

    Timeouts and leases last at least five times `step_s`. `on_commands` is given each batch of commands at once.
    """

    def __init__(
        self, site: Site, start: datetime, step_s: float, on_commands: Callable[[Sequence[Command], datetime], None]
    ) -> None:
        self.core, self.stats = Controller(site, start, speed=step_s), ControllerStats()
        self._data, self._published_s = read_data(site), 0.0
        self._start, self._on_commands = start, on_commands
        self._period_s = max(int(site.settings.control.replan_every.total_seconds()), 1)
        self._cycle = 0

    def step(self, now: datetime) -> StepResult:
        """One step of the fast loop; and if that asks for a plan, the plan and a second step."""
        time_s = int((now - self._start).total_seconds())
        if time_s // self._period_s > self._cycle:
            self._cycle = time_s // self._period_s
            self.core.handle(CycleDue(), now)
        if (until_s := published_until_s(self.core.site, now)) != self._published_s:
            self._published_s = until_s
            self.core.handle(published(self.core.site, self._data, self._start, until_s), now)
        self._record_prediction(time_s, now)
        result = self._fast_step(now)
        if result.replan:
            self._replan(now)
            result = self._fast_step(now)
        return result

    @property
    def _next_cycle_s(self) -> int:
        return (self._cycle + 1) * self._period_s

    def _record_prediction(self, time_s: int, now: datetime) -> None:
        recorded, plan = self.stats.predicted_m, self.core.plan
        if plan and (not recorded or time_s // _PREDICTION_S > recorded[-1][0] // _PREDICTION_S):
            recorded.append((time_s, {tank: plan.level_m(tank, now.timestamp()) for tank in self.core.site.tanks}))

    def _fast_step(self, now: datetime) -> StepResult:
        result = self.core.step(now)
        for alarm in result.alarms:
            self.stats.note_alarm(alarm)
        self._on_commands(result.commands, now)
        return result

    def _replan(self, now: datetime) -> None:
        stats, began = self.stats, time.monotonic()
        try:
            result = mpc_step(replace(self.core.plan_request(now), has_deadline=False))
        except Exception as error:  # as in the daemon, whose solver may die without stopping the pumps
            stats.failures[repr(error)] += 1
            self.core.handle(PlanFailed(repr(error)), now)
            return
        stats.plans += 1
        stats.triggers[result.trigger] += 1
        stats.estimate = result.estimate or stats.estimate
        stats.plan_seconds += time.monotonic() - began
        if (change := _change(result)) is not None:
            stats.changes.append(change)
        self.core.activate_plan(f"s{stats.plans}", result, now)


class ClosedLoop(SynchronousLoop):
    """The controller connected to the simulated plant and its instruments."""

    def __init__(self, plant: Plant) -> None:
        super().__init__(plant.scenario.controller_site, plant.scenario.start, STEP_S, self._send)
        self._plant, self._sensors, self._scenario = plant, Instruments(plant), plant.scenario
        self._mapped_levels = {each.asset: each for each in plant.scenario.site.signals if each.quantity == "level"}

    def run(self, until_s: int, progress: Callable[[int], None] = lambda _: None) -> ControllerStats:
        plant = self._plant
        while (time_s := plant.time_s) < until_s:
            now = self._scenario.time(time_s)
            self._deliver([*self._sensors.arrivals(), *self._sensors.read()], now)
            wanted_s = self.step(now).next_change_s - self._scenario.start.timestamp()
            step_s = STEP_S if self._is_near_a_limit(now) else QUIET_STEP_S
            due_s = min(time_s - time_s % step_s + step_s, self._next_cycle_s, until_s)
            plant.advance(math.ceil(min(max(wanted_s, time_s + 1), due_s)), stop_at_interlocks=True)
            progress(plant.time_s)
        return self.stats

    def _is_near_a_limit(self, now: datetime) -> bool:
        """Whether a level could reach its reserve or its top before the next quiet report, as outstations watch for."""
        site, plant = self._scenario.controller_site, self._plant
        for (name, tank), level_m, rise_mps in zip(
            plant.scenario.site.network.tanks.items(), plant.levels_m.values(), plant.rises_mps, strict=True
        ):
            next_m, top_m = level_m + 1.5 * QUIET_STEP_S * rise_mps, self._scenario.tops_m[name]
            if next_m > level_m and top_m and next_m > (2 * top_m + tank.max_m) / 3:
                return True
            if next_m < level_m and next_m < site.reserve_m(name, now) + _NEAR * tank.range_m:
                return True
        return False

    def _deliver(self, inputs: Iterable[Measurement | DemandForecast], now: datetime) -> None:
        for each in inputs:
            if isinstance(each, LevelReading) and each.tank in self._mapped_levels:
                each = as_decoded(self._mapped_levels[each.tank], each)
            try:
                self.core.handle(each, now)
            except InputError as error:  # as in the daemon, a refused input is an alarm
                self.core.handle(ServiceFault("bad_message", str(error)), now)

    def _send(self, commands: Sequence[Command], now: datetime) -> None:
        for command in commands:
            self._plant.obey(PlcLease(command.link, command.speed, command.valid_until, command.seq, command.levels))
        if any(command.changed for command in commands):
            self._deliver(self._sensors.states(), now)


def _change(result: PlanResult) -> float | None:
    previous, schedule = result.problem.previous, result.plan.schedule
    if not (previous and schedule):
        return None
    was, now = (np.array([each[link].sample(_NEXT_HOUR_S) > 0 for link in schedule]) for each in (previous, schedule))
    return float(np.mean(was != now))
