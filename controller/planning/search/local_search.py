"""Iterated local search in one process: an initial schedule at once, then better ones until the deadline."""

import math
import random
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import Floats
from controller.planning import tuning
from controller.planning.discretization import Discretization
from controller.planning.evaluation.incumbent import Candidate, IncumbentTracker, OutOfTime, best_of
from controller.planning.milp.neighbourhood import free_binaries
from controller.planning.milp.solve import MilpInstance, Relaxation
from controller.planning.rounding import StageRuns, repair_starts, schedule_of, stages_of
from controller.planning.search.beam import BeamSearch, suits_beam
from controller.planning.search.best_case import BestCase
from controller.planning.search.initial import last_plan, level_rules, own_controls
from controller.planning.search.perturbation import perturbed
from controller.planning.slp.trust_region import TrustRegionSlp
from controller.planning.surrogate.coefficients import fit_affine_model
from controller.planning.surrogate.snapshots import SnapshotSampler


@dataclass
class _Operator:
    run: Callable[[], Candidate | None]
    share: float
    seconds: float = 0.0


class LocalSearch:
    """The search state, and its operators: LP rounding, MILP neighbourhoods, perturbation and beam search.

    The SLP improves the result of every operator.
    """

    def __init__(
        self,
        discretization: Discretization,
        tracker: IncumbentTracker,
        seed: int,
        without: Collection[str] = (),
        is_quick_mode: bool = False,
    ) -> None:
        """`without` names operators to leave out, to measure what they add. `is_quick_mode` gives up the last 0.1%."""
        self._is_quick_mode = is_quick_mode
        self._discretization, self._tracker, self._rng, self._without = (
            discretization,
            tracker,
            random.Random(seed),
            without,
        )
        self._budget_s = tracker.seconds_left
        self._has_speeds = any(limits.min_speed < 1 for limits in discretization.problem.links.values())
        self._fitted: tuple[Candidate, MilpInstance] | None = None
        self._relaxation: Relaxation | None = None
        self._beam: BeamSearch | None = None
        self._beam_width, self._beam_seconds = 50, 0.0
        seconds = max(self._budget_s / 10, 0.5)
        self._current = tracker.evaluate(
            last_plan(discretization) or own_controls(discretization, time.monotonic() + seconds)
        )
        if unavoidable := BestCase(
            tracker.evaluator, tracker.exact, self._current, time.monotonic() + seconds
        ).unavoidable():
            tracker.set_unavoidable(unavoidable)
            with tracker.overtime(seconds):
                self._current = tracker.evaluate(self._current.schedule)
        self._sampler = SnapshotSampler(tracker.evaluator)
        if tracker.evaluator.emptying:
            # That tank's emptying is no longer a failure for `make_safe` to see.
            with tracker.overtime(seconds):
                self._current = best_of(self._current, self.by_level_rules())
        self._slp = TrustRegionSlp(discretization, self._sampler, tracker, self._rng)

    def close(self) -> None:
        self._sampler.close()
        if self._beam:
            self._beam.close()

    @property
    def best(self) -> Candidate:
        return self._tracker.best or self._current

    def find_initial(self, varied: bool = False) -> None:
        """Finds a good schedule quickly: from the last plan as a warm start, or by rounding the LP relaxation."""
        problem = self._discretization.problem
        if self._sampler.is_huge:
            self._improved(self._current, trust_s=900)
        elif problem.previous:
            self._rounded(self._slp.repair(self._current))
        elif self._tracker.evaluator.unavoidable:
            self._rounded(self._current)  # only a replay shows an empty tank's customers going without
        else:
            if not varied:
                self._slp.restore_feasibility(self._current)
            tanks = problem.network.tanks.values()
            levels_m = [(problem.start_level_m(tank.id) + tank.middle_m) / 2 for tank in tanks]
            if "rounding" not in self._without:
                self._rounded(np.array(levels_m), self._rng if varied else None)
        self._current = self.best

    def improve_until_stalled(self) -> None:
        """Repeats the MILP and the rounding while they gain something, or while a violation may be repairable."""
        patience = tuning.STALLED_ROUNDS
        while True:
            before = self.best.evaluation
            self._current = self.best
            self._solve_neighbourhood()
            if self.best is not self._current or not before.violations:
                self._current = self.best
                self._rounded(self._current, self._rng)
            now = self.best.evaluation
            if before.merit - now.merit > tuning.REPLAN_LEAST_GAIN * max(abs(before.objective), 10 * now.penalty):
                continue
            patience -= 1
            if not (patience and any(found.time_s > tuning.TOO_SOON_S for found in now.violations)):
                return

    def improve_until_deadline(self, exchange: Callable[[], None]) -> None:
        """Shares the time among the operators, favouring those that gain, until `OutOfTime` is raised."""
        operators = {
            "milp": _Operator(self._solve_neighbourhood, 1),
            "perturbation": _Operator(self._perturb, tuning.PERTURBATION_SHARE),
        }
        if self._sampler.is_huge:
            operators = {"slp": _Operator(lambda: self._improved(self._current), tuning.SLP_SHARE_IF_HUGE), **operators}
        if suits_beam(self._discretization):
            operators = {
                "beam": _Operator(
                    self._sweep, tuning.BEAM_SHARE_IF_COARSE if self._discretization.is_coarse else tuning.BEAM_SHARE
                ),
                **operators,
            }
        chosen = [operator for name, operator in operators.items() if name not in self._without]
        while True:
            self._tracker.check_time()
            exchange()
            operator, before, began = (
                min(chosen, key=lambda operator: operator.seconds),
                self.best.evaluation,
                time.monotonic(),
            )
            found = operator.run()
            gain = (before.merit - self.best.evaluation.merit) / (abs(before.objective) + 1e-9)
            operator.seconds += (time.monotonic() - began) / operator.share / (4 if gain > tuning.REWARDED_GAIN else 1)
            limit = self.best.evaluation.merit + tuning.ACCEPTANCE * abs(self.best.evaluation.objective)
            if found and found.evaluation.merit <= limit:
                self._current = found
            elif self._current.evaluation.merit > limit or self._rng.random() < tuning.RESTART_CHANCE:
                self._current = self.best

    def make_safe(self) -> None:
        """Makes sure that the incumbent is no worse for supply than level control, however short the time was.

        It also repairs the other tanks' limits where one tank is isolated or cannot keep its own.
        """
        is_degraded = bool(self._tracker.evaluator.unavoidable or self._discretization.problem.conditions.isolated)
        if not (self.best.fails_supply or (is_degraded and self.best.evaluation.violations)):
            return
        by_rules = self._within_start_limits(stages := self._level_rules())
        if self.best.fails_supply:
            self._tracker.evaluate(schedule_of(self._discretization, stages))
        if is_degraded:
            self._regain_limits(by_rules)

    def by_level_rules(self) -> Candidate:
        return self._within_start_limits(self._level_rules())

    def _level_rules(self) -> StageRuns:
        return stages_of(self._discretization, level_rules(self._discretization, self._sampler))

    def _within_start_limits(self, stages: StageRuns) -> Candidate:
        return self._tracker.evaluate(schedule_of(self._discretization, repair_starts(self._discretization, stages)))

    def _regain_limits(self, by_rules: Candidate) -> None:
        """Tries each repair method, quickest first, while a round of them halves the penalty."""
        ways: list[Callable[[], object]] = [
            lambda: self._slp.restore_feasibility(self.best),
            lambda: self._slp.restore_feasibility(by_rules),
            lambda: self._rounded(self.best, self._rng),
            self._solve_neighbourhood,
        ]
        penalty = math.inf
        while self.best.evaluation.penalty < penalty / 2:
            penalty = self.best.evaluation.penalty
            for way in ways:
                if not self.best.evaluation.violations:
                    return
                self._current = self.best
                way()

    def model_view(self) -> tuple[float | None, float | None]:
        """The MILP's cost for the best schedule's runs, and its bound; fitted again where time allows."""
        try:
            about, model = self.best, self._model(self.best)
        except OutOfTime:
            if self._fitted is None:
                return None, self._relaxation.bound if self._relaxation else None
            about, model = self._fitted
        seconds = max(self._tracker.seconds_left, self._budget_s / 50)
        found = model.solve_neighbourhood(about.schedule, np.zeros(model.binaries, dtype=bool), seconds, 1, 0)
        relaxation = model.relax(seconds)
        return found[1] if found else None, relaxation.bound if relaxation else None

    def _improved(self, candidate: Candidate, trust_s: int = 1800) -> Candidate:
        if "slp" in self._without:
            return candidate
        return self._slp.improve(candidate, trust_s, self._has_speeds, self._is_quick_mode)

    def _tried(self, stages: StageRuns) -> Candidate:
        schedule = schedule_of(self._discretization, stages)
        if self._has_speeds:
            schedule = self._discretization.at_speeds(schedule, self._discretization.speeds(self._current.schedule))
        tried = self._tracker.evaluate(schedule)
        most = tuning.HOPELESS_PENALTY * self._tracker.evaluator.weights.scale * abs(tried.evaluation.objective)
        is_hopeless = tried.evaluation.penalty > max(most, 10 * self.best.evaluation.penalty)
        return tried if is_hopeless else self._improved(tried)

    def _model(self, about: Candidate | Floats) -> MilpInstance:
        if self._fitted and self._fitted[0] is about:
            return self._fitted[1]
        began = time.monotonic()
        response = fit_affine_model(self._discretization, self._sampler, about, self._tracker.check_time)
        model = MilpInstance(self._discretization, self._sampler, response)
        if self._relaxation is None and (fit_s := time.monotonic() - began) < self._budget_s / 20:
            self._tracker.deadline -= 1.3 * fit_s  # for `model_view`
        if isinstance(about, Candidate):
            self._fitted = about, model
        return model

    def _rounded(self, about: Candidate | Floats, rng: random.Random | None = None) -> Candidate | None:
        relaxation = self._model(about).relax(self._tracker.seconds_left, isinstance(about, Candidate))
        if relaxation is None:
            return None
        self._relaxation = relaxation
        return self._tried(repair_starts(self._discretization, relaxation.stages, rng))

    def _solve_neighbourhood(self) -> Candidate | None:
        model = self._model(self._current)
        seconds = min(self._tracker.seconds_left / 2, max(self._budget_s / 20, 0.5))
        found = model.solve_neighbourhood(
            self._current.schedule,
            free_binaries(self._discretization, self._current.evaluation.violations, self._rng),
            seconds,
            tuning.MILP_NODES,
            self._rng.randrange(10**6),
        )
        if found is None:
            return None
        return self._tried(found[0])

    def _perturb(self) -> Candidate:
        return self._tried(
            perturbed(self._discretization, stages_of(self._discretization, self._current.schedule), self._rng)
        )

    def _sweep(self) -> Candidate | None:
        if self._beam is None:
            relaxation = self._model(self.best).relax(self._tracker.seconds_left) or self._relaxation
            if relaxation is None:
                return None
            scale = abs(self.best.evaluation.objective) + 1e-9
            self._beam = BeamSearch(
                self._discretization, self._tracker.evaluator, relaxation.water_values, scale, self._tracker.check_time
            )
        # Each sweep is twice as wide as the last, as far as the time left allows.
        growth = min(2.0, 0.8 * self._tracker.seconds_left / max(self._beam_seconds, 1e-3))
        self._beam_width, began = (
            min(max(int(self._beam_width * growth), 20), 5000 if self._discretization.is_coarse else 200),
            time.monotonic(),
        )
        schedules: list[Schedule] = self._beam.search(self._beam_width, math.exp(self._rng.uniform(-7.2, -6)))
        self._beam_seconds = time.monotonic() - began
        return self._improved(best_of(*map(self._tracker.evaluate, schedules))) if schedules else None
