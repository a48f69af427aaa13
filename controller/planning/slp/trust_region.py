"""Trust-region sequential linear programming. Every step is checked by an EPANET replay."""

import random

import numpy as np

from controller.network.schedule import Schedule
from controller.planning import tuning
from controller.planning.discretization import Discretization
from controller.planning.evaluation.incumbent import Candidate, IncumbentTracker, best_of
from controller.planning.slp.insertion import with_insertions
from controller.planning.slp.integer_step import integer_step
from controller.planning.slp.linear_model import LinearModel
from controller.planning.slp.switch_times import find_switches, moved
from controller.planning.slp.switch_variables import switch_variables
from controller.planning.surrogate.snapshots import SnapshotSampler

_MOST_NUDGES = 6


def _acceptance_merit(candidate: Candidate) -> float:
    """The merit function that accepts or rejects a step: the objective plus a discounted penalty."""
    return candidate.evaluation.objective + tuning.PENALTY_DISCOUNT * candidate.evaluation.penalty


class TrustRegionSlp:
    """Improves schedules by repeating: linearise, solve an LP within the trust region, replay, accept or shrink."""

    def __init__(
        self, discretization: Discretization, sampler: SnapshotSampler, tracker: IncumbentTracker, rng: random.Random
    ) -> None:
        self.discretization, self.sampler, self.tracker, self.rng = discretization, sampler, tracker, rng
        self._is_quick = False
        self._clearance_m = self._least_clearance_m = tuning.LEAST_BACK_OFF_M
        ranges_m = sorted(sampler.range_m.tolist()) or [0.0]
        self._quick_clearance_m = (
            tuning.QUICK_BACK_OFF * ranges_m[len(ranges_m) // 2] * bool(discretization.problem.previous)
        )

    def improve(
        self, start: Candidate, trust_s: int = 1800, with_speeds: bool = False, is_quick_mode: bool = False
    ) -> Candidate:
        """The best schedule found from this start. It stops early if it is converging well above the incumbent."""
        best = current = start
        self._is_quick = is_quick_mode
        self._least_clearance_m = self._quick_clearance_m if is_quick_mode else tuning.LEAST_BACK_OFF_M
        self._clearance_m = max(self._clearance_m, self._least_clearance_m)
        least_s = 60 if with_speeds else self.discretization.problem.switch_grid_s
        for _ in range(tuning.MOST_SLP_STEPS):
            trial = self._repaired(
                self._stepped(current, trust_s, self._clearance_m, with_speeds=with_speeds), current, trust_s
            )
            gain = (_acceptance_merit(current) - _acceptance_merit(trial)) / current.evaluation.scale
            is_stuck = 0.8 * current.evaluation.penalty < trial.evaluation.penalty and self._is_far_off(
                current, is_quick_mode
            )
            best, current = best_of(best, trial), trial if gain > 0 else current
            if is_stuck:
                return best
            if gain > tuning.GROW_TRUST_GAIN:
                trust_s = min(trust_s * 3 // 2, tuning.WIDEST_TRUST_S)
            elif gain < (tuning.QUICK_SHRINK_TRUST_GAIN if is_quick_mode else tuning.SHRINK_TRUST_GAIN):
                trust_s //= 3
                is_good_enough = (
                    is_quick_mode
                    and (gain >= 0 or trust_s < tuning.QUICK_LEAST_TRUST_S)
                    and not best.evaluation.violations
                )
                if trust_s < least_s or is_good_enough or self._cannot_win(current, trust_s):
                    break
        return best if best is current else best_of(best, self._repaired(current, self.tracker.best or best, least_s))

    def repair(self, start: Candidate) -> Candidate:
        """The schedule with its violations repaired by the smallest moves."""
        return self._repaired(start, start, tuning.WIDEST_TRUST_S)

    def restore_feasibility(self, start: Candidate) -> None:
        """Feasibility restoration: steps that ignore cost, while each one halves the penalty."""
        for _ in range(tuning.MOST_RESTORATION_STEPS):
            if not start.evaluation.violations:
                return
            before, start = start, self._stepped(start, tuning.WIDEST_TRUST_S, tuning.MOST_BACK_OFF_M, repairing=True)
            if start.evaluation.penalty > 0.5 * before.evaluation.penalty:
                return

    def _is_far_off(self, candidate: Candidate, is_quick_mode: bool) -> bool:
        """Whether the violations are so large that moving the present runs cannot repair them."""
        penalty, incumbent = candidate.evaluation.penalty, (self.tracker.best or candidate).evaluation
        slight = 0.1 * self.tracker.evaluator.weights.scale * candidate.evaluation.scale
        return penalty > slight and (is_quick_mode or penalty > 1.5 * incumbent.penalty)

    def _cannot_win(self, candidate: Candidate, trust_s: int) -> bool:
        best = self.tracker.best or candidate
        within_reach = 0.01 * best.evaluation.scale * trust_s / 600
        least = candidate.evaluation.objective + candidate.risk_cost - within_reach
        return not best.evaluation.violations and least > best.merit

    def _repaired(self, trial: Candidate, reference: Candidate, trust_s: int) -> Candidate:
        """Repairs, with short steps, the violations that a long step's linearisation error caused."""
        best, clearance_m = trial, self._clearance_m
        for repair in range(tuning.MOST_REPAIR_STEPS):
            if not trial.evaluation.violations or trial.evaluation.objective > reference.evaluation.merit:
                break
            before, trial = trial, self._stepped(trial, max(trust_s, 600), clearance_m, repairing=True)
            if self._is_quick and trial.evaluation.penalty >= tuning.FAILED_REPAIR * before.evaluation.penalty:
                trial = best_of(trial, self._with_insertions(trial))
            best = best_of(best, trial)
            if repair:
                self._learn_clearance(trial)
            if trial.evaluation.penalty >= tuning.FAILED_REPAIR * before.evaluation.penalty and (
                repair or not self._is_near_miss(trial)
            ):
                break
            clearance_m = max(min(2 * clearance_m, tuning.MOST_BACK_OFF_M), clearance_m)
        self._avoid_halt(best)
        return best

    def _with_insertions(self, trial: Candidate) -> Candidate:
        """The linear model cannot see that a later switch, or a new one, would help."""
        schedule = with_insertions(self.discretization.problem, trial)
        return self.tracker.evaluate(schedule) if schedule else trial

    def _is_near_miss(self, trial: Candidate) -> bool:
        return any(found.amount < tuning.MOST_BACK_OFF_M for found in trial.evaluation.violations)

    def _learn_clearance(self, repaired: Candidate) -> None:
        """Adapts the back-off from the limits to the linear model's error on this network."""
        factor = 1.4 if self._is_near_miss(repaired) else 0.7
        self._clearance_m = max(
            min(self._clearance_m * factor, tuning.MOST_BACK_OFF_M / 4),
            self._least_clearance_m,
            tuning.LEAST_BACK_OFF_M,
        )

    def _avoid_halt(self, trial: Candidate) -> None:
        """Moves a switch at which EPANET fails to converge, until the replay completes."""
        problem, nudge_s = self.discretization.problem, self.discretization.problem.switch_grid_s
        for _ in range(_MOST_NUDGES):
            if trial.halt_s is None or (False, *trial.rank[1:]) > (self.tracker.best or trial).rank:
                break
            switches, _ = find_switches(problem, trial.schedule, [], self.rng)
            times_s = [switch.time_s for switch in switches]
            if not (past := [index for index, time_s in enumerate(times_s) if 0 < time_s <= trial.halt_s]):
                break
            index = max(past, key=lambda index: (times_s[index], self.rng.random()))
            # Mostly towards more pumping, as levels are mostly held at a floor.
            is_more = nudge_s > problem.switch_grid_s or self.rng.random() < 0.8
            times_s[index] = max(times_s[index] + (-nudge_s if is_more == (switches[index].after > 0) else nudge_s), 0)
            halt_s, trial = trial.halt_s, self.tracker.evaluate(moved(problem, trial.schedule, switches, times_s))
            is_same_halt = trial.halt_s is not None and abs(trial.halt_s - halt_s) <= nudge_s
            nudge_s = 5 * nudge_s if is_same_halt else problem.switch_grid_s

    def _stepped(
        self, start: Candidate, trust_s: int, clearance_m: float, repairing: bool = False, with_speeds: bool = False
    ) -> Candidate:
        self.tracker.check_budget()
        if not start.trace.complete:
            return start
        local = LinearModel(self.sampler, start, clearance_m)
        schedule = self._with_new_speeds(local, trust_s) if with_speeds else self._shifted(local, trust_s, repairing)
        return start if schedule == start.schedule else self.tracker.evaluate(schedule)

    def _shifted(self, local: LinearModel, trust_s: int, repairing: bool) -> Schedule:
        """The schedule after one LP step. With `repairing`, savings are ignored, so the step is the least repair."""
        grid_s = local.problem.switch_grid_s
        moves = switch_variables(self.discretization, local, max(trust_s, grid_s), self.rng)
        if not moves.impulses:
            return local.candidate.schedule
        costs, rows = moves.linearized([], np.zeros(0))
        running = np.zeros(len(costs))
        running[[impulse.variable for impulse in moves.impulses]] = [
            impulse.cost - impulse.penalty_rate for impulse in moves.impulses
        ]
        if repairing:
            costs += np.maximum(-running, 0) + 0.05 * np.abs(running).max()
        else:
            costs += tuning.MOVE_PENALTY * np.abs(running) * trust_s / tuning.WIDEST_TRUST_S
        step, now = integer_step(costs, rows, grid_s / 3600, self.rng, self.tracker.budget), local.candidate.evaluation
        if self._is_quick and not now.violations:
            promise = rows.penalty(0 * step) - rows.penalty(step) - costs @ step
            if promise < tuning.LEAST_PROMISE * now.scale:
                return local.candidate.schedule
        return moves.applied(step)

    def _with_new_speeds(self, local: LinearModel, trust_s: int) -> Schedule:
        from controller.planning.slp.speed_step import with_new_speeds  # CasADi is slow to import

        moves = switch_variables(self.discretization, local, trust_s, self.rng)
        return with_new_speeds(
            self.discretization,
            moves,
            tuning.SPEED_TRUST * trust_s / tuning.WIDEST_TRUST_S,
            self.rng,
            self.tracker.budget,
        )
