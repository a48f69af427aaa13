"""The planner's entry point."""

import contextlib
import time
from collections.abc import Callable, Collection
from dataclasses import replace

from controller.planning import tuning
from controller.planning.discretization import discretize
from controller.planning.evaluation.incumbent import Candidate, IncumbentTracker, OutOfTime, fails_supply
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.evaluation.verify import plan_from_replay, verify
from controller.planning.plan import Plan, Progress, SolveOptions
from controller.planning.problem import Problem
from controller.planning.search.local_search import LocalSearch
from controller.planning.search.parallel import WorkerPool
from controller.planning.terminal_levels import with_terminal_levels

_DEFAULT_OPTIONS = SolveOptions()


def plan(
    problem: Problem,
    options: SolveOptions = _DEFAULT_OPTIONS,
    progress: Callable[[Progress], None] | None = None,
    without: Collection[str] = (),
) -> Plan:
    """The best plan found in the time allowed. If the limits cannot all be kept, it lists those that it breaks."""
    began = time.monotonic()
    discretization = discretize(problem)
    problem = with_terminal_levels(discretization, tuning.TERMINAL_LEVEL_SHARE * options.time_limit_s)
    discretization = replace(discretization, problem=problem)
    if not problem.links:
        return replace(verify(problem, {}), seconds=time.monotonic() - began)
    feasible_at: list[float] = []

    def on_better(candidate: Candidate) -> None:
        evaluation, seconds = candidate.evaluation, time.monotonic() - began
        is_feasible = not evaluation.violations and candidate.halt_s is None and not tracker.evaluator.unavoidable
        if is_feasible:
            feasible_at.append(seconds)
        if progress:
            progress(Progress(seconds, evaluation.cost, evaluation.energy_kwh, is_feasible))

    deadline = began + tuning.SEARCH_SHARE * options.time_limit_s
    workers = options.processes - 1 if options.thorough else 0
    with (
        WorkerPool(discretization, deadline, options.seed, without, workers) as pool,
        contextlib.closing(IncumbentTracker(ScheduleEvaluator(problem), deadline, on_better)) as tracker,
        contextlib.closing(LocalSearch(discretization, tracker, options.seed, without, not options.thorough)) as search,
    ):
        with contextlib.suppress(OutOfTime):
            search.find_initial()
            if options.thorough:
                search.improve_until_deadline(lambda: pool.exchange(tracker))
            else:
                search.improve_until_stalled()
        with tracker.overtime(tuning.OVERTIME_S):
            pool.exchange(tracker)
            search.make_safe()
        tracker.prefer_supply()
        tracker.deadline = began + options.time_limit_s
        model_cost, model_bound = search.model_view()
        evaluator, replay_s = (
            ScheduleEvaluator(problem),
            tuning.LAST_REPLAY_S if options.thorough else tuning.OVERTIME_S,
        )
        found = plan_from_replay(evaluator, *tracker.final(search.best, replay_s))
        if fails_supply(found.violations) and not search.best.fails_supply:
            # An extended tank kept water that the real one turns away, which hid the shortage from the search.
            with tracker.overtime(tuning.OVERTIME_S):
                by_rules = plan_from_replay(evaluator, *tracker.final(search.by_level_rules(), tuning.OVERTIME_S))
                if not fails_supply(by_rules.violations):
                    found, model_cost = by_rules, None
    gap = None if model_bound is None or not model_cost else max(model_cost - model_bound, 0) / abs(model_cost)
    return replace(
        found,
        model_cost=model_cost,
        model_bound=model_bound,
        gap=gap,
        seconds=time.monotonic() - began,
        first_seconds=min(feasible_at, default=None),
    )
