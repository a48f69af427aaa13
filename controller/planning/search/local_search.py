"""Iterated local search in one process: an initial schedule at once, then better ones until it stalls."""

import math
import random
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from controller.network.schedule import Schedule
from controller.network.series import StepSeries
from controller.planning import tuning
from controller.planning.discretization import Discretization
from controller.planning.evaluation.incumbent import Candidate, IncumbentTracker, best_of
from controller.planning.evaluation.meters import ChargedPeak
from controller.planning.evaluation.objective import ScheduleEvaluator
from controller.planning.lookahead.merging import RunMerger
from controller.planning.lookahead.terminal import Outlook, look_ahead
from controller.planning.milp.neighbourhood import free_binaries
from controller.planning.rounding import StageRuns, repair_starts, schedule_of, stages_of
from controller.planning.search.beam import BeamSearch, suits_beam
from controller.planning.search.best_case import BestCase
from controller.planning.search.initial import last_plan, level_rules, own_controls
from controller.planning.search.peak_shaving import shaved
from controller.planning.search.perturbation import perturbed
from controller.planning.slp.insertion import with_insertions
from controller.planning.slp.trust_region import TrustRegionSlp
from controller.planning.surrogate.coefficients import fit_affine_model
from controller.planning.surrogate.snapshots import SnapshotSampler

if TYPE_CHECKING:
    from controller.planning.milp.solve import MilpInstance


@dataclass
class _Operator:
    run: Callable[[], Candidate | None]
    share: float
    work_s: float = 0.0


class LocalSearch:
    """The search state, and its operators: LP rounding, MILP neighbourhoods, perturbation and beam search.

    The SLP improves the result of every operator. Making it replays a first schedule and solves the look-ahead, which
    no budget cuts short.
    """

    def __init__(
        self, discretization: Discretization, tracker: IncumbentTracker, seed: int, without: Collection[str] = ()
    ) -> None:
        """`without` names operators to leave out, to measure what they add."""
        self._discretization, self._tracker, self._budget = discretization, tracker, tracker.budget
        self._rng, self._without = random.Random(seed), without
        self._has_speeds = any(limits.min_speed < 1 for limits in discretization.problem.links.values())
        self._is_polishing = False  # the SLP goes on for the last 0.1%
        self._fitted: tuple[Candidate, MilpInstance] | None = None
        self._beam: BeamSearch | None = None
        self._beam_width, self._beam_work_s = 50, 0.0
        self._current = tracker.evaluate(last_plan(discretization) or own_controls(discretization, tracker))
        self._sampler = SnapshotSampler(tracker.evaluator, self._budget)
        self._outlook = self._looked_ahead()
        with self._budget.overtime(tuning.FIRST_REPLAY_S):
            self._set_unavoidable_aside()
        self._slp = TrustRegionSlp(self._discretization, self._sampler, tracker, self._rng)

    def _looked_ahead(self) -> Outlook | None:
        problem, tracker = self._discretization.problem, self._tracker
        if self._sampler.is_huge and all(limits.end_m is not None for limits in problem.tanks.values()):
            return None
        with self._budget.overtime(math.inf):
            outlook = look_ahead(self._discretization, self._sampler, self._current)
        if outlook.problem != problem:
            self._discretization = replace(self._discretization, problem=outlook.problem)
            self._sampler.evaluator = ScheduleEvaluator(outlook.problem)
            self._current = tracker.set_ends(self._sampler.evaluator, self._current)
        return outlook

    def _set_unavoidable_aside(self) -> None:
        tracker, evaluator, start_s = self._tracker, self._tracker.evaluator, np.zeros(1, dtype=np.int64)
        start_m = self._current.trace.levels_m[0]
        is_inside = (evaluator.reserve_m(start_s) < start_m).all() and (start_m < evaluator.ceiling_m(start_s)).all()
        is_forced = any(limits.forced for limits in evaluator.problem.links.values())
        if self._outlook and self._outlook.keeps_limits and is_inside and not is_forced:
            return
        if unavoidable := BestCase(tracker, self._current).unavoidable():
            tracker.set_unavoidable(unavoidable)
            self._sampler.close()
            self._sampler = SnapshotSampler(tracker.evaluator, self._budget)
            self._current = tracker.evaluate(self._current.schedule)
            if tracker.evaluator.emptying:
                # That tank's emptying is no longer a failure for `make_safe` to see.
                self._current = best_of(self._current, self.by_level_rules())

    def close(self) -> None:
        self._sampler.close()
        if self._beam:
            self._beam.close()

    @property
    def best(self) -> Candidate:
        return self._tracker.best or self._current

    @property
    def high_demand_floors_m(self) -> dict[str, StepSeries]:
        return self._outlook.high_demand_floors_m if self._outlook else {}

    def find_initial(self, varied: bool = False) -> None:
        """Finds a good schedule quickly: from the last plan as a warm start, and by rounding the look-ahead."""
        first, has_previous = self._current, bool(self._discretization.problem.previous)
        if self._sampler.is_huge:
            self._improved(first, trust_s=900)
            return
        if not (has_previous or varied or self._tracker.evaluator.unavoidable):
            self._slp.restore_feasibility(first)
        starts = [first] * has_previous
        if self._outlook and "rounding" not in self._without:
            merger = RunMerger(self._discretization, self._sampler, self._outlook)
            merged = [
                merger.of_relaxation(),
                merger.of_replay(first) if has_previous and first.trace.complete else None,
            ]
            rng = self._rng if varied else None
            starts += [self._evaluated(repair_starts(self._discretization, each, rng)) for each in merged if each]
        for number, start in enumerate(sorted(starts, key=self._promise)):
            best = self.best.evaluation
            is_promising = self._promise(start) < best.merit + tuning.SECOND_START_GAP * best.scale
            is_open = self._budget.spent_s < tuning.QUICK_WORK_S and self._gap() > tuning.OPEN_GAP
            if not number or is_promising or is_open:
                self._with_insertions(self._improved(start))
        self._shave_peaks()

    def _gap(self) -> float:
        """How far the incumbent is above the look-ahead's relaxation, as a share of its cost."""
        best, bound = self.best.evaluation, self._outlook.objective if self._outlook else None
        return 0.0 if bound is None else (best.objective - best.other_costs.get("starts", 0) - bound) / best.scale

    def _peaks_above_targets(self) -> list[ChargedPeak]:
        meters, best = self._tracker.evaluator.meters, self.best
        return [
            peak
            for peak, peak_kw in zip(meters.peaks, meters.peaks_kw(best.trace), strict=True)
            if peak.charge.price_per_kw * (peak_kw - peak.charge.free_kw) > tuning.NOTABLE_PEAK * best.evaluation.scale
        ]

    def _shave_peaks(self) -> None:
        for peak in self._peaks_above_targets():
            for stages in shaved(self._discretization, peak, self.best):
                self._improved(self._evaluated(stages))
                if peak not in self._peaks_above_targets():
                    break

    def _with_insertions(self, candidate: Candidate) -> None:
        """Repairs by new runs and rests what the SLP could not, while that halves the penalty."""
        while self.best.evaluation.violations and (
            schedule := with_insertions(self._discretization.problem, candidate)
        ):
            before, candidate = candidate, self._improved(self._tracker.evaluate(schedule))
            if candidate.evaluation.penalty >= before.evaluation.penalty / 2:
                return

    def _promise(self, candidate: Candidate) -> float:
        """About what the candidate will cost once it is repaired: a level's excess has to be pumped at another time."""
        evaluation, evaluator = candidate.evaluation, self._tracker.evaluator
        return evaluation.objective + sum(
            found.amount * evaluator.marginal_cost[evaluator.tanks.index(found.asset)] * tuning.REPAIR_COST
            if found.limit.startswith("tank")
            else tuning.OTHER_REPAIR_COST * evaluation.scale
            for found in evaluation.violations
        )

    def improve(self, patience: float, exchange: Callable[[], None] = lambda: None) -> None:
        """Shares the work among the operators, favouring those that gain, until the search has stalled.

        It has stalled when `patience`, as a share of the budget, and the rounds that it is owed bring no gain.
        """
        self._is_polishing, self._current = patience > 0, self.best
        operators, budget = self._operators(patience), self._budget
        gained_at_s, reference, rounds = budget.spent_s, self.best.merit, 0
        while rounds < self._rounds_owed() or (patience and budget.spent_s - gained_at_s < patience * budget.work_s):
            self._tracker.check_budget()
            exchange()
            operator, before, began_s = min(operators, key=lambda o: o.work_s), self.best, budget.spent_s
            found = operator.run()
            if self.best.evaluation is not before.evaluation:
                self._shave_peaks()
            budget.spend(tuning.ROUND_WORK_S)
            best = self.best.evaluation
            is_rewarded = before.merit - self.best.merit > tuning.REWARDED_GAIN * before.evaluation.scale
            operator.work_s += (budget.spent_s - began_s) / operator.share / (4 if is_rewarded else 1)
            least = (
                tuning.REWARDED_GAIN * best.scale
                if patience
                else tuning.LEAST_GAIN * max(best.scale, 10 * best.penalty)
            )
            rounds += 1
            if reference - self.best.merit > least:
                gained_at_s, reference, rounds = budget.spent_s, self.best.merit, 0
            limit = self.best.merit + tuning.ACCEPTANCE * best.scale
            if patience and found and found.merit <= limit:
                self._current = found
            elif not patience or self._current.merit > limit or self._rng.random() < tuning.RESTART_CHANCE:
                self._current = self.best

    def _operators(self, patience: float) -> list[_Operator]:
        beam_share = tuning.BEAM_SHARE_IF_COARSE if self._discretization.is_coarse else tuning.BEAM_SHARE
        slp_share = tuning.SLP_SHARE_IF_HUGE if self._sampler.is_huge else tuning.SLP_SHARE * bool(patience)
        operators = {
            "slp": _Operator(lambda: self._improved(self._current), slp_share),
            "beam": _Operator(self._sweep, beam_share * bool(patience) * suits_beam(self._discretization)),
            "rounding": _Operator(self._rounded, tuning.ROUNDING_SHARE if patience else 1),
            "milp": _Operator(self._solve_neighbourhood, 1),
            "perturbation": _Operator(self._perturb, tuning.PERTURBATION_SHARE * bool(patience)),
        }
        return [operator for name, operator in operators.items() if operator.share and name not in self._without]

    def _rounds_owed(self) -> int:
        """The rounds with no gain that any search allows itself, as the incumbent is still in doubt."""
        best, outlook = self.best, self._outlook
        broken = (*best.evaluation.violations, *best.evaluation.conceded)
        if any(found.time_s > tuning.TOO_SOON_S for found in broken) or self._peaks_above_targets():
            return tuning.STALLED_ROUNDS
        if not self._discretization.problem.previous:
            return tuning.FIRST_PLAN_ROUNDS
        if self._tracker.evaluator.unavoidable or not outlook or outlook.objective is None:
            return 1
        return 2 if self._gap() > tuning.DOUBTFUL_GAP else 0

    def make_safe(self) -> None:
        """Makes sure that the incumbent is no worse for supply than level control, however small the budget was.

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
            self._rounded,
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
        """The model's cost for the best schedule's runs, and its bound: the MILP's, or else the look-ahead's."""
        if self._fitted is None:
            return None, self._outlook.cost if self._outlook else None
        with self._budget.overtime(tuning.OVERTIME_S):
            if self._sampler.is_huge or self._budget.cut_at_s is not None:
                about, model = self._fitted
            else:
                about, model = self.best, self._model(self.best)
            found = model.solve_neighbourhood(about.schedule, np.zeros(model.binaries, dtype=bool), math.inf, 1, 0)
            relaxation = model.relax()
            return found[1] if found else None, relaxation.cost if relaxation else None
        return None, None

    def _improved(self, candidate: Candidate, trust_s: int = 1800) -> Candidate:
        if "slp" in self._without:
            return candidate
        return self._slp.improve(candidate, trust_s, self._has_speeds, not self._is_polishing)

    def _evaluated(self, stages: StageRuns) -> Candidate:
        schedule = schedule_of(self._discretization, stages)
        if self._has_speeds:
            schedule = self._discretization.at_speeds(schedule, self._discretization.speeds(self._current.schedule))
        return self._tracker.evaluate(schedule)

    def _tried(self, stages: StageRuns) -> Candidate:
        tried = self._evaluated(stages)
        most = tuning.HOPELESS_PENALTY * self._tracker.evaluator.weights.scale * tried.evaluation.scale
        is_hopeless = tried.evaluation.penalty > max(most, 10 * self.best.evaluation.penalty)
        return tried if is_hopeless else self._improved(tried)

    def _model(self, about: Candidate) -> "MilpInstance":
        from controller.planning.milp.solve import MilpInstance  # Pyomo is slow to import

        if not self._fitted or self._fitted[0] is not about:
            response = fit_affine_model(self._discretization, self._sampler, about, self._tracker.check_budget)
            self._fitted = about, MilpInstance(self._discretization, self._sampler, response)
        return self._fitted[1]

    def _rounded(self) -> Candidate | None:
        relaxation = self._model(self._current).relax(full_as_fitted=True)
        return self._tried(repair_starts(self._discretization, relaxation.stages, self._rng)) if relaxation else None

    def _solve_neighbourhood(self) -> Candidate | None:
        found = self._model(self._current).solve_neighbourhood(
            self._current.schedule,
            free_binaries(self._discretization, self._current.evaluation.violations, self._rng),
            min(self._budget.left_s / 2, max(self._budget.work_s / 20 * self._is_polishing, tuning.MILP_WORK_S)),
            tuning.MILP_NODES,
            self._rng.randrange(10**6),
        )
        return self._tried(found[0]) if found else None

    def _perturb(self) -> Candidate:
        return self._tried(
            perturbed(self._discretization, stages_of(self._discretization, self._current.schedule), self._rng)
        )

    def _sweep(self) -> Candidate | None:
        budget = self._budget
        if self._beam is None:
            if (relaxation := self._model(self.best).relax()) is None:
                return None
            evaluator, scale = self._tracker.evaluator, self.best.evaluation.scale
            self._beam = BeamSearch(self._discretization, evaluator, relaxation.water_values, scale, budget)
        # Each sweep is twice as wide as the last, as far as the budget allows.
        growth, began_s = min(2.0, 0.8 * budget.left_s / max(self._beam_work_s, 1e-3)), budget.spent_s
        self._beam_width = min(max(int(self._beam_width * growth), 20), 5000 if self._discretization.is_coarse else 200)
        schedules: list[Schedule] = self._beam.search(self._beam_width, math.exp(self._rng.uniform(-7.2, -6)))
        self._beam_work_s = budget.spent_s - began_s
        return self._improved(best_of(*map(self._tracker.evaluate, schedules))) if schedules else None
