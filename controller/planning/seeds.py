"""Schedules that cost next to nothing to make, so that there is an answer from the first moment."""

from controller.network.schedule import Schedule
from controller.network.series import Series
from controller.network.simulator import Simulator
from controller.planning.judge import DEAD_HEAD_LPS
from controller.planning.layout import Layout
from controller.planning.runs import rungs_of, schedule_of, within_limits
from controller.planning.switching import obeying


def last_plan(layout: Layout) -> Schedule | None:
    """The last plan, with each link left as it ends."""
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
