"""Replays candidate schedules, and keeps the incumbent: the best so far."""

import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.network.toolkit.extended_period import ExtendedPeriodSimulator, LevelBand, Trace
from controller.planning import tuning
from controller.planning.budget import Budget, solve_work_s
from controller.planning.discretization import Ints
from controller.planning.evaluation.halts import HaltRisk
from controller.planning.evaluation.objective import TOUCH_M, Evaluation, ScheduleEvaluator
from controller.planning.evaluation.replaying import simulator_for
from controller.planning.evaluation.suction import without_dry_runs
from controller.planning.evaluation.unavoidable import UnavoidableViolations
from controller.planning.plan import Violation
from controller.planning.switching_limits import without_exclusive_overlaps

_SUPPLY = ("hydraulics", "suction", "tank_empty", "min_pressure")


def fails_supply(violations: Iterable[Violation]) -> bool:
    return any(found.limit in _SUPPLY for found in violations)


@dataclass(frozen=True)
class Candidate:
    """A schedule with its replay and its evaluation."""

    schedule: Schedule
    trace: Trace
    evaluation: Evaluation
    is_exact: bool  # False where it was replayed with extended tanks, to see how far past a limit it goes
    halt_s: int | None  # when the exact replay failed to converge; the one with extended tanks continues
    halt_risk: float = 0.0  # the chance that it would with other rounding errors, as in another build of EPANET

    @property
    def rank(self) -> tuple[bool, int, float]:
        return self.halt_s is not None, self.evaluation.rank[0], self.merit

    @property
    def risk_cost(self) -> float:
        return tuning.HALT_COST * self.halt_risk * self.evaluation.scale

    @property
    def merit(self) -> float:
        return self.evaluation.merit + self.risk_cost

    @property
    def fails_supply(self) -> bool:
        return fails_supply(self.evaluation.violations)

    def levels_at(self, times_s: Ints | Floats) -> Floats:
        columns = [np.interp(times_s, self.trace.times_s, levels_m) for levels_m in self.trace.levels_m.T]
        return np.array(columns).reshape(len(columns), len(times_s)).T

    def rows_at(self, times_s: Ints | Floats) -> Ints:
        rows = np.searchsorted(self.trace.times_s, times_s, side="right") - 1
        return rows.clip(0, len(self.trace.times_s) - 2)


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.evaluation.rank)


class IncumbentTracker:
    """Replays and evaluates schedules within a budget, and keeps the best."""

    def __init__(self, evaluator: ScheduleEvaluator, budget: Budget, on_better: Callable[[Candidate], None]) -> None:
        self.evaluator, self.budget, self._on_better = evaluator, budget, on_better
        problem = evaluator.problem
        self.exact = simulator_for(problem)
        self._band_m = evaluator.physical_band_m
        self.best: Candidate | None = None
        self._best_supplying: Candidate | None = None
        self._step_work_s = solve_work_s(problem.network)
        self._brims_m = np.array([tank.max_m for tank in problem.network.tanks.values()])
        self._may_halt, self._halt_risk = self.exact.may_halt, HaltRisk(problem)
        self._usual_steps = 0  # of the shortest whole replay

    @cached_property
    def _extended(self) -> ExtendedPeriodSimulator:
        evaluator, problem = self.evaluator, self.evaluator.problem
        simulator = simulator_for(problem, evaluator.unbounded_tanks, evaluator.emptying)
        simulator.excused_pressures = evaluator.unavoidable.pressures
        return simulator

    def set_ends(self, evaluator: ScheduleEvaluator, first: Candidate) -> Candidate:
        """Takes an evaluator with other ends, priced floors or peak targets, and ranks `first` again by it."""
        self.evaluator, self.best, self._best_supplying = evaluator, None, None
        evaluation = evaluator.assess(first.schedule, first.trace)
        violations = evaluation.violations or first.evaluation.violations
        return self._ranked(replace(first, evaluation=replace(evaluation, violations=violations)))

    def set_unavoidable(self, unavoidable: UnavoidableViolations) -> None:
        """Stops counting these violations, and discards the schedules that were ranked with them."""
        self.evaluator = ScheduleEvaluator(self.evaluator.problem, unavoidable)
        self._band_m, self.exact.excused_pressures = self.evaluator.physical_band_m, unavoidable.pressures
        self.best = self._best_supplying = None
        self._close_extended()

    def close(self) -> None:
        self.exact.close()
        self._close_extended()

    def _close_extended(self) -> None:
        if extended := self.__dict__.pop("_extended", None):
            extended.close()

    def check_budget(self) -> None:
        if self.best:
            self.budget.check()

    def replay(
        self,
        simulator: ExtendedPeriodSimulator,
        schedule: Schedule,
        most_work_s: float,
        within_m: LevelBand | None = None,
    ) -> Trace:
        """A replay that counts against the budget. It stops after that much work, or at the deadline."""
        self.check_budget()
        deadline = max(self.budget.deadline, time.monotonic() + tuning.SLOW_MACHINE * most_work_s * (not self.best))
        trace = simulator.replay(schedule, deadline, within_m, most_work_s / self._step_work_s)
        if self.best and time.monotonic() > deadline:
            self.budget.stop_at_deadline()
        full = float((np.abs(trace.levels_m - self._brims_m) < TOUCH_M).any(axis=1).mean())
        step_s = solve_work_s(simulator.network, tuning.USUAL_TRIALS + full * tuning.FULL_TANK_TRIALS)
        self.budget.spend(tuning.REPLAY_WORK_S + len(trace.times_s) * step_s)
        return trace

    def evaluate(self, schedule: Schedule) -> Candidate:
        """The schedule's replay and evaluation. Raises `OutOfBudget` once that is spent, if there is an incumbent.

        A pump that runs dry is stopped at that time. The exception is a replay in which a tank empties avoidably,
        because then that tank is what needs repair.
        """
        schedule = without_exclusive_overlaps(self.evaluator.problem, schedule)
        candidate = self._replayed(schedule)
        if (candidate.is_exact or self.evaluator.unavoidable) and any(
            found.limit == "suction" for found in candidate.evaluation.violations
        ):
            stopped = without_dry_runs(self.evaluator.problem, schedule, candidate.trace)
            return candidate if stopped == schedule else self._replayed(stopped)
        return candidate

    def _replayed(self, schedule: Schedule) -> Candidate:
        most_s = self._replay_work_s()
        trace = exact = self.replay(self.exact, schedule, most_s, self._band_m)
        touches = self.exact.is_outside(trace.levels_m[-1].tolist(), self._band_m, int(trace.times_s[-1]))
        halts = not (trace.complete or touches or len(trace.hours) * self._step_work_s >= most_s)
        if touches or halts:
            trace = self.replay(self._extended, schedule, most_s)
        if trace.complete:
            self._usual_steps = min(self._usual_steps or len(trace.hours), len(trace.hours))
        else:
            self.check_budget()
        evaluation = self.evaluator.assess(schedule, trace)
        if touches and not evaluation.violations:
            # EPANET snaps a tank that is a second from its limit onto it, which an extended tank never shows.
            evaluation = replace(evaluation, violations=self.evaluator.assess(schedule, exact).violations)
        halt_s = int(exact.times_s[-1]) if halts else None
        candidate = Candidate(schedule, trace, evaluation, trace is exact, halt_s)
        if self._may_halt and (halts or self._halt_risk):
            self._halt_risk.record(schedule, int(exact.times_s[-1]), halts)
            candidate = self._with_halt_risk(candidate, most_s)
        return self._ranked(candidate)

    def _with_halt_risk(self, candidate: Candidate, most_work_s: float) -> Candidate:
        """One that would be the best is first replayed with other rounding errors, until its switches are known."""
        risk, schedule = self._halt_risk, candidate.schedule
        for check in count(1):
            candidate = replace(candidate, halt_risk=risk.of(schedule))
            if self.best and (best_risk := risk.of(self.best.schedule)) != self.best.halt_risk:
                self.best = replace(self.best, halt_risk=best_risk)
            is_rival = self.best and candidate.rank < self.best.rank and not candidate.evaluation.violations
            if not is_rival or max(check - 1, risk.least_samples(schedule)) >= tuning.CONVERGENCE_CHECKS:
                break
            with self.exact.handicapped(tuning.TRIALS_SHARE, check * tuning.ROUNDING_ERROR):
                trace = self.replay(self.exact, schedule, most_work_s, self._band_m)
            risk.record(schedule, int(trace.times_s[-1]), not trace.complete)
        return candidate

    def _ranked(self, candidate: Candidate) -> Candidate:
        if self.best is None or candidate.rank < self.best.rank:
            self.best = candidate
            self._on_better(candidate)
        if candidate.is_exact and not candidate.fails_supply:
            self._best_supplying = best_of(self._best_supplying or candidate, candidate)
        return candidate

    def prefer_supply(self) -> None:
        """Replaces an incumbent that fails supply with the best schedule that does not, if there is one.

        A schedule in which a tank only just empties is a good start for the search, but a bad final answer.
        """
        if self.best and self.best.fails_supply and self._best_supplying:
            self.best = self._best_supplying

    def final(self, candidate: Candidate, work_s: float) -> tuple[Schedule, Trace]:
        """The candidate's schedule with no pump running dry unforced, and its replay against every pressure floor."""
        problem, schedule, trace = self.evaluator.problem, candidate.schedule, candidate.trace
        self.exact.excused_pressures = {}
        if not (candidate.is_exact and trace.complete) or self.evaluator.unavoidable.pressures:
            trace = self._last_replay(schedule, work_s)
        for tries in count(1):
            if (stopped := without_dry_runs(problem, schedule, trace, tries > tuning.DRY_RUN_STOPS_TRIED)) == schedule:
                break
            schedule, trace = stopped, self._last_replay(stopped, work_s)
        return schedule, trace

    def _last_replay(self, schedule: Schedule, work_s: float) -> Trace:
        """The exact replay, or one with extended tanks if an empty tank makes the exact one too long."""
        problem, most_steps = self.evaluator.problem, work_s / self._step_work_s
        trace = self.exact.replay(schedule, most_steps=most_steps)
        if trace.complete or len(trace.hours) < most_steps:
            return trace
        with simulator_for(problem, self.evaluator.unbounded_tanks) as extended:
            return extended.replay(schedule, most_steps=tuning.FIRST_REPLAY_S / self._step_work_s)

    def _replay_work_s(self) -> float:
        """The most work for one replay."""
        if self.best is None:
            return tuning.FIRST_REPLAY_S
        if not self._usual_steps:
            return min(max(self.budget.left_s, tuning.LEAST_REPLAY_S), tuning.FIRST_REPLAY_S)
        return max(tuning.SLOW_REPLAY_FACTOR * self._usual_steps * self._step_work_s, tuning.LEAST_REPLAY_S)
