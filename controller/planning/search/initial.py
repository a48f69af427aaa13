"""Schedules that cost next to nothing to make, so that there is an answer from the first moment."""

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Series
from controller.network.toolkit.extended_period import Simulator
from controller.network.topology import stations, tanks_fed_by
from controller.planning.discretization import Layout
from controller.planning.evaluation.objective import DEAD_HEAD_LPS, Judge
from controller.planning.evaluation.suction import suction_level_m
from controller.planning.evaluation.switching_limits import forced_setting, obeying, switching_violations
from controller.planning.search.rounding import rungs_of, schedule_of, within_limits
from controller.planning.surrogate.snapshots import Effects, Instant

_RULE_STEP_S = 600
_SUCTION_STOP, _SUCTION_START = 0.02, 0.1  # of the tank's range, above the limit


def last_plan(layout: Layout) -> Schedule | None:
    """The last plan, with each link left as it ends, and brought within the start limits."""
    problem = layout.problem
    if not problem.previous:
        return None
    schedule = {}
    for name, limits in problem.links.items():
        moves = problem.previous.get(name, Series.constant(bool(limits.history and limits.history.on)))
        grid_s, slowest = problem.switch_grid_s, limits.min_speed
        points = [
            (round(time_s / grid_s) * grid_s, speed and min(max(speed, slowest), 1)) for time_s, speed in moves.points()
        ]
        schedule[name] = obeying(Series.of(p for p in points if p[0] < problem.horizon_s), limits, problem.horizon_s)
    if any(switching_violations(problem, schedule)):
        limited = schedule_of(layout, within_limits(layout, rungs_of(layout, schedule)))
        return layout.at_speeds(limited, layout.speeds(schedule))
    return schedule


def own_controls(layout: Layout, deadline: float) -> Schedule:
    """What the file's own controls would do, brought onto the grid and within the start limits."""
    problem, network = layout.problem, layout.problem.network
    with Simulator(network, problem.conditions, (), topless=()) as simulator:
        trace, ruled = simulator.replay({}, deadline), simulator.ruled
    schedule = {}
    for name in problem.links:
        on = [network.links[name].initially_open]
        if name in network.pumps and len(trace.hours):
            on = (trace.flow_lps[:, list(network.pumps).index(name)] > DEAD_HEAD_LPS).tolist()
        elif name in ruled and len(trace.hours):
            on = (trace.ruled[:, ruled.index(name)] > 0).tolist()
        schedule[name] = Series.of(
            dict(zip((trace.times_s // 300 * 300).tolist(), map(float, on), strict=False)).items()
        )
    return schedule_of(layout, within_limits(layout, rungs_of(layout, schedule)))


def level_rules(layout: Layout, effects: Effects) -> Schedule:
    """Plain level control, whatever the prices: each pump of a station starts a little lower than the last."""
    problem, judge = layout.problem, Judge(layout.problem)
    drawn_on = {link: tank for link, _, tank in effects.suctions}
    fed, names = tanks_fed_by(problem.network), list(problem.links)
    ranks = {name: place for station in stations(problem.network) for place, name in enumerate(station)}
    times_s = np.arange(0, problem.horizon_s, _RULE_STEP_S)
    floors_m, top_m = np.maximum(judge.reserve_m(times_s), judge.empty_m), np.minimum(judge.top_m, effects.brim_m)
    levels_m = np.array([problem.start_level_m(tank) for tank in judge.tanks])
    on, rows = [bool(limits.history and limits.history.on) for limits in problem.links.values()], []
    for time_s, floor_m in zip(times_s.tolist(), floors_m, strict=True):
        shares = dict(zip(judge.tanks, (levels_m - floor_m) / np.maximum(top_m - floor_m, 0.01), strict=True))
        for tank in problem.conditions.isolated:
            if any(problem.conditions.is_isolated(tank, at_s) for at_s in (time_s, time_s + _RULE_STEP_S - 1)):
                del shares[tank]
        for link, name in enumerate(names):
            was_on = on[link]
            own, rank = [shares[tank] for tank in fed.get(name, ()) if tank in shares] or [0.4], ranks.get(name, 0)
            is_full = max(own) > 0.9 and min(own) > 0.2
            on[link] = min(own) < (0.85 if on[link] else 0.55) * 0.7**rank and not is_full
            if (source := drawn_on.get(link)) is not None:
                spare = (levels_m[source] - suction_level_m(problem, name, time_s)) / effects.range_m[source]
                on[link] &= spare > (_SUCTION_STOP if was_on else _SUCTION_START)
            if (forced := forced_setting(problem.links[name], time_s)) is not None:
                on[link] = forced > 0
        rows.append(tuple(map(float, on)))
        rises = effects.at(Instant(time_s, levels_m, rows[-1]))[effects.rise]
        levels_m = (levels_m + rises * _RULE_STEP_S / 3600).clip(judge.empty_m, effects.brim_m)
    schedule = {
        name: Series.of(zip(times_s.tolist(), column, strict=True))
        for name, column in zip(names, zip(*rows, strict=True), strict=True)
    }
    return schedule_of(layout, rungs_of(layout, schedule))
