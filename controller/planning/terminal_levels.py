"""The terminal constraint: end levels from the cheapest periodic day, so that storage does not drift."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from controller.network.conditions import DAY_S
from controller.network.toolkit.setup import controlled_links
from controller.planning import tuning
from controller.planning.discretization import Discretization, step_edges_s
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.milp.solve import MilpInstance
from controller.planning.problem import Problem
from controller.planning.surrogate.coefficients import fit_affine_model
from controller.planning.surrogate.snapshots import SnapshotSampler

_PAST_M = 0.01


@dataclass(frozen=True)
class _Day:
    cost: float
    end_m: Mapping[str, float]


def with_terminal_levels(discretization: Discretization, seconds: float) -> Problem:
    """The problem, with a level for every tank whose `end_m` is None. One that ends isolated gets its minimum."""
    problem = discretization.problem
    end_m = {name: tank.min_m for name, tank in problem.network.tanks.items() if problem.ends_isolated(name)}
    if any(tank.end_m is None and name not in end_m for name, tank in problem.tanks.items()):
        daily_m = _above_trips(discretization, seconds / 3) or _repeating_day(discretization, seconds, {}).end_m
        end_m = {name: daily_m[name] for name, tank in problem.tanks.items() if tank.end_m is None} | end_m
    tanks = {name: replace(tank, end_m=end_m.get(name, tank.end_m)) for name, tank in problem.tanks.items()}
    return replace(problem, tanks=tanks)


def _above_trips(discretization: Discretization, seconds: float) -> Mapping[str, float] | None:
    """End levels above those at which the file's controls move pipes and valves, if days there are clearly cheaper.

    A repeating day holds such links still. It would not see, say, a gravity bypass that shuts once a tank runs low.
    """
    problem, network = discretization.problem, discretization.problem.network
    controlled = set(controlled_links(network, problem.links)) - network.pumps.keys()
    trips_m: dict[str, list[float]] = {}
    for control in network.controls:
        tank = control.node or ""
        if control.link in controlled and tank in network.tanks and problem.tanks[tank].end_m is None:
            trips_m.setdefault(tank, []).append(control.value)
    if not trips_m:
        return None
    high = _repeating_day(
        discretization, seconds, {name: max(each) + _PAST_M for name, each in trips_m.items()}, as_floors=True
    )
    low = _repeating_day(discretization, seconds, {name: min(each) - _PAST_M for name, each in trips_m.items()})
    return high.end_m if high.cost < low.cost - tuning.CLEARLY_CHEAPER * abs(low.cost) else None


def _repeating_day(
    discretization: Discretization, seconds: float, levels_m: Mapping[str, float], as_floors: bool = False
) -> _Day:
    """The links that keep their own controls stay as they would be at `levels_m`."""
    problem = discretization.problem
    # Overrides and isolations belong to this horizon, not to every day.
    day = replace(
        problem,
        conditions=replace(
            problem.conditions, horizon_s=DAY_S, levels_m={**problem.conditions.levels_m, **levels_m}, isolated={}
        ),
        links={name: replace(limits, forced=()) for name, limits in problem.links.items()},
        step_s=max(problem.step_s, 2 * 3600),
        previous=None,
    )
    day_discretization, evaluator = (
        replace(discretization, problem=day, edges_s=step_edges_s(day)),
        ScheduleEvaluator(day),
    )
    sampler = SnapshotSampler(evaluator)
    try:
        low_m = np.maximum(evaluator.reserve_m(np.array([problem.horizon_s % DAY_S or DAY_S]))[0], evaluator.empty_m)
        high_m = np.minimum(evaluator.top_m, sampler.brim_m)
        response = fit_affine_model(day_discretization, sampler, (low_m + 2 * high_m) / 3, lambda: None)
        relaxed = MilpInstance(day_discretization, sampler, response, repeating=True).relax(seconds)
    finally:
        sampler.close()
    end_m = {}
    for index, name in enumerate(evaluator.tanks):
        level_m = problem.start_level_m(name)
        if relaxed:
            level_m = float(
                np.interp(problem.horizon_s % DAY_S, day_discretization.edges_s, relaxed.levels_m[:, index])
            )
        if as_floors and name in levels_m:
            level_m = max(level_m, levels_m[name] + problem.tanks[name].end_tolerance_m)
        inset_m = tuning.TERMINAL_INSET * (high_m[index] - low_m[index])
        end_m[name] = round(float(min(max(level_m, low_m[index] + inset_m), high_m[index] - inset_m)), 3)
    return _Day(relaxed.bound if relaxed else math.inf, end_m)
