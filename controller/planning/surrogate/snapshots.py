"""Samples the network's steady-state response, as one vector for finite differences."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from controller.network import topology
from controller.network.series import Floats
from controller.network.toolkit.extended_period import Trace
from controller.network.toolkit.steady_state import SteadyStateSolver
from controller.planning import tuning
from controller.planning.budget import Budget, solve_work_s
from controller.planning.discretization import Ints
from controller.planning.evaluation.objective import DEAD_HEAD_LPS, TOUCH_M, ScheduleEvaluator, pressure_shortfall
from controller.planning.evaluation.penalties import rated_kw
from controller.planning.evaluation.suction import suction_level_m, suction_tanks

_Measured = TypeVar("_Measured")
_BELOW_TOP_M = 0.005
_ABSURD = 20  # times the largest rating: a power that shows EPANET has found no real answer
_AMPLE_MARGIN_M = 1000.0
_SLOPES_KEPT = 4000


@dataclass(frozen=True)
class OperatingPoint:
    """The time, levels and link settings of one steady-state solve."""

    time_s: int
    levels_m: Floats
    settings: tuple[float, ...]
    controlled: tuple[float, ...] | None = None

    def with_setting(self, link: int, setting: float) -> "OperatingPoint":
        settings = (*self.settings[:link], setting, *self.settings[link + 1 :])
        return OperatingPoint(self.time_s, self.levels_m, settings, self.controlled)


class SnapshotSampler:
    """Solves operating points, and returns each response vector.

    The vector has tank rises (m/h), pump powers (kW), pump flows (L/s), source flows (m³/h), the least pressure margin
    (m), 1 if the solve failed, and what an hour saves by using generation. `rise`, `power`, `flow`, `source`, `margin`,
    `failed` and `generation` index it. Where the problem has them, there follow the `excess` of each group of bounds,
    and the `holding` cost of an hour's stored water.
    """

    def __init__(self, evaluator: ScheduleEvaluator, budget: Budget) -> None:
        self.evaluator, self.budget = evaluator, budget
        problem, network = evaluator.problem, evaluator.problem.network
        self._solver = SteadyStateSolver(
            network, problem.conditions, problem.links, problem.min_pressure_m, evaluator.unbounded_tanks
        )
        self._solver.watch(problem.bounds)
        self._solver.excused_pressures = evaluator.unavoidable.pressures
        self.controlled, self.suctions = self._solver.controlled, suction_tanks(problem)
        self.first_controlled = np.array(self._solver.first_controlled)
        self._solve_work_s = tuning.SNAPSHOT_FACTOR * solve_work_s(network) + tuning.SNAPSHOT_WORK_S
        self._tanks = list(network.tanks.values())
        ends = np.cumsum([0, len(self._tanks), len(network.pumps), len(network.pumps), len(network.reservoirs)])
        self.rise, self.power, self.flow, self.source = (slice(*ends[i : i + 2]) for i in range(4))
        self.margin, self.failed, self.generation, self.size = range(int(ends[-1]), int(ends[-1]) + 4)
        self.excess = slice(self.size, self.size + evaluator.works.bounds.groups)
        self.holding = slice(self.excess.stop, self.excess.stop + bool(evaluator.quality.holding_costs.any()))
        self.size = self.holding.stop
        self._padding = [0.0] * (self.size - self.excess.start)
        self._factors = np.append(self._solver.result_factors, np.ones(self.size - self.margin))
        self.range_m = np.array([max(tank.range_m, 0.1) for tank in self._tanks])
        self._alike_m = tuning.REFIT_SLOPES * self.range_m
        self.brim_m = np.array(
            [math.inf if tank.id in evaluator.unbounded_tanks else tank.max_m for tank in self._tanks]
        )
        self._open_m = self.brim_m - _BELOW_TOP_M  # the highest levels at which inlets are open
        self._area_factors = [problem.conditions.area_factors.get(tank.id, 1.0) for tank in self._tanks]
        self.areas_m2 = np.array([tank.area_m2 for tank in self._tanks]) * self._area_factors
        self._shaped = [index for index, tank in enumerate(self._tanks) if len(tank.volume_curve) > 2]
        self.water_price = np.zeros(len(network.reservoirs))
        for name, source in problem.sources.items():
            self.water_price[evaluator.sources[name]] = source.price_per_m3
        links = list(problem.links)
        self._pump_links = [(links.index(name), index) for index, name in enumerate(evaluator.pumps) if name in links]
        self._exclusive = [[links.index(name) for name in group if name in links] for group in problem.exclusive]
        self.has_instant_limits = any(
            (problem.min_pressure_m, problem.meters, problem.exclusive, problem.conditions.isolated, problem.bounds)
        )
        self._is_large = len(network.junctions) * len(self._tanks) > tuning.LARGE_NETWORK
        self.is_huge = len(network.junctions) * len(links) > tuning.HUGE_NETWORK
        # The search avoids filling these: a constant-power pump against a full tank has no finite answer, and on a
        # huge network every full tank costs further snapshots.
        fed = topology.tanks_fed_by(network) if any(pump.power_kw for pump in network.pumps.values()) else {}
        unbounded = {tank for pump in network.pumps.values() if pump.power_kw for tank in fed[pump.id]}
        self.avoid_filling = np.array([self.is_huge or tank.id in unbounded for tank in self._tanks], dtype=bool)
        self._absurd_kw = _ABSURD * max(map(rated_kw, network.pumps.values()), default=0)
        self._neighbours = [
            [links.index(p) for s in stations if name in s for p in s if p in links] or [links.index(name)]
            for stations in [topology.stations(network) if self.is_huge else []]
            for name in links
        ]
        self._reused: dict[Hashable, tuple[Floats, object]] = {}
        self._pairs: dict[object, tuple[Floats, Floats, Floats]] = {}
        self._spill_sensitivities: dict[tuple[int, int], Floats] = {}
        self._slopes: dict[object, tuple[Floats, Floats]] = {}

    def close(self) -> None:
        self._solver.close()

    def _areas_at(self, levels_m: Floats) -> Floats:
        areas_m2 = self.areas_m2.copy() if self._shaped else self.areas_m2
        for index in self._shaped:
            tank, reach_m = self._tanks[index], 0.05 * self.range_m[index]
            if tank.min_m <= levels_m[index] <= tank.max_m:
                low, high = max(levels_m[index] - reach_m, tank.min_m), min(levels_m[index] + reach_m, tank.max_m)
                areas_m2[index] = max(tank.volume_m3(high) - tank.volume_m3(low), 1e-6) / max(high - low, 1e-6)
                areas_m2[index] *= self._area_factors[index]
        return areas_m2

    def _solve(self, point: OperatingPoint, levels_m: Floats) -> Floats:
        solver = self._solver
        self.budget.spend(self._solve_work_s)
        solved = solver.solve(point.time_s, levels_m.tolist(), point.settings, point.controlled)
        margin_m = min(solver.least_pressure_margin_m(), _AMPLE_MARGIN_M)
        response: Floats = np.array([*solver.results(), margin_m, not solved, 0, *self._padding]) * self._factors
        if self._padding:
            response[self.excess] = solver.bounds.worst(solver.gauged())
            response[self.holding] = self.evaluator.quality.holding_costs @ levels_m
        if not solved or max(response[self.power].tolist(), default=0) > self._absurd_kw:
            response[self.failed] = True
            response = np.nan_to_num(response).clip(-1e4, 1e4)
        response[self.generation] = self.evaluator.meters.generation_rate(point.time_s, response[self.power])
        response[self.rise] *= 3.6 / self._areas_at(levels_m)
        response[self.source] = 3.6 * np.maximum(response[self.source], 0)
        return response

    def at(self, point: OperatingPoint, full: Sequence[int] = ()) -> Floats:
        """The response with every inlet open, except that the `full` tanks take only enough to stay full."""
        response = inlets_open = self._solve(point, np.minimum(point.levels_m, self._open_m))
        for tank in full:
            if response[tank] > 0:
                response = response + response[tank] * self.spill_sensitivity(point, tank, inlets_open)
        return response

    def spill_sensitivity(self, point: OperatingPoint, tank: int, inlet_open: Floats) -> Floats:
        """The change in the response for each metre of rise that a full tank refuses."""
        key = point.time_s // 3600, tank
        if key in self._spill_sensitivities:
            return self._spill_sensitivities[key]
        levels_m = np.minimum(point.levels_m, self._open_m)
        levels_m[tank] = self.brim_m[tank]
        change = self._solve(point, levels_m) - inlet_open
        if change[self.failed] or change[tank] > -1e-6:  # it overflows, or nothing was coming in
            change[:], change[tank] = 0, -1
        elif self.is_huge:
            self._spill_sensitivities[key] = change
        change[self.margin :] = 0
        change /= -change[tank]
        return change

    def _is_alike(self, one_m: Floats, other_m: Floats) -> bool:
        return False not in (abs(one_m - other_m) < self._alike_m).tolist()

    def reused(self, key: Hashable, point: OperatingPoint, measure: Callable[[], _Measured]) -> _Measured:
        """What `measure` gives. A re-plan takes an earlier answer at like levels, as the SLP's steps are short."""
        if not self.evaluator.problem.previous:
            return measure()
        key = key, point.settings, point.controlled, (point.levels_m >= self._open_m).tobytes()
        known = self._reused.get(key)
        if not known or not self._is_alike(known[0], point.levels_m):
            known = self._reused[key] = point.levels_m, measure()
        return cast(_Measured, known[1])

    def remembered(
        self, step: int, usual: OperatingPoint, instead: OperatingPoint, measure: Callable[[], tuple[Floats, Floats]]
    ) -> tuple[Floats, Floats]:
        """The responses at two operating points. On a huge network, those of the same switch are reused."""
        if not self.is_huge:
            return self.reused((step, instead.settings), usual, measure)
        link = next(link for link, setting in enumerate(usual.settings) if setting != instead.settings[link])
        states = [tuple(point.settings[other] for other in self._neighbours[link]) for point in (usual, instead)]
        is_swapped = states[0] > states[1]
        key = step, link, *sorted(states)
        known = self._pairs.get(key)
        if not known or (np.abs(known[0] - usual.levels_m) > 2 * tuning.REFIT_SLOPES * self.range_m).any():
            one, other = measure()
            known = self._pairs[key] = (usual.levels_m, other, one) if is_swapped else (usual.levels_m, one, other)
        return (known[2], known[1]) if is_swapped else (known[1], known[2])

    def slopes(self, step: int, point: OperatingPoint) -> Floats:
        """The Jacobian of the response on tank levels: (responses, tanks), per metre."""
        key = step if self._is_large else (step, tuple(setting > 0 for setting in point.settings), point.controlled)
        known = self._slopes.get(key)
        if known and self._is_alike(known[0], point.levels_m):
            return known[1]
        levels_m = np.minimum(point.levels_m, self._open_m)
        base, slopes = self.at(point), np.zeros((self.size, len(levels_m)))
        for tank, nudge_m in enumerate(tuning.DIFFERENCE_STEP * self.range_m):
            lower_m = levels_m.copy()
            lower_m[tank] -= nudge_m
            nudged = self._solve(point, lower_m)
            if not base[self.failed] and not nudged[self.failed]:
                slopes[:, tank] = (base - nudged) / nudge_m
                slopes[tank, tank] = min(slopes[tank, tank], 0)
        slopes[self.margin] = slopes[self.margin].clip(0, 1)
        if len(self._slopes) > _SLOPES_KEPT:
            self._slopes.clear()
        self._slopes[key] = point.levels_m, slopes
        return slopes

    def rises(self, trace: Trace, rows: Ints) -> Floats:
        """(rows, tanks), in metres an hour."""
        levels_m, areas_m2 = trace.levels_m[rows], self.areas_m2
        if self._shaped:
            areas_m2 = np.array(list(map(self._areas_at, levels_m))).reshape(levels_m.shape)
        return np.asarray(3.6 * trace.inflow_lps[rows] / areas_m2)

    def of_step(self, trace: Trace, row: int) -> Floats:
        rise = 3.6 * trace.inflow_lps[row] / self._areas_at(trace.levels_m[row])
        sources = 3.6 * np.maximum(trace.source_lps[row], 0)
        saved = self.evaluator.meters.generation_rate(trace.times_s[row], trace.power_kw[row])
        return np.concatenate([rise, trace.power_kw[row], trace.flow_lps[row], sources, [0, 0, saved], self._padding])

    def tariff(self, prices: Floats) -> Floats:
        """The cost vector, or one for each row of prices: its product with a response is the cost of one hour."""
        tariff = np.zeros((*prices.shape[:-1], self.size))
        tariff[..., self.power], tariff[..., self.source], tariff[..., self.generation] = prices, self.water_price, -1
        tariff[..., self.holding] = 1
        return tariff

    def penalty_rate(self, point: OperatingPoint, response: Floats, peaks_kw: list[float] | None = None) -> float:
        """The penalty for one hour at this operating point. `peaks_kw` adds the meters' caps and peaks."""
        problem, weights = self.evaluator.problem, self.evaluator.weights
        forbidden, settings = float(response[self.failed]), point.settings
        for group in self._exclusive:
            forbidden += sum(settings[link] > 0 for link in group) > 1
        if problem.forbid_dead_head:
            flows = response[self.flow].tolist()
            for link, pump in self._pump_links:
                forbidden += settings[link] > 0 and flows[pump] < DEAD_HEAD_LPS
        penalty_rate = weights.forbidden_hour * forbidden
        for link, name, tank in self.suctions:
            if point.settings[link] and point.levels_m[tank] < suction_level_m(problem, name, point.time_s):
                penalty_rate += weights.suction[name]
        if self.evaluator.emptying:
            penalty_rate += self.evaluator.unavoidable_costs.idle(point.time_s, point.levels_m, point.settings)
        if response[self.margin] < 0:
            penalty_rate += weights.min_pressure * float(pressure_shortfall(response[self.margin]))
        if problem.bounds:
            penalty_rate += self.evaluator.works.penalty_rate(response[self.excess])
        if peaks_kw is not None:
            penalty_rate += self.evaluator.meters.penalty_rate(point.time_s, response[self.power], peaks_kw)
        return float(penalty_rate)

    def is_full(self, trace: Trace) -> "np.ndarray[tuple[int, int], np.dtype[np.bool_]]":
        """For each time of a trace and each tank, whether it is at its brim."""
        return trace.levels_m >= self.brim_m - TOUCH_M
