"""The cost of an unavoidable violation beyond its best case, which makes the search keep it small."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.network.toolkit.extended_period import Trace
from controller.network.topology import tanks_fed_by
from controller.planning.discretization import Ints, step_edges_s, sum_of_steps
from controller.planning.evaluation.penalties import PenaltyWeights
from controller.planning.evaluation.suction import suction_level_m
from controller.planning.evaluation.unavoidable import UnavoidableViolations
from controller.planning.problem import Problem
from controller.planning.switching_limits import forced_setting

_DRAINED_M = 0.02  # an empty tank's level flickers as EPANET shuts and opens its outlet


class UnavoidableCosts:
    """The objective terms for the tanks that cannot keep their limits."""

    def __init__(
        self,
        problem: Problem,
        unavoidable: UnavoidableViolations,
        weights: PenaltyWeights,
        reserve_m: Callable[[Ints], Floats],
        ceiling_m: Callable[[Ints], Floats],
        end_m: Floats,
    ) -> None:
        """`reserve_m`, `ceiling_m` and `end_m` give every tank's limits."""
        self._problem, self._unavoidable, self._weights, self._edges_s = (
            problem,
            unavoidable,
            weights,
            step_edges_s(problem),
        )
        self._reserve_m, self._ceiling_m, self._end_m = reserve_m, ceiling_m, end_m
        network, emptying = problem.network, [tank for tank, loss in unavoidable.low.items() if loss.is_total]
        self._tanks, fed = list(network.tanks), tanks_fed_by(network) if emptying else {}
        self._drained_m = np.array(
            [tank.min_m + _DRAINED_M if i in emptying else -math.inf for i, tank in enumerate(network.tanks.values())]
        )
        self._feeders = [
            (link, name, tank)
            for link, name in enumerate(problem.links)
            for tank in emptying
            if name in network.pumps and self._tanks[tank] in fed[name]
        ]

    @cached_property
    def best_case_cost(self) -> float:
        """The cost of the best cases. It is subtracted, or it would dominate every relative tolerance."""
        low, high = self._unavoidable.low.items(), self._unavoidable.high.items()
        costs = [self._level_cost(tank, loss.times_s, loss.levels_m, is_low=True) for tank, loss in low]
        costs += [self._level_cost(tank, loss.times_s, loss.levels_m, is_low=False) for tank, loss in high]
        return sum(costs) + sum(self._end_cost(tank, level_m) for tank, level_m in self._unavoidable.ends.items())

    def of(self, schedule: Schedule, trace: Trace) -> float:
        """The cost of a replay beyond the best cases."""
        if not self._unavoidable:
            return 0.0
        times_s, levels_m = trace.times_s, trace.levels_m
        costs = [self._level_cost(tank, times_s, levels_m[:, tank], is_low=True) for tank in self._unavoidable.low]
        costs += [self._level_cost(tank, times_s, levels_m[:, tank], is_low=False) for tank in self._unavoidable.high]
        costs += [self._end_cost(tank, levels_m[-1, tank]) for tank in self._unavoidable.ends]
        for row in np.flatnonzero((levels_m[:-1] <= self._drained_m).any(axis=1)).tolist():
            time_s, until_s = times_s[row : row + 2].tolist()
            settings = [schedule[name].at(time_s) for name in self._problem.links]
            costs.append(self.idle(time_s, levels_m[row], settings) * (until_s - time_s) / 3600)
        return sum(costs) - self.best_case_cost

    def idle(self, time_s: int, levels_m: Floats, settings: Sequence[float]) -> float:
        """The hourly cost of pumps at rest while their tank is empty, when its level no longer shows the shortage."""
        problem, cost = self._problem, 0.0
        for link, name, tank in self._feeders:
            limits = problem.links[name]
            if (
                levels_m[tank] <= self._drained_m[tank]
                and not settings[link]
                and forced_setting(limits, time_s) is None
            ):
                source_m = levels_m[self._tanks.index(limits.suction.tank)] if limits.suction else math.inf
                cost += self._weights.idle[name] * (source_m > suction_level_m(problem, name, time_s) + _DRAINED_M)
        return cost

    def _level_cost(self, tank: int, times_s: Ints, levels_m: Floats, is_low: bool) -> float:
        limit_m = (self._reserve_m if is_low else self._ceiling_m)(times_s)[:, tank]
        excess_m = limit_m - levels_m if is_low else levels_m - limit_m
        lost = (times_s > 0) & (times_s <= (self._unavoidable.low if is_low else self._unavoidable.high)[tank].until_s)
        return float(self._weights.tank_unavoidable[tank]) * sum_of_steps(self._edges_s, times_s[lost], excess_m[lost])

    def _end_cost(self, tank: int, level_m: float) -> float:
        return float(self._weights.tank_unavoidable[tank] * max(self._end_m[tank] - level_m, 0))
