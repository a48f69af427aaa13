"""Schedules as runs of rungs, the form in which they are rounded and rearranged."""

import random
from itertools import pairwise

from controller.network.conditions import DAY_S
from controller.network.schedule import Schedule
from controller.network.series import Floats, Series
from controller.planning.discretization import Layout
from controller.planning.search.pump_assignment import share_out

Runs = list[tuple[int, int]]  # from and until, in order and apart
Rungs = list[list[Runs]]  # by unit, then by place in it


def joined(runs: Runs, horizon_s: int, grid_s: int) -> Runs:
    """On the grid and within the horizon, with runs that touch made one."""
    result: Runs = []
    for run in sorted(runs):
        from_s, until_s = (
            horizon_s if t >= horizon_s else min(max(round(t / grid_s), 0) * grid_s, horizon_s) for t in run
        )
        if result and from_s <= result[-1][1]:
            result[-1] = result[-1][0], max(result[-1][1], until_s)
        elif from_s < until_s:
            result.append((from_s, until_s))
    return result


def rungs_of(layout: Layout, schedule: Schedule) -> Rungs:
    horizon_s = layout.problem.horizon_s
    return [
        [
            joined([span for span in pairwise([*count.times_s, horizon_s]) if count.at(span[0]) > place], horizon_s, 1)
            for place in range(len(members))
        ]
        for members, count in zip(layout.units, layout.counts(schedule), strict=True)
    ]


def schedule_of(layout: Layout, rungs: Rungs) -> Schedule:
    problem, counts = layout.problem, []
    for unit in rungs:
        runs = [run for rung in unit for run in joined(rung, problem.horizon_s, problem.switch_grid_s)]
        times_s = sorted({0, *(time_s for run in runs for time_s in run)} - {problem.horizon_s})
        counts.append(Series.of((t, sum(from_s <= t < until_s for from_s, until_s in runs)) for t in times_s))
    return share_out(layout, counts)


def runs_from_shares(layout: Layout, shares: Floats, on: Floats | None = None) -> Runs:
    """Puts each step's running at the end of the step at which the rung is on, or else beside its last run."""
    runs: Runs = []
    for step, (from_s, until_s) in enumerate(pairwise(layout.edges_s.tolist())):
        length_s = round(shares[step] * (until_s - from_s))
        is_first = on[step] > 0.5 if on is not None else bool(runs) and runs[-1][1] == from_s
        if length_s:
            runs.append((from_s, from_s + length_s) if is_first else (until_s - length_s, until_s))
    return joined(runs, layout.problem.horizon_s, 1)


def within_limits(layout: Layout, rungs: Rungs, dice: random.Random | None = None) -> Rungs:
    """Slides runs together, moving the least water, until each unit has few enough starts and no short run or rest."""
    problem, result = layout.problem, []
    for members, unit in zip(layout.units, rungs, strict=True):
        limits, unit = problem.links[members[0]], [list(runs) for runs in unit]
        while True:
            excess_until_s = _excess_starts_until_s(layout, members, unit)
            options = [
                (moved * (dice.lognormvariate(0, 1) if dice else 1), place, index, run)
                for place, runs in enumerate(unit)
                for index, ((a, b), (c, d)) in enumerate(pairwise(runs))
                if c <= excess_until_s or c - b < limits.min_rest_s or min(b - a, d - c) < limits.min_run_s
                for moved, run in [((c - b) * (b - a), (a + c - b, d)), ((c - b) * (d - c), (a, b + d - c))]
            ]
            if not options:
                break
            _, place, index, run = min(options)
            unit[place][index : index + 2] = [run]
        result.append(unit)
    return result


def _excess_starts_until_s(layout: Layout, members: tuple[str, ...], unit: list[Runs]) -> int:
    """The time of the first start that the unit cannot afford, or -1."""
    problem = layout.problem
    most, histories = problem.links[members[0]].max_starts, [h for n in members if (h := problem.links[n].history)]
    if most is None:
        return -1
    running = sum(history.on for history in histories)
    starts_s = []
    for place, runs in enumerate(unit):
        wraps = bool(runs) and runs[-1][1] == problem.horizon_s
        was_on = place < running if histories else wraps or not problem.cyclic
        starts_s += [from_s for from_s, _ in runs if from_s or not was_on]
    if not histories:
        return problem.horizon_s if len(starts_s) > most * len(members) else -1
    known_s = [*starts_s, *(start_s for history in histories for start_s in history.starts_s)]
    excess_s = (t for t in sorted(starts_s) if sum(t - DAY_S < other <= t for other in known_s) > most * len(members))
    return next(excess_s, -1)
