"""The planner's entry point."""

import contextlib
import math
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from controller.planning import tuning
from controller.planning.budget import Budget, OutOfBudget
from controller.planning.discretization import discretize
from controller.planning.evaluation.incumbent import Candidate, IncumbentTracker, fails_supply
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.evaluation.shedding import sheddable
from controller.planning.evaluation.verify import plan_from_replay, verify
from controller.planning.lookahead.terminal import with_end_levels
from controller.planning.plan import Plan, Progress, SolveOptions
from controller.planning.problem import Problem
from controller.planning.search.local_search import LocalSearch
from controller.planning.search.parallel import WorkerPool

_DEFAULT_OPTIONS = SolveOptions()


def plan(
    problem: Problem,
    options: SolveOptions = _DEFAULT_OPTIONS,
    progress: Callable[[Progress], None] | None = None,
    without: Collection[str] = (),
) -> Plan:
    """The best plan found within the budget. If the limits cannot all be kept, it lists those that it breaks."""
    began = time.monotonic()
    if not problem.links:
        return replace(verify(with_end_levels(problem), {}), seconds=time.monotonic() - began)
    discretization, feasible_at = discretize(problem), list[float]()

    def on_better(candidate: Candidate) -> None:
        evaluation, seconds = candidate.evaluation, time.monotonic() - began
        is_feasible = not evaluation.violations and candidate.halt_s is None and not tracker.evaluator.unavoidable
        if is_feasible:
            feasible_at.append(seconds)
        if progress:
            progress(Progress(seconds, evaluation.cost, evaluation.energy_kwh, is_feasible))

    limit_s, patience = tuning.SEARCH_SHARE * options.time_limit_s, options.patience
    budget = Budget(limit_s, began + limit_s if options.has_deadline else math.inf, options.cut_at_s)
    with (
        WorkerPool(discretization, budget, patience, options.seed, without, options.processes - 1) as pool,
        contextlib.closing(IncumbentTracker(ScheduleEvaluator(problem), budget, on_better)) as tracker,
        contextlib.closing(LocalSearch(discretization, tracker, options.seed, without)) as search,
    ):
        with contextlib.suppress(OutOfBudget):
            search.find_initial()
            search.improve(patience, lambda: pool.exchange(tracker))
        work_s, offers = budget.spent_s, pool.last_offers(tracker)
        with budget.overtime(tuning.OVERTIME_S):
            for schedule in offers[:1]:
                tracker.evaluate(schedule)
            search.make_safe()
        tracker.prefer_supply()
        model_cost, model_bound = search.model_view()
        evaluator = ScheduleEvaluator(tracker.evaluator.problem) if tracker.evaluator.unavoidable else tracker.evaluator
        replay_s = tuning.OVERTIME_S + patience * tuning.LAST_REPLAY_S
        found = plan_from_replay(evaluator, *tracker.final(search.best, replay_s))
        if fails_supply(found.violations) and not search.best.fails_supply:
            # An extended tank kept water that the real one turns away, which hid the shortage from the search.
            with budget.overtime(tuning.OVERTIME_S):
                by_rules = plan_from_replay(evaluator, *tracker.final(search.by_level_rules(), tuning.OVERTIME_S))
                if not fails_supply(by_rules.violations):
                    found, model_cost = by_rules, None
        shed = sheddable(evaluator, tracker.exact, found)
    gap = None if model_bound is None or not model_cost else max(model_cost - model_bound, 0) / abs(model_cost)
    return replace(
        found,
        model_cost=model_cost,
        model_bound=model_bound,
        gap=gap,
        seconds=time.monotonic() - began,
        first_seconds=min(feasible_at, default=None),
        merit=search.best.evaluation.merit,
        work_s=work_s,
        cut_at_s=budget.cut_at_s,
        shed=shed,
        high_demand_floors_m=search.high_demand_floors_m,
    )
