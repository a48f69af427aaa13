"""The baseline: simulated annealing on whole EPANET runs, as offline tools search.

It has the planner's replay, penalties and first schedule, and none of its models.
"""

import contextlib
import math
import random
import time

from controller.planning.discretization import lay_out
from controller.planning.evaluation.incumbent import Evaluator, OutOfTime
from controller.planning.evaluation.objective import Judge
from controller.planning.search.initial import own_controls
from controller.planning.search.perturbation import kicked
from controller.planning.search.rounding import rungs_of, schedule_of, within_limits

HOT, COLD = 0.02, 0.0005  # of the cost


def nudged(layout, rungs, dice):
    """Moves one end of one run, or the whole of it."""
    rungs = [[list(runs) for runs in unit] for unit in rungs]
    runs = dice.choice([runs for unit in rungs for runs in unit if runs])
    index, grid_s = dice.randrange(len(runs)), layout.problem.switch_grid_s
    shift_s = dice.choice((-1, 1)) * max(grid_s, round(dice.expovariate(1 / 1200)))
    early, late = dice.choice(((1, 0), (0, 1), (1, 1)))
    runs[index] = runs[index][0] + early * shift_s, runs[index][1] + late * shift_s
    return within_limits(layout, rungs_of(layout, schedule_of(layout, rungs)))


def anneal(problem, seconds, seed):
    """The cost of the best schedule that keeps every limit, or infinity."""
    layout, dice = lay_out(problem), random.Random(seed)
    with contextlib.closing(Evaluator(Judge(problem), time.monotonic() + seconds, lambda _: None)) as evaluator:
        current = evaluator.evaluate(own_controls(layout, evaluator.deadline))
        with contextlib.suppress(OutOfTime):
            while True:
                rungs = rungs_of(layout, current.schedule)
                move = nudged if dice.random() < 0.7 and any(map(any, rungs)) else kicked
                trial = evaluator.evaluate(schedule_of(layout, move(layout, rungs, dice)))
                heat = COLD * (HOT / COLD) ** max(evaluator.seconds_left / seconds, 0) * abs(current.verdict.merit)
                if trial.verdict.merit - current.verdict.merit < -heat * math.log(1 - dice.random()):
                    current = trial
        best = evaluator.best
    return math.inf if best.verdict.violations or best.halt_s is not None else best.verdict.cost
