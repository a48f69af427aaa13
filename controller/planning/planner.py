"""A problem in, the best verified plan out."""

import contextlib
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from controller.planning.discretization import lay_out
from controller.planning.evaluation.incumbent import Candidate, Evaluator, OutOfTime
from controller.planning.evaluation.objective import Judge
from controller.planning.evaluation.verify import plan_from_replay, verify
from controller.planning.plan import Effort, Plan, Progress
from controller.planning.problem import Problem
from controller.planning.search.local_search import Search
from controller.planning.search.parallel import Team
from controller.planning.terminal_levels import with_end_targets

_DEFAULT_EFFORT = Effort()
_OVERTIME_S = 2.0
_PATIENCE_S = 120.0  # for the last replay of an offline plan, which an empty tank can slow to a crawl


def plan(
    problem: Problem,
    effort: Effort = _DEFAULT_EFFORT,
    progress: Callable[[Progress], None] | None = None,
    without: Collection[str] = (),
) -> Plan:
    """Always answers. Where the limits cannot all be kept, the plan is the least bad, and lists what it breaks."""
    began = time.monotonic()
    layout = lay_out(problem)
    problem = with_end_targets(layout, effort.time_limit_s / 3)
    layout = replace(layout, problem=problem)
    if not problem.links:
        return replace(verify(problem, {}), seconds=time.monotonic() - began)
    feasible_at: list[float] = []

    def on_better(candidate: Candidate) -> None:
        verdict, seconds = candidate.verdict, time.monotonic() - began
        is_feasible = not verdict.violations and candidate.halt_s is None and not evaluator.judge.losses
        if is_feasible:
            feasible_at.append(seconds)
        if progress:
            progress(Progress(seconds, verdict.cost, verdict.energy_kwh, is_feasible))

    deadline = began + 0.98 * effort.time_limit_s
    helpers = effort.processes - 1 if effort.thorough else 0
    with (
        Team(layout, deadline, effort.seed, without, helpers) as team,
        contextlib.closing(Evaluator(Judge(problem), deadline, on_better)) as evaluator,
        contextlib.closing(Search(layout, evaluator, effort.seed, without, not effort.thorough)) as search,
    ):
        with contextlib.suppress(OutOfTime):
            search.begin()
            if effort.thorough:
                search.explore(lambda: team.exchange(evaluator))
            else:
                search.settle()
        with evaluator.overtime(_OVERTIME_S):
            team.exchange(evaluator)
            search.make_safe()
        evaluator.prefer_supply()
        evaluator.deadline = began + effort.time_limit_s
        model_cost, model_bound = search.model_view()
        schedule, trace = evaluator.final(search.best, _PATIENCE_S if effort.thorough else _OVERTIME_S)
        found = plan_from_replay(Judge(problem), schedule, trace)
    gap = None if model_bound is None or not model_cost else max(model_cost - model_bound, 0) / abs(model_cost)
    return replace(
        found,
        model_cost=model_cost,
        model_bound=model_bound,
        gap=gap,
        seconds=time.monotonic() - began,
        first_seconds=min(feasible_at, default=None),
    )
