"""The times at which a pump runs with its suction tank too low, and a schedule without them."""

import math

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import StepSeries
from controller.network.toolkit.extended_period import Trace
from controller.planning.problem import Problem
from controller.planning.switching_limits import with_forced

_CLEARANCE_M = 0.002  # a new switch changes EPANET's steps, and with them the levels


def suction_level_m(problem: Problem, pump: str, time_s: float) -> float:
    """The level below which the pump may not run then. An isolated tank is bypassed, so its level does not count."""
    suction = problem.links[pump].suction
    return -math.inf if not suction or problem.conditions.is_isolated(suction.tank, time_s) else suction.level_m


def suction_tanks(problem: Problem) -> list[tuple[int, str, int]]:
    """For each pump with a suction limit: its place among the links, its name, and its tank's place."""
    tanks, links = list(problem.network.tanks), enumerate(problem.links.items())
    return [(link, name, tanks.index(limits.suction.tank)) for link, (name, limits) in links if limits.suction]


def dry_spans_s(
    problem: Problem, pump: str, moves: StepSeries, trace: Trace, clearance_m: float = 0.0
) -> list[tuple[float, float]]:
    """The parts of the trace's steps in which the pump runs below its suction limit, in order."""
    if not (suction := problem.links[pump].suction):
        return []
    spare_m = trace.levels_m[:, list(problem.network.tanks).index(suction.tank)] - suction.level_m - clearance_m
    spans_s = []
    for row in np.flatnonzero(np.minimum(spare_m[:-1], spare_m[1:]) < 0).tolist():
        (from_s, until_s), (first_m, last_m) = trace.times_s[row : row + 2].tolist(), spare_m[row : row + 2].tolist()
        if moves.at(from_s) and not problem.conditions.is_isolated(suction.tank, from_s):
            if max(first_m, last_m) >= 0:
                crossing_s = from_s + (until_s - from_s) * first_m / (first_m - last_m)
                from_s, until_s = (crossing_s, until_s) if last_m < 0 else (from_s, crossing_s)
            spans_s.append((from_s, until_s))
    return spans_s


def without_dry_runs(problem: Problem, schedule: Schedule, trace: Trace, permanently: bool = False) -> Schedule:
    """The schedule with each pump off where it ran dry unforced; with `permanently`, from the first such time."""
    result, grid_s, horizon_s = dict(schedule), problem.switch_grid_s, problem.horizon_s
    for pump, limits in problem.links.items():
        moves = schedule[pump]
        if not dry_spans_s(problem, pump, moves, trace):
            continue
        stops_s = [
            (
                math.floor(from_s / grid_s) * grid_s,
                math.ceil(max(until_s, from_s + limits.min_rest_s) / grid_s) * grid_s,
            )
            for from_s, until_s in dry_spans_s(problem, pump, moves, trace, _CLEARANCE_M)
        ]
        if permanently:
            stops_s = [(stops_s[0][0], horizon_s)]
        times_s = sorted({*moves.times_s, *(edge_s for stop in stops_s for edge_s in stop if edge_s < horizon_s)})
        stopped = StepSeries.of((t, 0 if any(a <= t < b for a, b in stops_s) else moves.at(t)) for t in times_s)
        result[pump] = with_forced(stopped, limits, horizon_s)
    return result
