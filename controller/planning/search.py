"""One process's search: a first schedule at once, then better ones until the time is up."""

import random
import time
from collections.abc import Callable

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Series
from controller.planning.effects import Effects
from controller.planning.evaluation import Candidate, Evaluator
from controller.planning.fitted import FittedModel, Relaxation
from controller.planning.layout import Layout
from controller.planning.polish import polish
from controller.planning.response import fit_response
from controller.planning.runs import rungs_of, schedule_of, within_limits
from controller.planning.switching import obeying


class Search:
    def __init__(self, layout: Layout, evaluator: Evaluator, seed: int) -> None:
        self.layout, self.evaluator, self.dice = layout, evaluator, random.Random(seed)
        self.effects = Effects(evaluator.judge)
        self.relaxation: Relaxation | None = None
        self.model_cost = self.model_bound = None

    def fit(self, about):
        response = fit_response(self.layout, self.effects, about, self.evaluator.check_time)
        return FittedModel(self.layout, self.effects, response)

    def polished(self, schedule, **k):
        return polish(self.effects, self.evaluator, self.evaluator.evaluate(schedule), self.dice, **k)

    def rounded(self, about, dice=None):
        self.relaxation = self.fit(about).relax(max(self.evaluator.seconds_left, 5))
        return self.polished(schedule_of(self.layout, within_limits(self.layout, self.relaxation.rungs, dice)))

    def near(self, about, free_share, seconds):
        model = self.fit(about)
        rungs, edges = model.binaries
        free = np.zeros((rungs, edges), bool)
        free[self.dice.sample(range(rungs), max(1, round(rungs * free_share)))] = True
        found = model.solve_near(
            about.schedule, free, min(seconds, self.evaluator.seconds_left), 300, self.dice.randrange(10**6)
        )
        if found:
            self.model_cost = found[1].objective
            return self.polished(schedule_of(self.layout, found[0]))
        return about

    def start(self):
        problem = self.layout.problem
        return self.rounded(np.array([problem.start_level_m(name) for name in problem.network.tanks]))
