"""The linearisation of a replayed schedule: its knots and spans, and the impulse of each small move.

A variable is the hours by which a switch moves, or a change in a pump's speed. It adds an impulse to the tank levels at
one knot.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.network.schedule import change_times_s
from controller.network.series import Floats
from controller.planning.evaluation.incumbent import Candidate
from controller.planning.surrogate.snapshots import OperatingPoint, SnapshotSampler

_MOST_CONTROL_KNOTS = 400


@dataclass(frozen=True)
class Impulse:
    """The effect of a value of 1 in one variable: the change in the response vector, times hours."""

    variable: int
    knot: int
    change: Floats
    cost: float
    penalty_rate: float  # the part of the cost that is for breaking limits
    hours: float = 0.0  # by which it moves the knot, for a switch


class LinearModel:
    """The linear model of one replay. Knots cut the horizon into spans in which nothing switches."""

    def __init__(self, sampler: SnapshotSampler, candidate: Candidate, clearance_m: float) -> None:
        self.clearance_m = clearance_m  # from each limit on a level
        self.sampler, self.candidate, self.evaluator = sampler, candidate, sampler.evaluator
        trace, self.problem = candidate.trace, sampler.evaluator.problem
        self.controlled_rows = np.flatnonzero((trace.controlled[1:] != trace.controlled[:-1]).any(axis=1)) + 1
        controls_s = trace.times_s[self.controlled_rows[:_MOST_CONTROL_KNOTS]]
        self._edges_s = set(self.evaluator.edges_s.tolist())
        self._knots_s: list[int] = sorted({*self._edges_s, *change_times_s(candidate.schedule), *controls_s.tolist()})
        self.knots_s = np.array(self._knots_s)
        self.knot_at = {time_s: knot for knot, time_s in enumerate(self._knots_s)}
        self.hours = np.diff(self.knots_s) / 3600
        self.levels_m = candidate.levels_at(self.knots_s)
        self.middles_s = (self.knots_s[:-1] + self.knots_s[1:]) // 2
        self.steps = (np.searchsorted(self.evaluator.edges_s, self.middles_s, side="right") - 1).tolist()
        columns = [candidate.schedule[name].sample(self.middles_s).tolist() for name in self.problem.links]
        self.settings = list(zip(*columns, strict=True))
        self._controlled = [tuple(states) for states in trace.controlled[candidate.rows_at(self.middles_s)].tolist()]
        self.tariffs = sampler.tariff(self.evaluator.prices(self.knots_s))  # by span
        self.rows = np.searchsorted(trace.times_s, self.knots_s).clip(0, len(trace.times_s) - 1)  # of the trace
        self.full = sampler.is_full(trace)
        self.peaks_kw = self.evaluator.meters.steering_kw(trace)
        self._known: dict[Hashable, Floats] = {}

    @cached_property
    def middles(self) -> list[OperatingPoint]:
        """The operating point at the middle of each span."""
        levels_m = (self.levels_m[:-1] + self.levels_m[1:]) / 2
        return list(map(OperatingPoint, self.middles_s.tolist(), levels_m, self.settings, self._controlled))

    @cached_property
    def slopes(self) -> Floats:
        """The Jacobian of the response on tank levels: (spans, responses, tanks)."""
        return np.array(list(map(self.sampler.slopes, self.steps, self.middles)))

    def point(self, span: int, knot: int) -> OperatingPoint:
        """The operating point of a span, at one of its knots."""
        time_s = self._knots_s[knot] - (knot > span)
        return OperatingPoint(time_s, self.levels_m[knot], self.settings[span], self._controlled[span])

    def at(self, point: OperatingPoint, knot: int) -> Floats:
        knot_s = self._knots_s[knot]
        is_alike = knot_s not in self._edges_s and abs(point.time_s - knot_s) < 2
        key = knot, -1 if is_alike else point.time_s, point.settings, point.controlled
        if key not in self._known:
            self._known[key] = self.sampler.at(point, self._full_at(knot))
        return self._known[key]

    def _full_at(self, knot: int) -> list[int]:
        # A full tank's inlet shuts and opens in turn, so it touches its brim only every other step.
        row = int(self.rows[knot])
        return [tank for tank, pair in enumerate(self.full[max(row - 1, 0) : row + 1].T.tolist()) if any(pair)]

    def impulse(
        self, variable: int, knot: int, span: int, usual: OperatingPoint, instead: OperatingPoint, hours: float = 0.0
    ) -> Impulse:
        """The impulse from one hour of a span with the settings `instead` in place of `usual`."""
        sampler, peaks_kw = self.sampler, self.peaks_kw
        before, after = sampler.remembered(
            self.steps[span], usual, instead, lambda: (self.at(usual, knot), self.at(instead, knot))
        )
        penalty_rate = sampler.penalty_rate(instead, after, peaks_kw) - sampler.penalty_rate(usual, before, peaks_kw)
        if self.problem.bounds and not hours:  # a speed is kept within the bounds by rows, as their penalty jumps
            rate = self.evaluator.works.penalty_rate
            penalty_rate -= rate(after[sampler.excess]) - rate(before[sampler.excess])
        change = after - before
        if before[sampler.failed] or after[sampler.failed]:
            change, penalty_rate = np.zeros_like(change), abs(penalty_rate)
        return Impulse(variable, knot, change, float(self.tariffs[span] @ change) + penalty_rate, penalty_rate, hours)
