"""Extended-period simulation: replays a whole schedule in EPANET, or one interval from any state."""

import math
import operator
import time
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain

import epanet
import numpy as np
from epanet_plus import EpanetConstants as Code
from numpy.typing import NDArray

from controller.network.conditions import Conditions
from controller.network.model import Network
from controller.network.schedule import Schedule, change_times_s
from controller.network.series import Floats
from controller.network.toolkit.project import FIRST_ERROR, UNBALANCED
from controller.network.toolkit.session import HydraulicSession

PRESSURE_TOLERANCE_M = 0.01
LevelBand = tuple[list[float], list[float]]  # the lowest and the highest level of each tank, both excluded


@dataclass(frozen=True)
class Trace:
    """The results of a replay. Arrays are (steps, assets); times and levels have one more row, for the end."""

    times_s: NDArray[np.int64]
    levels_m: Floats
    inflow_lps: Floats
    power_kw: Floats
    flow_lps: Floats
    source_lps: Floats
    controlled: Floats  # as `HydraulicSession.controlled_states` gives them
    pressure_margin_m: Floats  # the least of any node
    low_pressures: Mapping[str, tuple[int, float]]  # by node: when it first falls short, and by how much at worst
    complete: bool  # False where EPANET failed or gave up, or the caller had it stop
    gauged: Floats  # by bound
    ages_h: Floats  # like the levels; empty unless the simulator tracks age

    @property
    def hours(self) -> Floats:
        return np.diff(self.times_s) / 3600


def _table(rows: list[list[float]], columns: int) -> Floats:
    return np.fromiter(chain.from_iterable(rows), float, len(rows) * columns).reshape(len(rows), columns)


class ExtendedPeriodSimulator(HydraulicSession):
    """Replays schedules. Each replay starts from the same state, so its result depends on the schedule alone."""

    def __init__(
        self,
        network: Network,
        conditions: Conditions,
        scheduled_links: Collection[str],
        min_pressure_m: Mapping[str, float] | None = None,
        unbounded_tanks: Collection[str] | None = None,
        fixed_tanks: Collection[str] = (),
    ) -> None:
        super().__init__(network, conditions, scheduled_links, min_pressure_m, unbounded_tanks, fixed_tanks)
        api = self.project.api
        self._own_controls = self._controls = api.getcount(Code.EN_CONTROLCOUNT)
        self.hydraulic_step_s: int = api.gettimeparam(Code.EN_HYDSTEP)
        self._report_step_s: int = api.gettimeparam(Code.EN_REPORTSTEP)
        # EPANET forgets the pattern offset when it looks for the next period, so report times have to mark them.
        self._report_phase_s: int = api.gettimeparam(Code.EN_PATTERNSTART) if conditions.clock else 0
        self._isolation_edges_s = conditions.isolation_edges_s
        api.openH()

    def is_outside(self, levels_m: list[float], band_m: LevelBand, time_s: int) -> bool:
        """Whether a tank that was in service up to that time has left the band."""
        if not self._isolating:
            return any(map(operator.le, levels_m, band_m[0])) or any(map(operator.ge, levels_m, band_m[1]))
        return any(
            not low_m < level_m < high_m and not self.conditions.is_isolated(tank, time_s - 1)
            for tank, level_m, low_m, high_m in zip(self.network.tanks, levels_m, *band_m, strict=True)
        )

    def _next_step(self, time_s: int) -> int:
        """Moves on from that time, and gives the length of the step."""
        step_s: int = epanet.EN_nextH(self._handle)[1]
        if self.ages and step_s:
            self.ages.advance(step_s)
        if time_s + step_s in self._isolation_edges_s:
            # A time control leaves alone a pipe that a full or empty tank has shut, and EPANET later reopens it.
            self.set_isolation(time_s + step_s)
        return step_s

    def impose(self, schedule: Schedule) -> None:
        """Replaces the last schedule's time controls."""
        handle, times_s = self._handle, change_times_s(schedule)
        for control in range(self._controls, self._own_controls, -1):
            epanet.EN_deletecontrol(handle, control)
        # Every link is set at every change, as a schedule's CSV rows do: that also reopens one that EPANET had shut.
        for name, (link, speed) in zip(self.scheduled, self._scheduled, strict=True):
            changes, value = dict(schedule[name].points()), schedule[name].values[0]
            for time_s in times_s:
                value = changes.get(time_s, value)
                setting = value * speed if speed else Code.EN_SET_OPEN if value else Code.EN_SET_CLOSED
                epanet.EN_addcontrol(handle, Code.EN_TIMER, link, setting, 0, time_s)
        self._controls = self._own_controls + len(times_s) * len(self.scheduled)

    def restart(self, time_s: int = 0) -> None:
        handle = self._handle
        if self.ages:
            self.ages.restart()
        first_report_s = time_s + self._report_step_s - (time_s + self._report_phase_s) % self._report_step_s
        epanet.EN_settimeparam(handle, Code.EN_REPORTSTEP, first_report_s)
        epanet.EN_initH(handle, Code.EN_INITFLOW)
        epanet.EN_settimeparam(handle, Code.EN_HTIME, time_s)
        epanet.EN_settimeparam(handle, Code.EN_REPORTSTEP, self._report_step_s)
        epanet.EN_settimeparam(handle, Code.EN_HYDSTEP, self.hydraulic_step_s)

    def replay(
        self,
        schedule: Schedule,
        deadline: float = math.inf,
        within_m: LevelBand | None = None,
        most_steps: float = math.inf,
    ) -> Trace:
        """The results of running the schedule.

        It stops early when a level leaves `within_m`, after `most_steps`, or at `deadline` on `time.monotonic`. A tank
        at its limit can make EPANET take one-second steps.
        """
        self.impose(schedule)
        self.restart()
        handle, horizon_s = self._handle, self.conditions.horizon_s
        times: list[int] = []
        levels: list[list[float]] = []
        rows: list[list[float]] = []
        gauged: list[list[float]] = []
        ages_h: list[list[float]] = []
        low_pressures: dict[str, tuple[int, float]] = {}
        while True:
            code, time_s = epanet.EN_runH(handle)
            times.append(time_s)
            levels.append(self.levels_m())
            if self.ages:
                ages_h.append(self.ages.tanks_h())
            if time_s >= horizon_s or code >= FIRST_ERROR or time.monotonic() > deadline or len(rows) >= most_steps:
                break
            if within_m and time_s and self.is_outside(levels[-1], within_m, time_s):
                break
            margin_m = self.least_pressure_margin_m() if self.pressure_nodes else math.inf
            if margin_m < -PRESSURE_TOLERANCE_M:
                self._note_low_pressures(low_pressures, time_s)
            row = self.results()
            if self.controlled:
                row += self.controlled_states()
            row.append(margin_m)
            if self._gauges:
                gauged.append(self.gauged())
            if self.conditions.clock and time_s + self.hydraulic_step_s > horizon_s:
                epanet.EN_settimeparam(handle, Code.EN_HYDSTEP, horizon_s - time_s)  # EPANET would step past the end
            if not self._next_step(time_s):
                break
            rows.append(row)
        ends = np.cumsum(
            [len(self._tanks), len(self._pumps), len(self._pumps), len(self._reservoirs), len(self.controlled)]
        )
        table = _table(rows, ends[-1] + 1)
        table[:, : ends[3]] *= self.result_factors
        return Trace(
            times_s=np.array(times),
            levels_m=_table(levels, len(self._tanks)),
            inflow_lps=table[:, : ends[0]],
            power_kw=table[:, ends[0] : ends[1]],
            flow_lps=table[:, ends[1] : ends[2]],
            source_lps=table[:, ends[2] : ends[3]],
            controlled=table[:, ends[3] : ends[4]],
            pressure_margin_m=table[:, -1],
            low_pressures=low_pressures,
            complete=time_s >= horizon_s and code < FIRST_ERROR,
            gauged=np.array(gauged[: len(rows)]).reshape(len(rows), len(self._gauges)),
            ages_h=np.array(ages_h),
        )

    @property
    def may_halt(self) -> bool:
        """Whether EPANET ends the run at a step that does not converge, as it does with `Unbalanced STOP`."""
        return bool(self.project.api.getoption(Code.EN_UNBALANCED) < 0)

    @contextmanager
    def handicapped(self, trials_share: float, demand_error: float) -> Iterator[None]:
        """Within the block, EPANET has only that share of its trials, and demand is out by that share."""
        api = self.project.api
        trials, multiplier = api.getoption(Code.EN_TRIALS), api.getoption(Code.EN_DEMANDMULT)
        api.setoption(Code.EN_TRIALS, math.ceil(trials * trials_share))
        api.setoption(Code.EN_DEMANDMULT, multiplier * (1 + demand_error))
        try:
            yield
        finally:
            api.setoption(Code.EN_TRIALS, trials)
            api.setoption(Code.EN_DEMANDMULT, multiplier)

    def _note_low_pressures(self, low_pressures: dict[str, tuple[int, float]], time_s: int) -> None:
        margins_m = self.pressure_margins_m()
        for index in np.flatnonzero(margins_m < -PRESSURE_TOLERANCE_M):
            node = self.pressure_nodes[index]
            first_s, worst_m = low_pressures.get(node, (time_s, 0.0))
            low_pressures[node] = first_s, max(worst_m, -float(margins_m[index]))


StepState = tuple[list[float], list[float]]  # tank levels, and the states of controlled links
_MOST_EVENTS = 40  # in one interval, beyond its regular steps


class SingleStepSimulator(ExtendedPeriodSimulator):
    """A simulator that can start from any levels at any time."""

    def first_state(self) -> StepState:
        self.restart()
        return self.start_levels_m, self.controlled_states()

    def advance(
        self,
        state: StepState,
        settings: Sequence[float],
        from_s: int,
        until_s: int,
        prices: list[float],
        within_m: LevelBand,
    ) -> tuple[StepState, float] | None:
        """The state reached and the cost of energy; or None where a level, a pressure or a flow leaves its limits."""
        handle, step_s, report_s = self._handle, self.hydraulic_step_s, self._report_step_s
        epanet.EN_settimeparam(handle, Code.EN_HTIME, from_s)
        self.set_levels(state[0])
        self.set_links(settings)
        self.set_isolation(from_s)
        if self.controlled:
            self.set_controlled(state[1])
        time_s, cost = from_s, 0.0
        for _ in range((until_s - from_s) // step_s + _MOST_EVENTS):
            code = epanet.EN_runH(handle)[0]
            if code >= FIRST_ERROR or code == UNBALANCED:
                self.restart()
                return None
            if self.pressure_nodes and self.least_pressure_margin_m() < -PRESSURE_TOLERANCE_M:
                return None
            if self._gauges and self.bounds.excess(self.gauged()).max() > 0:
                return None
            hourly = sum(map(operator.mul, self.powers_kw(), prices))
            longest_s = min(step_s, until_s - time_s, report_s - (time_s + self._report_phase_s) % report_s)
            epanet.EN_settimeparam(handle, Code.EN_HYDSTEP, longest_s)
            taken_s = self._next_step(time_s)
            time_s, cost, levels_m = time_s + taken_s, cost + hourly * taken_s / 3600, self.levels_m()
            if self.is_outside(levels_m, within_m, time_s):
                return None
            if time_s >= until_s:
                return (levels_m, self.controlled_states() if self.controlled else state[1]), cost
        return None
