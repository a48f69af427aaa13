"""End levels from the cheapest repeating day, which keep storage from drifting between re-plans."""

from dataclasses import replace

import numpy as np

from controller.network.conditions import DAY_S
from controller.planning.effects import Effects
from controller.planning.fitted import FittedModel
from controller.planning.judge import Judge
from controller.planning.layout import Layout, step_edges_s
from controller.planning.problem import Problem
from controller.planning.response import fit_response

# The repeating day ignores start limits, so it can hold a tank at a limit in a way that real pumps cannot.
_INSET = 0.08  # of the usable range


def with_end_targets(layout: Layout, seconds: float) -> Problem:
    """The problem, with a level for every tank whose `end_m` is None."""
    problem = layout.problem
    if all(tank.end_m is not None for tank in problem.tanks.values()):
        return problem
    # Overrides belong to this horizon, not to every day.
    day = replace(
        problem,
        conditions=replace(problem.conditions, horizon_s=DAY_S),
        links={name: replace(limits, forced=()) for name, limits in problem.links.items()},
        step_s=max(problem.step_s, 2 * 3600),
        previous=None,
    )
    day_layout, judge = replace(layout, problem=day, edges_s=step_edges_s(day)), Judge(day)
    effects = Effects(judge)
    try:
        low_m = np.maximum(judge.reserve_m(np.array([problem.horizon_s % DAY_S or DAY_S]))[0], judge.empty_m)
        high_m = np.minimum(judge.top_m, effects.brim_m)
        response = fit_response(day_layout, effects, (low_m + 2 * high_m) / 3, lambda: None)
        relaxed = FittedModel(day_layout, effects, response, repeating=True).relax(seconds)
    finally:
        effects.close()
    tanks = dict(problem.tanks)
    for index, name in enumerate(judge.tanks):
        if tanks[name].end_m is None:
            level_m = problem.start_level_m(name)
            if relaxed:
                level_m = float(np.interp(problem.horizon_s % DAY_S, day_layout.edges_s, relaxed.levels_m[:, index]))
            inset_m = _INSET * (high_m[index] - low_m[index])
            tanks[name] = replace(
                tanks[name], end_m=round(float(min(max(level_m, low_m[index] + inset_m), high_m[index] - inset_m)), 3)
            )
    return replace(problem, tanks=tanks)
