"""A problem in, the best verified plan out."""

import contextlib
import time
from dataclasses import replace

from controller.planning.evaluation import Evaluator, OutOfTime
from controller.planning.judge import Judge
from controller.planning.layout import lay_out
from controller.planning.plan import Effort, Plan
from controller.planning.problem import Problem
from controller.planning.search import Search
from controller.planning.targets import with_end_targets
from controller.planning.verify import verify


def plan(problem: Problem, effort: Effort = Effort(), progress=None) -> Plan:
    began = time.monotonic()
    layout = lay_out(problem)
    problem = with_end_targets(layout, effort.time_limit_s)
    evaluator = Evaluator(Judge(problem), began + effort.time_limit_s, lambda candidate: None)
    search = Search(replace(layout, problem=problem), evaluator, effort.seed)
    with contextlib.suppress(OutOfTime):
        search.start()
        if evaluator.best.verdict.violations:
            search.near(evaluator.best, 1, 0.5)
    return replace(verify(problem, evaluator.best.schedule), seconds=time.monotonic() - began)
