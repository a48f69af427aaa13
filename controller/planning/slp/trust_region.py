"""Improves a schedule by trust-region steps on its local model, each checked in EPANET."""

import random

import numpy as np

from controller.network.schedule import Schedule
from controller.planning.discretization import Layout
from controller.planning.evaluation.incumbent import Candidate, Evaluator, best_of
from controller.planning.slp.integer_step import whole_levers
from controller.planning.slp.linear_model import LocalModel
from controller.planning.slp.switch_times import find_switches, moved
from controller.planning.slp.switch_variables import shifting
from controller.planning.surrogate.snapshots import Effects

_WIDEST_S = 3600
_HASTY_TRUST_S = 300
_FRICTION = 0.03  # the longest move must be worth this share of its cost, or it only adds error
_LEAST_CLEARANCE_M, _MOST_CLEARANCE_M = 5e-4, 0.03
_LENIENCE = 0.3
_MOST_MENDS = 4
_MOST_RESCUES = 6
_MOST_NUDGES = 6
_MOST_ROUNDS = 40


def _lenient(candidate: Candidate) -> float:
    """What is left broken after mending can mostly be mended too, for far less than its penalty."""
    return candidate.verdict.objective + _LENIENCE * candidate.verdict.penalty


class Polisher:
    def __init__(self, layout: Layout, effects: Effects, evaluator: Evaluator, dice: random.Random) -> None:
        self.layout, self.effects, self.evaluator, self.dice = layout, effects, evaluator, dice
        self._clearance_m = _LEAST_CLEARANCE_M

    def polish(
        self, start: Candidate, trust_s: int = 1800, with_speeds: bool = False, is_hasty: bool = False
    ) -> Candidate:
        """The best schedule met on the way. Gives up early on one that is settling well above the best known."""
        best = current = start
        least_s = 60 if with_speeds else self.layout.problem.switch_grid_s
        for _ in range(_MOST_ROUNDS):
            trial = self._mended(
                self._stepped(current, trust_s, self._clearance_m, with_speeds=with_speeds), current, trust_s
            )
            gain = (_lenient(current) - _lenient(trial)) / (abs(current.verdict.objective) + 1e-9)
            is_stuck = 0.8 * current.verdict.penalty < trial.verdict.penalty and self._is_far_off(current, is_hasty)
            best, current = best_of(best, trial), trial if gain > 0 else current
            if is_stuck:
                return best
            if gain > 0.01:
                trust_s = min(trust_s * 3 // 2, _WIDEST_S)
            elif gain < (0.003 if is_hasty else 0.001):
                trust_s //= 3
                is_good_enough = is_hasty and trust_s < _HASTY_TRUST_S and not best.verdict.violations
                if trust_s < least_s or is_good_enough or self._is_outclassed(current, trust_s):
                    break
        return best if best is current else best_of(best, self._mended(current, self.evaluator.best or best, least_s))

    def mend(self, start: Candidate) -> Candidate:
        """Moves as little as it can, and only to keep the limits."""
        return self._mended(start, start, _WIDEST_S)

    def rescue(self, start: Candidate) -> None:
        """Keeps the limits with room to spare, whatever the cost, for as long as that comes quickly."""
        for _ in range(_MOST_RESCUES):
            if not start.verdict.violations:
                return
            before, start = start, self._stepped(start, _WIDEST_S, _MOST_CLEARANCE_M, mending=True)
            if start.verdict.penalty > 0.5 * before.verdict.penalty:
                return

    def _is_far_off(self, candidate: Candidate, is_hasty: bool) -> bool:
        """Whether it breaks limits by so much that it needs other runs, and not other times for these."""
        penalty, champion = candidate.verdict.penalty, (self.evaluator.best or candidate).verdict
        slight = 0.1 * self.evaluator.judge.weights.scale * abs(candidate.verdict.objective)
        return penalty > slight and (is_hasty or penalty > 1.5 * champion.penalty)

    def _is_outclassed(self, candidate: Candidate, trust_s: int) -> bool:
        champion = (self.evaluator.best or candidate).verdict
        within_reach = 0.01 * abs(champion.objective) * trust_s / 600
        return not champion.violations and candidate.verdict.objective > champion.objective + within_reach

    def _mended(self, trial: Candidate, rival: Candidate, trust_s: int) -> Candidate:
        """A long step breaks limits by its own error, which short ones can mend."""
        best, clearance_m = trial, self._clearance_m
        for mend in range(_MOST_MENDS):
            if not trial.verdict.violations or trial.verdict.objective > rival.verdict.merit:
                break
            before, trial = trial, self._stepped(trial, max(trust_s, 600), clearance_m, mending=True)
            best = best_of(best, trial)
            if mend:
                self._learn_clearance(trial)
            if trial.verdict.penalty >= 0.7 * before.verdict.penalty and (mend or not self._is_near_miss(trial)):
                break
            clearance_m = min(2 * clearance_m, _MOST_CLEARANCE_M)
        self._get_through(best)
        return best

    def _is_near_miss(self, trial: Candidate) -> bool:
        return any(found.amount < _MOST_CLEARANCE_M for found in trial.verdict.violations)

    def _learn_clearance(self, mended: Candidate) -> None:
        """The local model's error differs from network to network, and the distance kept from limits follows it."""
        factor = 1.4 if self._is_near_miss(mended) else 0.7
        self._clearance_m = min(max(self._clearance_m * factor, _LEAST_CLEARANCE_M), _MOST_CLEARANCE_M / 4)

    def _get_through(self, trial: Candidate) -> None:
        """EPANET now and then halts at a switch, for want of a few trials. Moving the switch gets it through."""
        problem, nudge_s = self.layout.problem, self.layout.problem.switch_grid_s
        for _ in range(_MOST_NUDGES):
            if trial.halt_s is None or (False, *trial.verdict.rank) > (self.evaluator.best or trial).rank:
                break
            switches, _ = find_switches(problem, trial.schedule, [], self.dice)
            times_s = [switch.time_s for switch in switches]
            if not (past := [index for index, time_s in enumerate(times_s) if 0 < time_s <= trial.halt_s]):
                break
            index = max(past, key=lambda index: (times_s[index], self.dice.random()))
            # Mostly towards more pumping, as levels are mostly held at a floor.
            is_more = nudge_s > problem.switch_grid_s or self.dice.random() < 0.8
            times_s[index] = max(times_s[index] + (-nudge_s if is_more == (switches[index].after > 0) else nudge_s), 0)
            halt_s, trial = trial.halt_s, self.evaluator.evaluate(moved(problem, trial.schedule, switches, times_s))
            is_same_halt = trial.halt_s is not None and abs(trial.halt_s - halt_s) <= nudge_s
            nudge_s = 5 * nudge_s if is_same_halt else problem.switch_grid_s

    def _stepped(
        self, start: Candidate, trust_s: int, clearance_m: float, mending: bool = False, with_speeds: bool = False
    ) -> Candidate:
        self.evaluator.check_time()
        if not start.trace.complete:
            return start
        local = LocalModel(self.effects, start, clearance_m)
        schedule = self._with_new_speeds(local, trust_s) if with_speeds else self._shifted(local, trust_s, mending)
        return start if schedule == start.schedule else self.evaluator.evaluate(schedule)

    def _shifted(self, local: LocalModel, trust_s: int, mending: bool) -> Schedule:
        """When `mending`, no move counts as a saving, so the step is the least that keeps the limits."""
        grid_s = local.problem.switch_grid_s
        moves = shifting(self.layout, local, max(trust_s, grid_s), self.dice)
        if not moves.pushes:
            return local.candidate.schedule
        costs, rows = moves.carried([], np.zeros(0))
        running = np.zeros(len(costs))
        running[[push.lever for push in moves.pushes]] = [push.cost - push.fine for push in moves.pushes]
        if mending:
            costs += np.maximum(-running, 0) + 0.05 * np.abs(running).max()
        else:
            costs += _FRICTION * np.abs(running) * trust_s / _WIDEST_S
        return moves.applied(whole_levers(costs, rows, grid_s / 3600, self.dice, self.evaluator.seconds_left))

    def _with_new_speeds(self, local: LocalModel, trust_s: int) -> Schedule:
        from controller.planning.slp.speed_step import with_new_speeds  # CasADi is slow to import

        moves = shifting(self.layout, local, trust_s, self.dice)
        return with_new_speeds(self.layout, moves, 0.15 * trust_s / _WIDEST_S, self.dice, self.evaluator.seconds_left)
