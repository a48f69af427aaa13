"""Repairs that no moving of switches can make: a new run before a tank is too low, or a new rest before it is full."""

from controller.network.schedule import Schedule
from controller.network.series import StepSeries
from controller.network.topology import tanks_fed_by
from controller.planning.evaluation.incumbent import Candidate
from controller.planning.problem import Problem
from controller.planning.switching_limits import link_violations, with_forced

_TOO_LOW = ("tank_empty", "tank_reserve", "tank_end")
_LEAD_S, _SHORTEST_S = 300, 900


def with_insertions(problem: Problem, candidate: Candidate) -> Schedule | None:
    """The schedule with one pump switched for a short time at each tank's violation. None if no pump can be."""
    schedule, fed, repaired = dict(candidate.schedule), tanks_fed_by(problem.network), set[str]()
    for found in candidate.evaluation.violations:
        if found.limit not in (*_TOO_LOW, "tank_full"):
            continue
        setting, grid_s = float(found.limit in _TOO_LOW), problem.switch_grid_s
        from_s = max(min(found.time_s - _LEAD_S, problem.horizon_s - _SHORTEST_S), 0) // grid_s * grid_s
        feeders = [pump for pump in problem.links if found.asset in fed.get(pump, ())]
        if repaired.intersection(feeders):
            continue
        for pump in feeders if setting else reversed(feeders):
            if (moves := _switched(problem, pump, schedule[pump], from_s, setting)) is not None:
                schedule[pump] = moves
                repaired.add(pump)
                break
    return schedule if repaired else None


def _switched(problem: Problem, pump: str, moves: StepSeries, from_s: int, setting: float) -> StepSeries | None:
    """The pump's moves with that setting from that time, if that is a change and breaks none of its own limits."""
    limits, grid_s = problem.links[pump], problem.switch_grid_s
    if (moves.at(from_s) > 0) == (setting > 0):
        return None
    least_s = max(limits.min_run_s, limits.min_rest_s, _SHORTEST_S)
    until_s = from_s + -(-least_s // grid_s) * grid_s
    # What would be left of the old setting on either side may be too short to keep.
    from_s = max([time_s for time_s in moves.times_s if 0 < from_s - time_s < least_s and time_s] or [from_s])
    until_s = min([time_s for time_s in moves.times_s if 0 < time_s - until_s < least_s] or [until_s])
    points = [point for point in moves.points() if point[0] < from_s] + [(from_s, setting)]
    points += [(until_s, moves.at(until_s)), *(point for point in moves.points() if point[0] > until_s)]
    changed = with_forced(StepSeries.of(p for p in points if p[0] < problem.horizon_s), limits, problem.horizon_s)
    before, after = (sum(v.amount for v in link_violations(pump, m, limits, problem.cyclic)) for m in (moves, changed))
    return changed if changed != moves and after <= before else None
