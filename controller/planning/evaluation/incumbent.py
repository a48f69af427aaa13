"""Replays candidate schedules, and keeps the best."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.network.toolkit.extended_period import Simulator, Trace
from controller.planning.discretization import Ints
from controller.planning.evaluation.objective import Judge, Verdict
from controller.planning.evaluation.suction import without_dry_runs
from controller.planning.evaluation.switching_limits import without_clashes
from controller.planning.evaluation.unavoidable import Losses

_SUPPLY = ("hydraulics", "suction", "tank_empty", "min_pressure")
_STOPS_TRIED = 3  # before a pump that runs dry is stopped for the rest of the horizon
_FIRST_REPLAY_S = 10.0
_CRAWL = 6  # a replay that takes this many times the usual is given up


class OutOfTime(Exception):
    """The search's deadline has come."""


@dataclass(frozen=True)
class Candidate:
    schedule: Schedule
    trace: Trace
    verdict: Verdict
    is_exact: bool  # False where it was replayed with elastic tanks, to see how far past a limit it goes
    halt_s: int | None  # when the exact replay stopped for want of convergence; the elastic one goes on

    @property
    def rank(self) -> tuple[bool, bool, float]:
        return self.halt_s is not None, *self.verdict.rank

    @property
    def fails_supply(self) -> bool:
        return any(found.limit in _SUPPLY for found in self.verdict.violations)

    def levels_at(self, times_s: Ints | Floats) -> Floats:
        columns = [np.interp(times_s, self.trace.times_s, levels_m) for levels_m in self.trace.levels_m.T]
        return np.array(columns).reshape(len(columns), len(times_s)).T

    def rows_at(self, times_s: Ints | Floats) -> Ints:
        rows = np.searchsorted(self.trace.times_s, times_s, side="right") - 1
        return rows.clip(0, len(self.trace.times_s) - 2)


def best_of(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.verdict.rank)


class Evaluator:
    def __init__(self, judge: Judge, deadline: float, on_better: Callable[[Candidate], None]) -> None:
        self.judge, self.deadline, self._on_better = judge, deadline, on_better
        problem = judge.problem
        self.exact = Simulator(problem.network, problem.conditions, problem.links, problem.min_pressure_m)
        self._band_m = judge.physical_band_m
        self.best: Candidate | None = None
        self._best_supplying: Candidate | None = None
        self._replay_s = 0.0  # processor time of the quickest whole replay

    @cached_property
    def _elastic(self) -> Simulator:
        judge, problem = self.judge, self.judge.problem
        simulator = Simulator(
            problem.network, problem.conditions, problem.links, problem.min_pressure_m, judge.topless, judge.emptying
        )
        simulator.excused_pressures = judge.losses.pressures
        return simulator

    def concede(self, losses: Losses) -> None:
        """Sets these limits aside from now on, and forgets the schedules that were judged against them."""
        self.judge = Judge(self.judge.problem, losses)
        self._band_m, self.exact.excused_pressures = self.judge.physical_band_m, losses.pressures
        self.best = self._best_supplying = None
        self._close_elastic()

    def close(self) -> None:
        self.exact.close()
        self._close_elastic()

    def _close_elastic(self) -> None:
        if elastic := self.__dict__.pop("_elastic", None):
            elastic.close()

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    @contextmanager
    def overtime(self, seconds: float) -> Iterator[None]:
        """For work that is worth running late for. It is cut short quietly."""
        usual, self.deadline = self.deadline, max(self.deadline, time.monotonic() + seconds)
        with suppress(OutOfTime):
            yield
        self.deadline = usual

    def check_time(self) -> None:
        if self.best and time.monotonic() > self.deadline:
            raise OutOfTime

    def evaluate(self, schedule: Schedule) -> Candidate:
        """Raises `OutOfTime` at the deadline, once there is a best to fall back on.

        A pump that runs dry is stopped there, unless a tank that need not empty does: then the tank needs the mend.
        """
        schedule = without_clashes(self.judge.problem, schedule)
        candidate = self._replayed(schedule)
        if (candidate.is_exact or self.judge.losses) and any(
            found.limit == "suction" for found in candidate.verdict.violations
        ):
            stopped = without_dry_runs(self.judge.problem, schedule, candidate.trace)
            return candidate if stopped == schedule else self._replayed(stopped)
        return candidate

    def _replayed(self, schedule: Schedule) -> Candidate:
        self.check_time()
        began = time.process_time()
        trace = self.exact.replay(schedule, patience := self._patience(), self._band_m)
        touches = self.exact.is_outside(trace.levels_m[-1].tolist(), self._band_m, int(trace.times_s[-1]))
        halts = not (trace.complete or touches or time.monotonic() > patience)
        exact = trace
        if touches or halts:
            began = time.process_time()
            trace = self._elastic.replay(schedule, self._patience())
        if trace.complete:
            self._replay_s = min(self._replay_s or math.inf, time.process_time() - began)
        else:
            self.check_time()
        verdict = self.judge.assess(schedule, trace)
        if touches and not verdict.violations:
            # EPANET snaps a tank that is a second from its limit onto it, which an elastic tank never shows.
            verdict = replace(verdict, violations=self.judge.assess(schedule, exact).violations)
        candidate = Candidate(schedule, trace, verdict, trace is exact, int(exact.times_s[-1]) if halts else None)
        if self.best is None or candidate.rank < self.best.rank:
            self.best = candidate
            self._on_better(candidate)
        if candidate.is_exact and not candidate.fails_supply:
            self._best_supplying = best_of(self._best_supplying or candidate, candidate)
        return candidate

    def prefer_supply(self) -> None:
        """A tank that only just empties is a good place to search from, but a worse answer than one that ends low."""
        if self.best and self.best.fails_supply and self._best_supplying:
            self.best = self._best_supplying

    def final(self, candidate: Candidate, seconds: float) -> tuple[Schedule, Trace]:
        """The candidate's schedule with no pump running dry unforced, and its replay against every pressure floor."""
        problem, schedule, trace = self.judge.problem, candidate.schedule, candidate.trace
        self.exact.excused_pressures = {}
        if not (candidate.is_exact and trace.complete) or self.judge.losses.pressures:
            trace = self._last_replay(schedule, seconds)
        for tries in count(1):
            if (stopped := without_dry_runs(problem, schedule, trace, tries > _STOPS_TRIED)) == schedule:
                break
            schedule, trace = stopped, self._last_replay(stopped, seconds)
        return schedule, trace

    def _last_replay(self, schedule: Schedule, seconds: float) -> Trace:
        """Where an empty tank makes EPANET crawl past the deadline, the elastic run stands in and shows the breach."""
        problem, deadline = self.judge.problem, time.monotonic() + seconds
        trace = self.exact.replay(schedule, deadline)
        if trace.complete or time.monotonic() < deadline:
            return trace
        floors_m, topless = problem.min_pressure_m, self.judge.topless
        with Simulator(problem.network, problem.conditions, problem.links, floors_m, topless) as elastic:
            return elastic.replay(schedule, time.monotonic() + _FIRST_REPLAY_S)

    def _patience(self) -> float:
        now = time.monotonic()
        if self.best is None:
            return max(self.deadline, now + _FIRST_REPLAY_S)
        if not self.best.trace.complete:
            return self.deadline
        return min(self.deadline, now + max(_CRAWL * self._replay_s, 0.1 * self.seconds_left, 1.0))
