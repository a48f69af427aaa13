"""The end of the horizon: each tank's end floor, and the value of its water above that floor."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from controller.network.conditions import DAY_S
from controller.network.series import Floats, StepSeries
from controller.planning import tuning
from controller.planning.budget import Budget
from controller.planning.discretization import Discretization, discretize, step_edges_s
from controller.planning.evaluation.incumbent import Candidate
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.lookahead.headroom import capped_floors, high_demand_floors
from controller.planning.lookahead.local_controls import Trips, find_trips, regulated_tanks
from controller.planning.lookahead.peaks import PeakSearch, with_caps
from controller.planning.lookahead.programme import LookAheadLp, LookAheadSolution
from controller.planning.lookahead.table import StepTable, horizon_table, later_table
from controller.planning.problem import EndValue, PricedFloor, Problem
from controller.planning.surrogate.coefficients import fit_affine_model
from controller.planning.surrogate.snapshots import SnapshotSampler


@dataclass(frozen=True)
class Outlook:
    """The result of the look-ahead."""

    problem: Problem  # with an end floor for every tank, end values, and a target for each peak
    table: StepTable  # of the horizon
    solution: LookAheadSolution | None  # None if HiGHS failed
    floor_costs: float
    high_demand_floors_m: dict[str, StepSeries]  # by tank

    @property
    def keeps_limits(self) -> bool:
        """Whether the relaxation keeps every level limit within the horizon."""
        return self.solution is not None and not self.solution.breaks_limits[: len(self.table.hours)].any()

    @property
    def objective(self) -> float | None:
        """The relaxation's cost within the horizon, with that of going below priced floors."""
        return None if self.cost is None else self.cost + self.floor_costs

    @property
    def cost(self) -> float | None:
        """The relaxation's cost of energy and water within the horizon."""
        return float(self.solution.costs[: len(self.table.hours)].sum()) if self.solution else None


@dataclass(frozen=True)
class _HighDay:
    saving: float
    floors_m: Floats  # well above the trigger levels
    table: StepTable | None  # None where the tanks cannot stay there for ever


def with_end_levels(problem: Problem) -> Problem:
    """The problem with a fixed end level for every tank, for a planner that cannot put a value on water."""
    if not problem.links or all(tank.end_m is not None for tank in problem.tanks.values()):
        return _with_ends(problem, {})
    in_service = replace(problem, conditions=replace(problem.conditions, isolated={}))
    with closing(SnapshotSampler(ScheduleEvaluator(in_service), Budget())) as sampler:
        tanks = look_ahead(discretize(in_service), sampler, None).problem.tanks
    aims_m = {name: tank.end_value.level_m if tank.end_value else tank.end_m for name, tank in tanks.items()}
    return _with_ends(problem, {name: (aim_m, None) for name, aim_m in aims_m.items() if aim_m is not None})


def look_ahead(discretization: Discretization, sampler: SnapshotSampler, about: Candidate | None) -> Outlook:
    """Solves the look-ahead about a replayed schedule. A first guess shows only local control and full tanks."""
    problem, evaluator, tanks = discretization.problem, sampler.evaluator, len(sampler.range_m)
    is_open_ended = any(limits.end_m is None for limits in problem.tanks.values())
    regulated = regulated_tanks(sampler, about) if about else np.zeros(tanks, dtype=bool)
    is_usable = (
        about and about.trace.complete and (problem.previous or regulated.any() or sampler.is_full(about.trace).any())
    )
    start_m = np.array([problem.start_level_m(tank) for tank in evaluator.tanks])
    middle_m = np.array([tank.middle_m for tank in problem.network.tanks.values()])
    head = _table(discretization, sampler, about if about and is_usable else (start_m + middle_m) / 2)
    table, floors_m, priced = head, np.full(tanks, -np.inf), dict[int, PricedFloor]()
    if is_open_ended:
        with _a_day(discretization, sampler) as (day_steps, day_sampler):
            day = head if day_sampler is sampler else _table(day_steps, day_sampler, middle_m)
            trips, present = find_trips(problem, sampler.controlled), sampler.first_controlled
            if trips.bands_m and (high := _if_cheaper_high(day_steps, day_sampler, trips, regulated)):
                priced = _trip_floors(sampler, trips, is_high := trips.is_high(present), high.saving)
                if high.table:
                    day, floors_m, regulated[list(trips.bands_m)] = high.table, high.floors_m, False
                    head = day if is_high and day_sampler is sampler else head
        table = head + later_table(discretization, sampler, day, problem.horizon_s, _days_ahead(sampler, day))
    high_demand = high_demand_floors(discretization, sampler, head)
    problem = _with_floors(_with_floors(problem, priced), high_demand)
    table = with_caps(discretization, sampler, table)
    if evaluator.meters.peaks:
        lp = LookAheadLp(discretization, sampler, table, len(head.hours), regulated, floors_m)
        problem, table = PeakSearch(discretization, sampler, table, lp).result(problem)
    head = table.first(len(head.hours))
    problem = _with_floors(problem, capped_floors(discretization, sampler, head))
    sampler.evaluator = evaluator if problem == evaluator.problem else ScheduleEvaluator(problem)
    lp = LookAheadLp(discretization, sampler, table, len(head.hours), regulated, floors_m)
    solution = lp.solve(sampler.budget)
    ends = _ends(sampler, lp, solution, len(head.hours), regulated) if solution and is_open_ended else {}
    levels_m = solution.levels_m[: len(head.hours) + 1] if solution else np.full((2, tanks), np.inf)
    lowest_m, floors = np.minimum(levels_m[1:], levels_m[:-1]), sampler.evaluator.priced_floors(head.until_s)
    floor_costs = sum(float(head.hours @ np.maximum(each_m - lowest_m, 0) @ hourly) for each_m, hourly in floors)
    high_demand_m = {evaluator.tanks[tank]: floor.level_m for tank, floor in high_demand.items()}
    return Outlook(_with_ends(problem, ends), head, solution, floor_costs, high_demand_m)


def _table(
    discretization: Discretization,
    sampler: SnapshotSampler,
    about: Candidate | Floats,
    controlled: tuple[float, ...] | None = None,
    span_s: int = tuning.LOOK_AHEAD_FIT_S,
) -> StepTable:
    problem = discretization.problem
    # Which combinations keep a pressure, or feed a district with no tank, changes from hour to hour.
    is_exacting = (
        any(problem.min_pressure_m.values()) or problem.conditions.isolated or problem.meters or problem.bounds
    )
    model = fit_affine_model(discretization, sampler, about, lambda: None, 0 if is_exacting else span_s, controlled)
    return horizon_table(discretization, sampler, model)


@contextmanager
def _a_day(
    discretization: Discretization, sampler: SnapshotSampler
) -> Iterator[tuple[Discretization, SnapshotSampler]]:
    """The steps and the hydraulics of a whole day with every tank in service: the horizon's own, if it is one."""
    problem = discretization.problem
    if problem.horizon_s >= DAY_S and not problem.conditions.isolated:
        yield discretization, sampler
        return
    day = replace(
        problem,
        conditions=replace(problem.conditions, horizon_s=DAY_S, isolated={}),
        links={name: replace(limits, forced=()) for name, limits in problem.links.items()},
        previous=None,
    )
    with closing(SnapshotSampler(ScheduleEvaluator(day), sampler.budget)) as day_sampler:
        yield replace(discretization, problem=day, edges_s=step_edges_s(day)), day_sampler


def _days_ahead(sampler: SnapshotSampler, day: StepTable) -> int:
    """Water matters for as long as it lasts: the days in which the slowest tank would drain, and one that repeats."""
    falls_m = -24 * (day.base[:, None] + day.changes)[:, :, sampler.rise].mean(axis=0).min(axis=0, initial=0)
    worth = sampler.range_m * sampler.evaluator.weights.water_cost
    matters = (falls_m > 0) & (worth >= tuning.NOTABLE_STORAGE * worth.sum())
    days = np.divide(sampler.range_m, falls_m, out=np.zeros(len(falls_m)), where=matters).max(initial=0)
    return min(math.ceil(float(days)), tuning.MOST_DAYS_AHEAD - 1) + 1


def _if_cheaper_high(
    discretization: Discretization, sampler: SnapshotSampler, trips: Trips, regulated: NDArray[np.bool_]
) -> _HighDay | None:
    """The day with the tanks above their trigger levels, if its saving is clear."""
    tanks, tripping = sampler.evaluator.problem.network.tanks.values(), list(trips.bands_m)
    lowest_m, highest_m = np.array(list(trips.bands_m.values())).T
    floors_m, regulated = np.full(len(tanks), -np.inf), regulated.copy()
    floors_m[tripping], regulated[tripping] = lowest_m + tuning.TRIP_CLEARANCE * sampler.range_m[tripping], False

    def day_at(is_high: bool, span_s: int = tuning.ROUGH_FIT_S) -> StepTable:
        levels_m = np.array([tank.middle_m for tank in tanks])
        levels_m[tripping] = highest_m if is_high else lowest_m
        return _table(discretization, sampler, levels_m, trips.states(sampler.first_controlled, is_high), span_s)

    def solved(day: StepTable, floors_m: Floats) -> LookAheadSolution | None:
        table = later_table(discretization, sampler, day, 0, 1)
        return LookAheadLp(discretization, sampler, table, 0, regulated, floors_m).solve(sampler.budget)

    def gravity_m3(day: StepTable) -> float:
        idle = day.base + day.changes[:, discretization.first_rows].sum(axis=1)
        return float(day.hours @ idle[:, sampler.source].sum(axis=1))

    high_day, low_day = day_at(True), day_at(False)
    if not (high := solved(high_day, floors_m)):
        return None
    is_steady, cost = not high.breaks_limits.any(), float(high.costs.sum())
    # A gravity feed that cannot meet all demand is still worth keeping open for as long as it can be.
    if not (is_steady or gravity_m3(high_day) > (1 + tuning.CLEARLY_CHEAPER) * gravity_m3(low_day) + 1):
        return None
    low = solved(low_day, floors_m - np.inf)
    saving = float(low.costs.sum()) - cost if low and not (low.breaks_limits.any() and is_steady) else math.inf
    if saving <= tuning.CLEARLY_CHEAPER * abs(cost):
        return None
    table = day_at(True, tuning.LOOK_AHEAD_FIT_S) if is_steady else None
    return _HighDay(min(saving, tuning.MOST_TRIP_SAVING * abs(cost)), floors_m, table)


def _trip_floors(sampler: SnapshotSampler, trips: Trips, is_high: bool, saving: float) -> dict[int, PricedFloor]:
    """Floors that take each tank past its upper trigger level, and then keep it above the lower one.

    An hour at the clearance below the floor costs an hour's share of the day's saving.
    """
    clearance_m, water_cost = tuning.TRIP_CLEARANCE * sampler.range_m, sampler.evaluator.weights.water_cost
    return {
        tank: PricedFloor(
            StepSeries.constant(band_m[0] + clearance_m[tank] if is_high else band_m[1] + clearance_m[tank] / 4),
            float(saving / 24 / clearance_m[tank] / water_cost[tank]),
        )
        for tank, band_m in trips.bands_m.items()
    }


def _with_floors(problem: Problem, floors: dict[int, PricedFloor]) -> Problem:
    tanks = dict(problem.tanks)
    for tank, floor in floors.items():
        name = list(problem.network.tanks)[tank]
        tanks[name] = replace(tanks[name], priced_floors=(*tanks[name].priced_floors, floor))
    return replace(problem, tanks=tanks)


def _ends(
    sampler: SnapshotSampler,
    lp: LookAheadLp,
    solution: LookAheadSolution,
    edge: int,
    regulated: NDArray[np.bool_],
) -> dict[str, tuple[float, EndValue | None]]:
    """Each tank's end floor and end value."""
    evaluator, weights = sampler.evaluator, sampler.evaluator.weights
    end_s = np.array([(evaluator.problem.horizon_s - 1) % DAY_S + 1])
    low_m = np.maximum(evaluator.given_reserve_m(end_s)[0], evaluator.empty_m)
    high_m = np.minimum(evaluator.top_m, sampler.brim_m)
    aims_m, inset_m = (
        solution.levels_m[edge].clip(low_m, np.maximum(high_m, low_m)),
        tuning.END_INSET * (high_m - low_m),
    )
    least_m = lp.least_levels_m(solution, sampler.budget)
    # Both ignore start limits, so the floor is kept off the least that would do, and off the most that can be reached.
    floors_m = np.minimum(np.maximum(low_m if least_m is None else least_m, low_m) + inset_m, aims_m)
    floors_m = np.where(regulated, low_m, np.maximum(np.minimum(floors_m, high_m - inset_m), low_m))
    most = weights.tank_unavoidable / 2
    if evaluator.meters.peaks:  # the penalty on a later day's peak must not buy one today
        most = np.minimum(most, tuning.MOST_VALUE_UNDER_CAPS * weights.water_cost)
    values, kink = solution.water_values[edge].clip(-most, most), tuning.END_VALUE_KINK * weights.water_cost
    return {
        name: (
            round(float(floors_m[i]), 3),
            None
            if regulated[i]
            else EndValue(round(float(aims_m[i]), 3), float(values[i] + kink[i]), float(values[i] - kink[i])),
        )
        for i, name in enumerate(evaluator.tanks)
    }


def _with_ends(problem: Problem, ends: dict[str, tuple[float, EndValue | None]]) -> Problem:
    """A tank that ends isolated gets its minimum, and one that the look-ahead says nothing of its present level."""
    tanks = {}
    for name, limits in problem.tanks.items():
        if problem.ends_isolated(name):
            limits = replace(limits, end_m=problem.network.tanks[name].min_m)
        elif limits.end_m is None:
            end_m, value = ends.get(name, (problem.start_level_m(name), None))
            limits = replace(limits, end_m=end_m, end_value=value)
        tanks[name] = limits
    return replace(problem, tanks=tanks)
