"""EPANET's flows under a schedule, in the shape of a model's own."""

from collections.abc import Sequence

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats, StepSeries
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator
from controller.network.toolkit.full_state import FullStateSolver
from controller.planning.problem import Problem


def replayed_flows_lps(problem: Problem, schedule: Schedule, edges_s: Sequence[int]) -> Floats:
    """Every link's mean flow in each step. EPANET cuts a step short where a tank fills or empties."""
    with ExtendedPeriodSimulator(problem.network, problem.conditions, problem.links) as simulator:
        trace = simulator.replay(schedule)
    times_s = trace.times_s[:-1].tolist() or [0]
    with FullStateSolver(problem.network, problem.conditions, problem.links) as survey:
        flows = [
            survey.state(time_s, levels_m.tolist(), [schedule[pump].at(time_s) for pump in problem.links]).flow_lps
            for time_s, levels_m in zip(times_s, trace.levels_m, strict=False)
        ]
    return np.column_stack([StepSeries(tuple(times_s), tuple(link)).means(edges_s) for link in np.array(flows).T])
