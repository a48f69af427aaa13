"""Simulates one interval from any state, for searches that branch at every step."""

import operator
from collections.abc import Sequence

import epanet
from epanet_plus import EpanetConstants as Code

from controller.network.toolkit.extended_period import PRESSURE_TOLERANCE_M, ExtendedPeriodSimulator, LevelBand
from controller.network.toolkit.project import FIRST_ERROR

StepState = tuple[list[float], list[float]]  # tank levels, and the states of controlled links
_UNBALANCED = 1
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
        """The state reached and the cost of energy; or None where a level or a pressure leaves its limits."""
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
            if code >= FIRST_ERROR or code == _UNBALANCED:
                self.restart()
                return None
            if self.pressure_nodes and self.least_pressure_margin_m() < -PRESSURE_TOLERANCE_M:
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
